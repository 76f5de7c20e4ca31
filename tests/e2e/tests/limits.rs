//! Input past a stated limit is refused with that limit, under a cap on memory and processor time.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;

use e2e::{Folder, Robot, assert_says, json, programs};

const CHECK: [&str; 3] = ["check", "--routes", "robot.ron"];

#[track_caller]
fn assert_refused(folder: &Folder, arguments: &[&str], words: &str) {
    let mut capped = Command::new("sh");
    capped.args(["-c", r#"ulimit -d 1000000 && ulimit -t 30 && exec "$@" < /dev/zero"#, "sh"]);
    let output = capped.arg(programs().join("broker")).args(arguments).current_dir(folder.path(""));
    let output = output.output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{words}: {complaint}");
    assert_says(&complaint, &[words]);
}

fn many(count: usize, one: impl Fn(usize) -> String) -> String {
    (0..count).map(one).collect()
}

fn instance(plugin: &str, config: &str) -> String {
    format!(r#"(plugins: {{"a": (plugin: "{plugin}", config: {config})}})"#)
}

#[test]
fn a_table() {
    let ports = format!("[{}]", many(400, |n| format!(r#""a.p{n}","#)));
    let expression = |text: String| {
        let config =
            format!(r#"(inputs: {{"i": "std_msgs.Float64"}}, outputs: {{"o": (when: "{text}")}})"#);
        instance("transform", &config)
    };
    let sources = many(2100, |n| format!(r#""s{n}": (priority: {n}),"#));
    for (table, words) in [
        (" ".repeat(9 << 20), "limit of 8 MiB"),
        (instance("lab", &"[".repeat(1 << 20)), "less deeply"),
        (
            format!("(plugins: {{{}}})", many(10_001, |n| format!(r#""a{n}": (plugin: "lab"),"#))),
            "more than 10000 instances",
        ),
        (
            format!("(plugins: {{}}, routes: [(from: {ports}, to: {ports})])"),
            "more than 100000 routes",
        ),
        (
            format!("(plugins: {{}}, schemas: [{}])", r#""a.proto","#.repeat(1001)),
            "more than 1000 schemas",
        ),
        (instance("mux", &format!("(sources: {{{sources}}})")), "more than 4096 ports"),
        (instance("udp_module", r#"(listen: "127.0.0.1:0", buffer_size: 4000000000)"#), "65497"),
        (expression("1+".repeat(100_000) + "1"), "1000"),
        (expression("(".repeat(200) + "1" + &")".repeat(200)), "32"),
    ] {
        assert_refused(&Folder::with(&table), &CHECK, words);
    }
}

#[test]
fn a_library() {
    let folder = Folder::with(&instance("huge.so", "()"));
    File::create(folder.path("huge.so")).unwrap().set_len(1 << 32).unwrap();
    assert_refused(&folder, &CHECK, "limit of 1 GiB");
}

#[test]
fn a_schema() {
    let table =
        r#"(schemas: ["0.proto"], plugins: {"a": (plugin: "lab", config: (custom: "M0"))})"#;
    let chain = |length: usize, fields: usize| {
        let holding = |next: usize| many(fields, |n| format!("M{next} f{n} = {};", n + 1));
        many(length, |n| format!("message M{n} {{ {} }}", holding(n + 1)))
            + &format!("message M{length} {{}}")
    };
    for (text, words) in [
        ("message M {".repeat(100_000), "brackets nest deeper than the limit of 32"),
        (chain(2000, 1), "messages nest deeper than the limit of 32"),
        (chain(30, 3), "limit of 100000 fields"),
        (r#"import "1.proto";"#.to_owned(), "up to 200 files"),
    ] {
        let folder = Folder::with(table);
        (1..300).for_each(|n| {
            _ = folder.write(&format!("{n}.proto"), format!(r#"import "{}.proto";"#, n + 1))
        });
        folder.write("0.proto", format!(r#"syntax = "proto3"; {text}"#));
        assert_refused(&folder, &CHECK, words);
    }
}

#[test]
fn a_ros_definition() {
    let config = r#"(definitions: ["p"], publish: {"a": (topic: "/a", message: "p/M0")})"#;
    type Holding = fn(usize) -> String;
    let cases: [(usize, Holding, &str); 4] = [
        (30, |next| format!("M{next} a\nM{next} b"), "limit of 4096 fields"),
        (1, |_| many(400_000, |n| format!("bool f{n}\n")), "limit of 4096 fields"),
        (3, |next| format!("M{next}[1000000] a"), "limit of 16777216 values"),
        (100, |next| format!("M{next} a"), "deeper than the limit of 32"),
    ];
    for (length, text, words) in cases {
        let folder = Folder::with(&instance("ros1", config));
        (0..length).for_each(|n| _ = folder.write(&format!("p/msg/M{n}.msg"), text(n + 1)));
        folder.write(&format!("p/msg/M{length}.msg"), "");
        assert_refused(&folder, &CHECK, words);
    }
}

#[test]
fn a_descriptor_and_a_message() {
    let folder = Folder::with("");
    assert_refused(&folder, &["descriptor", "check", "/dev/zero"], "limit of 8 MiB");
    assert_refused(&folder, &["pub", "a.in", "-"], "limit of 64 MiB");
    assert_refused(&folder, &["pub", "a.in", &"[".repeat(100_000)], "recursion limit");
}

#[test]
fn the_control_socket() {
    let robot = Robot::start(&instance("lab", "()"));
    let connect = || UnixStream::connect(robot.path("control.sock")).unwrap();
    let answer = |mut client: &UnixStream, request: &[u8]| {
        // The broker may answer and hang up before all is written.
        let _ = client.write_all(request);
        BufReader::new(client).lines().next().unwrap().unwrap()
    };
    let large =
        json!({"command": "pub", "port": "a.in", "message": {"text": "x".repeat(17 << 20)}});
    assert_says(&answer(&connect(), format!("{large}\n").as_bytes()), &["limit of 16 MiB"]);
    assert_says(&answer(&connect(), &vec![b' '; 65 << 20]), &["64 MiB"]);
    let seated = |client: &UnixStream| !answer(client, b"{}\n").contains("limit of 64 clients");
    let crowd: Vec<_> = (0..100).map(|_| connect()).take_while(seated).collect();
    assert!((60..=64).contains(&crowd.len()), "{} clients were served", crowd.len());
    drop(crowd);
    e2e::until("there is room again", || {
        robot.command(&["list"]).output().unwrap().status.success().then_some(())
    });
}

#[test]
fn what_wildcards_stand_for() {
    let labs =
        many(2000, |n| format!(r#""a{n}": (plugin: "lab", config: (custom: "std_msgs.Empty")),"#));
    let routes = many(2000, |n| format!(r#"(from: "*", to: "a{n}.any"),"#));
    let folder = Folder::with(&format!("(plugins: {{{labs}}}, routes: [{routes}])"));
    assert_refused(&folder, &CHECK, "more than 500000 routes");
}

#[test]
fn what_a_message_or_a_request_grows_to() {
    let folder = Folder::with(
        r#"(schemas: ["0.proto"], plugins: {"a": (plugin: "lab", config: (custom: "List"))})"#,
    );
    let fields = many(40, |n| format!("double f{n} = {};", n + 1));
    folder.write("0.proto", format!(r#"syntax = "proto3"; message Item {{ {fields} }} message List {{ repeated Item items = 1; }}"#));
    let mut capped = Command::new("sh");
    capped
        .args(["-c", r#"ulimit -d 1000000 && exec "$0" --routes robot.ron"#])
        .arg(programs().join("broker"));
    capped.current_dir(folder.path("")).env("BROKER_CONTROL", folder.path("control.sock"));
    let robot = Robot::start_as(folder, &mut capped);
    let mut lines =
        BufReader::new(robot.post(json!({"command": "subscribe", "ports": ["a.custom_out"]})))
            .lines();
    lines.next();
    for (items, words) in [(500_000, "limit of 2097152 values"), (3, r#""f39":0.0"#)] {
        let payload = robot_broker::control::Base64([0x0a, 0].repeat(items));
        let _played =
            robot.post(json!({"command": "play", "port": "a.custom_out", "payload": payload}));
        assert_says(&lines.next().unwrap().unwrap(), &[words]);
    }
    let mut client = UnixStream::connect(robot.path("control.sock")).unwrap();
    let items = "{},".repeat(10 << 20);
    writeln!(
        client,
        r#"{{"command": "pub", "port": "a.custom_in", "message": {{"items": [{items}{{}}]}}}}"#
    )
    .unwrap();
    assert_says(
        &BufReader::new(client).lines().next().unwrap().unwrap(),
        &["limit of 2097152 values"],
    );
    assert_eq!(robot.status().recoveries, 0);
}
