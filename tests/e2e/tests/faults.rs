//! What a failing plugin takes with it, and how it comes back.

use e2e::{Robot, Simulation, assert_says, json, signal, udp_socket, until};
use rustix::process::Signal;

fn table(settings: &str) -> String {
    format!(
        r#"(plugins: {{"it": (plugin: "lab", {settings}), "other": (plugin: "lab")}},
            routes: [(from: "it.out", to: "other.in")])"#
    )
}

#[test]
fn a_panic_in_any_callback_fails_only_that_instance() {
    for run in ["Loop", "Thread", "Process"] {
        let settings = r#"restart: (backoff_ms: 1, max_backoff_ms: 1, limit: 99), config: (tick_ms: 5, listen: "127.0.0.1:0")"#;
        let mut robot = Robot::start(&table(&format!("run: {run}, {settings}")));
        let v2 = robot.lab("v2");
        for (restarts, callback) in
            (1..).zip(["on_message", "flush", "on_timer", "on_ready", "quiesce", "save"])
        {
            robot.publish("it.order", json!({"text": format!("panic in {callback}")}));
            match callback {
                "on_message" => robot.publish("it.in", json!({})),
                "on_ready" | "quiesce" | "save" => _ = robot.call("it.ask", json!({})),
                _ => {}
            }
            match callback {
                "on_ready" => drop(std::net::TcpStream::connect(robot.listener("it")).unwrap()),
                "quiesce" | "save" => {
                    assert_says(&robot.refused(&["swap", "it", &v2]), &[callback])
                }
                _ => {}
            }
            let status =
                robot.status_when(callback, |status| status.plugins[0].restarts == restarts);
            assert_says(&status.plugins[0].last_fault, &[&format!("told to fail in {callback}")]);
            assert_eq!(
                (status.plugins[1].state.as_str(), status.plugins[1].restarts),
                ("running", 0)
            );
        }
        robot.publish("it.order", json!({"text": "panic in stop"}));
        robot.call("it.ask", json!({}));
        robot.stop();
    }
}

#[test]
fn a_process_survives_anything_and_restarts_from_its_checkpoint() {
    let robot = Robot::start(&table("run: Process, hang_ms: 1500, restart: (backoff_ms: 1)"));
    robot.publish("it.in", json!({}));
    robot.publish("it.order", json!({"text": "checkpoint"}));
    let faults = [
        ("crash", "SIGSEGV"),
        ("abort", "SIGABRT"),
        ("hang", "it hung"),
        ("kill", "SIGKILL"),
        ("freeze", "it hung"),
    ];
    for (restarts, (fault, cause)) in (1..).zip(faults) {
        robot.publish("it.in", json!({}));
        assert_eq!(robot.call("it.ask", json!({}))["total"], 2, "before {fault}");
        let pid = robot.status().plugins[0].pid;
        match fault {
            "kill" => signal(pid, Signal::KILL),
            "freeze" => signal(pid, Signal::STOP),
            _ => robot.publish("it.order", json!({"text": fault})),
        }
        let status = robot.status_when(fault, |status| status.plugins[0].restarts == restarts);
        assert_says(&status.plugins[0].last_fault, &[cause]);
        assert!(!std::fs::exists(format!("/proc/{}", pid.unwrap())).unwrap());
    }
}

#[test]
fn messages_lost_with_a_fault_are_counted() {
    for (run, fault) in [("Loop", "panic"), ("Thread", "panic"), ("Process", "crash")] {
        let robot = Robot::start(&format!(
            r#"(plugins: {{"boss": (plugin: "lab"), "it": (plugin: "lab", run: {run})}}, routes: [(from: "boss.out", to: "it.order")])"#
        ));
        robot.publish("boss.in", json!({"text": fault}));
        let counts =
            robot.status_when("it is back", |status| status.plugins[1].restarts == 1).routes[0]
                .counts;
        assert_eq!((counts.published, counts.dropped, counts.lost), (1, 1, 1), "{run}");
    }
}

#[test]
fn a_panic_in_a_timer_loses_no_message() {
    for run in ["Loop", "Thread", "Process"] {
        let robot = Robot::start(&format!(
            r#"(plugins: {{"boss": (plugin: "lab"),
                    "it": (plugin: "lab", run: {run}, restart: (max_backoff_ms: 1, backoff_ms: 1), config: (tick_ms: 1))}},
                routes: [(from: "boss.out", to: "it.in", queue: Backpressure(64))])"#
        ));
        robot.publish("boss.order", json!({"text": "flood", "n": u32::MAX}));
        for restarts in 1..=5 {
            robot.publish("it.order", json!({"text": "panic in on_timer"}));
            let status = robot.status_when("it is back", |now| now.plugins[1].restarts == restarts);
            assert_eq!(status.routes[0].counts.dropped, 0, "{run}");
        }
    }
}

#[test]
fn an_urgent_message_waits_for_an_instance_that_is_down() {
    let mut robot = Simulation::start(&table("restart: (backoff_ms: 100)"));
    let out = robot.tap("it.out");
    robot.publish("it.order", json!({"text": "panic"}));
    robot.publish("it.urgent", json!({"n": 7}));
    assert!(robot.take(&out).is_empty());
    robot.advance(100);
    assert_eq!(robot.take(&out)[0]["n"], 7);
}

#[test]
fn datagrams_wait_for_a_killed_process() {
    let robot = Robot::start(
        r#"(plugins: {"udp": (plugin: "udp_module", run: Process, restart: (limit: 0), config: (listen: "127.0.0.1:0"))})"#,
    );
    let mut echo = robot.echo("udp.rx");
    signal(robot.status().plugins[0].pid, Signal::KILL);
    robot.status_when("it has failed", |status| status.plugins[0].state == "failed");
    assert_says(&robot.refused(&["pub", "udp.tx", "{}"]), &["`udp` is not running", "SIGKILL"]);
    for code in 0..10 {
        udp_socket()
            .0
            .send_to(&[&b"MSG\0\0"[..], &[code], &[0; 36]].concat(), robot.listener("udp"))
            .unwrap();
    }
    robot.ok(&["restart", "udp"]);
    (0..10).for_each(|code| assert_eq!(echo.read()["code"], code));
}

#[test]
fn restarts_back_off_to_their_limit_and_peers_and_health_tell_of_it() {
    let mut robot =
        Simulation::start(&table("restart: (limit: 3, backoff_ms: 100, max_backoff_ms: 300)"));
    let (health, news) = (robot.tap("broker.health"), robot.tap("other.news"));
    let state = |robot: &Simulation| robot.status().plugins.remove(0).state;
    for wait in [100, 200, 300] {
        robot.publish("it.order", json!({"text": "panic"}));
        robot.advance(wait - 1);
        assert_eq!(state(&robot), "restarting");
        robot.advance(1);
        assert_eq!(state(&robot), "running");
        robot.advance(50);
    }
    robot.publish("it.order", json!({"text": "panic"}));
    robot.advance(3_600_000);
    robot.restart("it").unwrap();
    robot.advance(50);
    robot.publish("it.order", json!({"text": "ail"}));

    let failed_peers: Vec<_> = robot.take(&news).iter().map(|note| note["n"].clone()).collect();
    assert_eq!(json!(failed_peers), json!([0, 1, 0, 1, 0, 1, 0, 1, 0]));
    let health = robot.take(&health);
    let states: Vec<_> = health.iter().map(|health| &health["plugins"][0]["state"]).collect();
    assert_eq!(states[5..], ["restarting", "running", "failed", "running", "unhealthy"]);
    assert!(
        health.iter().all(|health| health["ok"] == (health["plugins"][0]["state"] == "running"))
    );
    assert_eq!(health[9]["plugins"][0]["health"], "told to ail");
}

#[test]
fn health_can_be_routed_like_any_output() {
    let mut robot = Simulation::start(
        r#"(plugins: {"a": (plugin: "lab", config: (custom: "broker.Health"))}, routes: [(from: "broker.health", to: "a.custom_in")])"#,
    );
    let relayed = robot.tap("a.custom_out");
    robot.publish("a.order", json!({"text": "ail"}));
    robot.advance(10);
    assert_eq!(robot.take(&relayed)[0]["ok"], false);
}

#[test]
fn a_slow_callback_is_named_with_advice_and_a_stuck_one_too() {
    let mut robot = Robot::start(&table(""));
    robot.publish("it.order", json!({"text": "sleep", "n": 30}));
    robot.await_log("it: a slow callback held the loop");
    assert_says(&robot.ok(&["status"]), &["it: a slow callback", "`run: Thread`"]);
    robot.publish("it.order", json!({"text": "hang"}));
    assert_says(&robot.refused(&["status"]), &["stuck in a callback of `it`"]);
    assert_eq!(robot.end_with(Signal::TERM).code(), Some(1));
}

#[test]
fn a_child_never_outlives_its_broker() {
    let mut robot = Robot::start(&table("run: Process, hang_ms: 0"));
    let child = robot.status().plugins[0].pid;
    signal(child, Signal::STOP);
    robot.end_with(Signal::KILL);
    until("the child is dead", || {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", child.unwrap()));
        stat.ok().is_none_or(|stat| stat.contains(") Z ")).then_some(())
    });
}

#[test]
fn a_stall_of_the_broker_counts_against_no_child() {
    let robot = Robot::start(
        r#"(plugins: {"slow": (plugin: "lab"), "idle": (plugin: "lab", run: Process, hang_ms: 1000)})"#,
    );
    for _ in 0..3 {
        robot.publish("slow.order", json!({"text": "sleep", "n": 1200}));
    }
    robot.call("slow.ask", json!({}));
    robot.signal(Signal::STOP);
    std::thread::sleep(std::time::Duration::from_millis(1600));
    robot.signal(Signal::CONT);
    robot.call("idle.ask", json!({"n": 600}));
    assert_eq!(robot.status().plugins[1].last_fault, "");
}

#[test]
fn a_panic_gives_a_backtrace_only_when_asked() {
    for (wanted, traced) in [("1", true), ("0", false)] {
        let folder = e2e::Folder::with(&table(""));
        let mut command = folder.command(&["--routes", "robot.ron"]);
        let robot = Robot::start_as(folder, command.env("RUST_BACKTRACE", wanted));
        robot.publish("it.order", json!({"text": "panic"}));
        robot.await_log("it: restarted");
        assert_eq!(robot.log().contains("lab::Lab::obey"), traced, "{}", robot.log());
    }
}
