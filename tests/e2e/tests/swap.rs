//! `broker swap`: what carries over, what is refused, and the way back.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};

use e2e::{Folder, Robot, Simulation, assert_says, json, until};

const PLACEMENTS: [&str; 3] = ["Loop", "Thread", "Process"];

/// `feed` sends to `it`, which is the one that gets swapped.
fn table(settings: &str) -> String {
    format!(
        r#"(plugins: {{"feed": (plugin: "lab"), "it": (plugin: "lab", {settings}), "sink": (plugin: "lab")}},
            routes: [(from: "feed.out", to: "it.in", queue: Backpressure(64)), (from: "it.out", to: "sink.in")])"#
    )
}

/// Does `work` while numbered notes flow through `it`, and asserts that each came through once,
/// in order. Returns how many there were.
fn under_traffic(robot: &Robot, work: impl FnOnce()) -> u64 {
    let (mut echo, done) = (robot.echo("sink.out"), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            let mut count = 0;
            while !done.load(Ordering::Relaxed) {
                (count..count + 10).for_each(|n| robot.publish("feed.in", json!({"n": n})));
                (count..count + 10).for_each(|n| assert_eq!(echo.read()["n"], n));
                count += 10;
            }
            count
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        done.store(true, Ordering::Relaxed);
        outcome.unwrap();
        traffic.join().unwrap()
    })
}

#[test]
fn a_tcp_client_stays_connected_while_the_replies_change() {
    for run in PLACEMENTS {
        let robot =
            Robot::start(&table(&format!(r#"run: {run}, config: (listen: "127.0.0.1:0")"#)));
        let mut client = TcpStream::connect(robot.listener("it")).unwrap();
        client.set_read_timeout(Some(e2e::PATIENCE)).unwrap();
        let mut replies = BufReader::new(client.try_clone().unwrap()).lines().map(Result::unwrap);
        client.write_all(b"hello\nhalf a ").unwrap();
        assert_eq!(replies.next().unwrap(), "v1: hello");

        let before = robot.status().plugins[1].clone();
        let said = robot.ok(&["swap", "it", &robot.lab("v2")]);
        client.write_all(b"line\n").unwrap();
        assert_eq!(replies.next().unwrap(), "v2: half a line", "{run}");

        let after = robot.status().plugins[1].clone();
        assert_says(
            &said,
            &[
                &before.build[..12],
                &after.build[..12],
                "adds the port `extra`",
                "routing paused for",
            ],
        );
        assert_eq!((after.swaps, after.restarts, after.path.into()), (1, 0, robot.path("v2.so")));
        assert!(after.differs_from_table && !before.differs_from_table);
        assert_eq!(after.pid == before.pid, run != "Process");
        assert_says(&robot.ok(&["status"]), &["it: runs another build than its table names"]);
    }
}

#[test]
fn swaps_under_traffic_lose_nothing_and_leave_nothing_behind() {
    for run in PLACEMENTS {
        let robot = Robot::start(&table(&format!("run: {run}")));
        let builds = [robot.lab("v2"), robot.lab("v3")];
        let count =
            |what| std::fs::read_dir(format!("/proc/{}/{what}", robot.pid())).unwrap().count();
        let maps = || {
            std::fs::read_to_string(format!("/proc/{}/maps", robot.pid()))
                .unwrap()
                .matches("memfd:")
                .count()
        };
        builds.iter().for_each(|build| _ = robot.ok(&["swap", "it", build]));
        let before = (count("fd"), count("task"), maps());
        let sent = under_traffic(&robot, || {
            (0..20).for_each(|n| _ = robot.ok(&["swap", "it", &builds[n % 2]]))
        });
        let answer = robot.call("it.ask", json!({}));
        assert_eq!((&answer["total"], &answer["build"]), (&json!(sent), &json!("v3")), "{run}");
        until("descriptors and threads are as before", || {
            (count("fd") <= before.0 && count("task") <= before.1).then_some(())
        });
        assert_eq!(maps(), before.2);
    }
}

#[test]
fn timers_queues_retained_messages_and_calls_carry_over() {
    let mut robot = Simulation::start(&table("config: (tick_ms: 100)"));
    let (began, tick, answer, out) =
        (robot.now(), robot.tap("it.tick"), robot.tap("it.answer"), robot.tap("it.out"));
    robot.publish("it.order", json!({"text": "pause"}));
    robot.publish("feed.order", json!({"text": "flood", "n": 100}));
    robot.request("it.ask", json!({"n": 250}));
    robot.advance(130);

    robot.swap("it", robot.folder.lab("v2")).unwrap();
    robot.swap("feed", "v2.so").unwrap();
    robot.publish("it.order", json!({"text": "resume"}));
    robot.advance(170);
    let mut timed = |tap| -> Vec<_> {
        let messages = robot.take_timed(tap).into_iter();
        messages.map(|(time, note)| json!([(time - began).as_millis(), note["build"]])).collect()
    };
    assert_eq!(timed(&tick), [json!([100, "v1"]), json!([200, "v2"]), json!([300, "v2"])]);
    assert_eq!(timed(&answer), [json!([250, "v2"])]);
    assert!(robot.take(&out).iter().map(|note| note["n"].as_u64().unwrap()).eq(0..100));

    robot.publish("feed.order", json!({"text": "announce", "n": 9}));
    robot.swap("feed", robot.folder.lab("v3")).unwrap();
    let late = robot.tap("feed.news");
    assert_eq!(robot.take(&late)[0]["n"], 9);
}

#[test]
fn a_plugin_with_a_thread_and_a_locked_file_quiesces_and_resumes() {
    for run in PLACEMENTS {
        let mut robot = Robot::start(&table(&format!(r#"run: {run}, config: (lock: "vault")"#)));
        let [v2, v3, bad] = ["v2", "v3", "fails-start"].map(|variant| robot.lab(variant));
        let sent = under_traffic(&robot, || {
            for good in [&v2, &v3, &v2] {
                robot.ok(&["swap", "it", good]);
                assert_says(&robot.refused(&["swap", "it", &bad]), &["this build never starts"]);
            }
        });
        assert_eq!(robot.status().plugins[1].restarts, 0, "{run}");
        robot.stop();
        let stored = std::fs::read_to_string(robot.path("vault")).unwrap();
        assert!(
            stored.lines().take(sent as usize).map(|n| n.parse::<u64>().unwrap()).eq(0..sent),
            "{run}"
        );
    }
}

#[test]
fn while_one_quiesces_only_its_own_inputs_wait() {
    let folder = Folder::with(
        &table("").replace(r#""it": (plugin: "lab""#, r#""it": (plugin: "never-quiesces.so""#),
    );
    let (_, v2) = (folder.lab("never-quiesces"), folder.lab("v2"));
    let robot = Robot::start_in(folder, &[]);
    std::thread::scope(|scope| {
        let swap = scope.spawn(|| robot.refused(&["swap", "it", &v2]));
        until("its input waits", || {
            robot.publish("feed.in", json!({}));
            robot.call("sink.ask", json!({}));
            (robot.status().routes[0].counts.queued > 5).then_some(())
        });
        assert_says(&swap.join().unwrap(), &["`it` did not quiesce within 5 s"]);
    });
    let status = robot.status_when("it has resumed", |status| status.routes[0].counts.queued == 0);
    assert_eq!(status.routes[0].counts.dropped, 0);
}

#[test]
fn state_is_migrated_or_refused_or_left_behind_on_request() {
    let robot = Robot::start(&table(""));
    let total = || robot.call("it.ask", json!({}))["total"].clone();
    robot.publish("it.in", json!({}));
    robot.ok(&["swap", "it", &robot.lab("migrates")]);
    assert_eq!(total(), 1001);
    let old = robot.lab("v2");
    assert_says(&robot.refused(&["swap", "it", &old]), &["the state has version 2", "--fresh"]);
    assert_eq!(total(), 1001);
    robot.ok(&["swap", "it", &old, "--fresh"]);
    assert_eq!(total(), 0);
}

#[test]
fn each_bad_library_is_refused_with_its_cause_while_traffic_flows() {
    let robot = Robot::start(&table(""));
    let good = std::fs::read(e2e::library("lab")).unwrap();
    let half = good.len() / 2;
    let other_machine = if cfg!(target_arch = "aarch64") { 62 } else { 183 };
    let written = |name: &str, bytes: &[u8]| robot.write(name, bytes).display().to_string();
    let cases = [
        ("absent.so".to_owned(), "No such file"),
        (".".to_owned(), "not a regular file"),
        (written("empty.so", b""), "it is empty"),
        (written("text.so", b"Robot(plugins: {})\n"), "no ELF header"),
        (written("cut.so", &good[..half]), "truncated"),
        (
            written("half.so", &[&good[..half], &vec![0; good.len() - half]].concat()),
            "half written",
        ),
        (
            written("arm.so", &[&good[..18], &[other_machine], &good[19..]].concat()),
            "another architecture",
        ),
        (
            robot.patched("plain", b"robot_broker_plugin\0", b"robot_broker_nought\0"),
            "it is no broker plugin",
        ),
        (
            robot.patched("needy", b"libgcc_s.so.1\0", b"libgone1.so.1\0"),
            "depends on libgone1.so.1",
        ),
        (
            robot.patched("unbound", b"\0pthread_create\0", b"\0pthread_gone42\0"),
            "undefined symbol: pthread_gone42",
        ),
        (robot.lab("other-abi"), "ABI version 2"),
        (robot.lab("other-layout"), "layout of its ABI differs"),
        (robot.lab("half-set"), "its table of `quiesce/1` has a null entry"),
        (robot.lab("crashes-loading"), "segmentation fault (SIGSEGV) while loading"),
        (robot.lab("hangs-loading"), "hangs while loading"),
        (robot.lab("lacks-port"), "`it` has no port `in`"),
        (robot.lab("other-type"), "`lab.Note.n` is `float` in one and `uint32` in the other"),
        (robot.lab("rejects-config"), "this build takes no label"),
        (robot.lab("rejects-state"), "cannot take over the state"),
        (robot.lab("fails-start"), "this build never starts"),
    ];
    let before = robot.status().plugins[1].build.clone();
    let sent = under_traffic(&robot, || {
        cases
            .iter()
            .for_each(|(file, cause)| assert_says(&robot.refused(&["swap", "it", file]), &[cause]));
    });
    let after = &robot.status().plugins[1];
    assert_eq!((&after.build, after.swaps, after.restarts), (&before, 0, 0));
    assert_eq!(robot.call("it.ask", json!({}))["total"], sent);
}

#[test]
fn writing_over_a_loaded_library_does_no_harm_even_to_a_restart() {
    for run in PLACEMENTS {
        let folder =
            Folder::with(&format!(r#"(plugins: {{"it": (plugin: "v2.so", run: {run})}})"#));
        folder.lab("v2");
        let robot = Robot::start_in(folder, &[]);
        robot.write("v2.so", "rubbish");
        robot.ok(&["restart", "it"]);
        assert_eq!(robot.call("it.ask", json!({}))["build"], "v2");
        assert!(robot.status().plugins[0].differs_from_table);
    }
}

#[test]
fn a_build_that_faults_on_probation_is_rolled_back_with_the_state_of_the_swap() {
    for (run, fault) in [("Loop", "panic"), ("Thread", "panic"), ("Process", "crash")] {
        let robot =
            Robot::start(&table(&format!("run: {run}, probation_ms: 600000, restart: (limit: 0)")));
        let before = robot.status().plugins[1].clone();
        robot.publish("it.in", json!({}));
        robot.call("it.ask", json!({}));
        robot.ok(&["swap", "it", &robot.lab("migrates")]);
        // The old build cannot read this one.
        robot.publish("it.order", json!({"text": "checkpoint"}));
        robot.call("it.ask", json!({}));
        robot.publish("it.order", json!({"text": fault}));
        let after = robot
            .status_when("it is back", |status| status.plugins[1].rollbacks == 1)
            .plugins
            .remove(1);
        assert_eq!(
            (after.build, after.path, after.state.as_str()),
            (before.build, before.path, "running")
        );
        let answer = robot.call("it.ask", json!({}));
        assert_eq!((&answer["build"], &answer["total"]), (&json!("v1"), &json!(1)), "{run}");
    }
}

#[test]
fn after_its_probation_a_build_is_restarted_not_rolled_back() {
    let mut robot = Simulation::start(&table(""));
    robot.swap("it", robot.folder.lab("v2")).unwrap();
    robot.advance(5000);
    robot.publish("it.order", json!({"text": "panic"}));
    robot.advance(100);
    let it = robot.status().plugins.remove(1);
    assert_eq!((it.state.as_str(), it.restarts, it.rollbacks), ("running", 1, 0));
    assert!(it.path.ends_with("v2.so"));
}
