//! `broker reload`, SIGHUP and `--watch`.

use std::io::Write;

use e2e::{Folder, Robot, assert_says, json, udp_socket};
use rustix::process::Signal;

const TABLE: &str = r#"Robot(
    plugins: {
        "a": (plugin: "lab", run: Process),
        "b": (plugin: "lab", config: (label: "old", listen: "127.0.0.1:0")),
        "c": (plugin: "lab"),
    },
    routes: [(from: "a.out", to: "b.in"), (from: "c.out", to: "a.in")],
)"#;

#[test]
fn only_the_difference_is_applied() {
    let robot = Robot::start(TABLE);
    let mut out = robot.echo("b.out");
    robot.publish("a.in", json!({}));
    assert_eq!(out.read()["text"], "old");
    let before =
        robot.status_when("it is counted", |status| status.routes[0].counts.delivered == 1);

    robot.edit(r#"(label: "old", "#, "( // a comment\n label : \"old\",");
    assert_eq!(robot.ok(&["reload"]).trim(), "nothing to change");

    robot.edit(r#""old","#, r#""new","#);
    robot.edit(
        r#""c": (plugin: "lab")"#,
        r#""d": (plugin: "udp_module", config: (listen: "127.0.0.1:0"))"#,
    );
    robot.edit(r#"(from: "c.out", to: "a.in")"#, r#"(from: "a.tick", to: "b.urgent")"#);
    let plan = [
        "remove `c`",
        "change the config of `b`",
        "add `d`",
        "remove the route c.out -> a.in",
        "add the route a.tick -> b.urgent",
    ];
    assert_says(&robot.ok(&["reload", "--dry-run"]), &plan);
    assert_eq!(robot.status().plugins[2].name, "c");
    assert_says(&robot.ok(&["reload"]), &plan);

    assert_eq!(out.read()["text"], "new", "the last words of `c` come by way of `a`");
    robot.publish("a.in", json!({}));
    assert_eq!(out.read()["total"], 3);
    let after = robot
        .status_when("the route has counted on", |status| status.routes[0].counts.delivered == 3);
    assert_eq!(
        after.plugins.iter().map(|plugin| &plugin.name).collect::<Vec<_>>(),
        ["a", "b", "d"]
    );
    assert_eq!(after.plugins[0].pid, before.plugins[0].pid);
    assert_eq!(after.plugins[1].listeners, before.plugins[1].listeners);
}

#[test]
fn a_new_route_gets_the_retained_message_and_a_new_policy_keeps_the_counts() {
    let robot = Robot::start(TABLE);
    robot.publish("c.order", json!({"text": "announce", "n": 42}));
    robot.publish("b.order", json!({"text": "pause"}));
    robot.publish("a.order", json!({"text": "flood", "n": 5}));
    robot.status_when("they wait", |status| status.routes[0].counts.queued == 5);
    let mut out = robot.echo("b.out");
    robot.edit(r#"to: "b.in")"#, r#"to: "b.in", queue: Latest), (from: "c.news", to: "b.urgent")"#);
    robot.signal(Signal::HUP);
    assert_eq!(out.read()["n"], 42);
    let counts = robot.status().routes[0].counts;
    assert_eq!((counts.published, counts.dropped, counts.queued), (5, 4, 1));
}

#[test]
fn a_reload_that_fails_in_any_part_changes_nothing() {
    let robot = Robot::start(TABLE);
    let (_socket, taken) = udp_socket();
    let free = udp_socket().1;
    let listener = |name, address| {
        format!(r#""{name}": (plugin: "udp_module", config: (listen: "{address}")),"#)
    };
    let mut out = robot.echo("b.out");
    for (addition, cause) in [
        (r#""d": (plugin: "lab" "#.to_owned(), "syntax error"),
        (r#""d": (plugin: "lab", config: (lable: "")),"#.to_owned(), "did you mean `label`?"),
        (listener("d", free) + &listener("e", taken), "Address already in use"),
        (
            listener("d", free)
                + r#""e": (plugin: "lab", run: Thread, config: (panic_in: "start")),"#,
            "`e` cannot start",
        ),
    ] {
        let table = TABLE.replace("old", "new").replace(r#", (from: "c.out", to: "a.in")"#, "");
        robot.write("robot.ron", table.replace(r#""c": (plugin: "lab"),"#, &addition));
        assert_says(&robot.refused(&["reload"]), &[cause]);
        robot.publish("c.in", json!({}));
        assert_eq!(out.read()["text"], "old");
        assert_eq!(robot.status().plugins.len(), 3);
    }
    std::net::UdpSocket::bind(free).expect("a refused reload has kept a port");
}

#[test]
fn an_instance_moves_between_placements_and_names_with_its_locked_file() {
    let robot =
        Robot::start(r#"(plugins: {"a": (plugin: "lab", run: Loop, config: (lock: "vault"))})"#);
    for (total, (old, new)) in
        (1..).zip([("Loop", "Process"), ("Process", "Thread"), ("Thread", "Loop")])
    {
        robot.publish("a.in", json!({}));
        robot.edit(old, new);
        assert_says(&robot.ok(&["reload"]), &["change the placement of `a`"]);
        assert_eq!(robot.call("a.ask", json!({}))["total"], total);
    }
    robot.edit(r#""a""#, r#""b""#);
    robot.ok(&["reload"]);
    assert_eq!(robot.call("b.ask", json!({}))["total"], 0);
}

#[test]
fn a_swapped_build_outlasts_a_reload_until_the_tables_is_asked_for() {
    let robot = Robot::start(TABLE);
    let build = || robot.call("b.ask", json!({}))["build"].clone();
    robot.ok(&["swap", "b", &robot.lab("v2")]);
    robot.edit("old", "new");
    robot.ok(&["reload"]);
    assert_eq!(build(), "v2");
    robot.ok(&["reload", "--builds"]);
    assert_eq!(build(), "v1");
    assert!(!robot.status().plugins[1].differs_from_table);
}

#[test]
fn watching_follows_the_library_and_the_table_however_they_are_written() {
    let folder = Folder::with(r#"(plugins: {"a": (plugin: "out/it.so", config: (label: "one"))})"#);
    let [v1, v2, v3, v4] =
        ["v1", "v2", "v3", "v4"].map(|name| std::fs::read(folder.path(&folder.lab(name))).unwrap());
    let library = folder.write("out/it.so", v1);
    let robot = Robot::start_in(folder, &["--watch"]);
    let mut out = robot.echo("a.out");
    let mut becomes = |key: &str, value: &str| {
        e2e::until(value, || {
            robot.publish("a.in", json!({}));
            (out.read()[key] == value).then_some(())
        })
    };

    std::fs::rename(robot.write("out/it.tmp", v2), &library).unwrap();
    becomes("build", "v2");

    let mut file = std::fs::File::create(&library).unwrap();
    file.write_all(&v3[..100_000]).unwrap();
    robot.await_log("truncated");
    file.write_all(&v3[100_000..]).unwrap();
    becomes("build", "v3");

    robot.edit(r#""one""#, "two");
    robot.await_log("robot.ron:1:");
    std::fs::remove_dir_all(robot.path("out")).unwrap();
    robot.write("out/it.so", v4);
    becomes("build", "v4");

    robot.edit("two", r#""two""#);
    becomes("text", "two");
    let status = robot.status();
    assert_eq!((status.plugins[0].swaps, status.plugins[0].restarts), (3, 0));
}
