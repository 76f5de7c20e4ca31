//! The control socket and the commands that use it.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use e2e::{Folder, Robot, Value, assert_says, json};
use rustix::process::Signal;

const TABLE: &str = r#"Robot(
    plugins: {"z": (plugin: "lab", config: (tick_ms: 5)), "a": (plugin: "lab")},
    routes: [(from: "z.out", to: ["a.in", "a.urgent"], queue: Backpressure(64))],
)"#;

#[test]
fn status_has_the_fixed_keys_in_the_tables_order() {
    let robot = Robot::start(TABLE);
    robot.ok(&["pub", "z.in", r#"{"n": 1}"#]);
    robot.status_when("it has passed", |status| status.routes[1].counts.delivered == 1);
    let status: Value = robot.ok(&["status", "--json"]).parse().unwrap();
    let first = &status["plugins"][0];
    let expected = json!(["z", "running", e2e::library("lab"), robot.pid(), 0, 0]);
    assert_eq!(
        json!(["name", "state", "path", "pid", "swaps", "restarts"].map(|key| &first[key])),
        expected
    );
    assert_eq!(first["build"].as_str().unwrap().len(), 64);
    let routes = status["routes"].as_array().unwrap().iter();
    let keys = ["from", "to", "published", "delivered", "dropped", "queued"];
    assert_eq!(
        routes.map(|route| json!(keys.map(|key| &route[key]))).collect::<Value>(),
        json!([["z.out", "a.in", 1, 1, 0, 0], ["z.out", "a.urgent", 1, 1, 0, 0]])
    );
    assert_says(&robot.ok(&["status"]), &["running", "z.out", "a.urgent"]);
    assert_says(&robot.ok(&["list"]), &["lab.Note", "input, replies on z.answer", "broker.health"]);
}

#[test]
fn echo_call_and_hz_print_what_passes() {
    let robot = Robot::start(TABLE);
    robot.ok(&["pub", "z.order", r#"{"text": "announce", "n": 7}"#]);
    let retained = r#"{"n":7,"text":"announced","total":0,"build":"v1"}"#;
    assert_eq!(robot.ok(&["echo", "z.news", "-n", "1"]).trim(), retained);
    assert_eq!(robot.ok(&["echo", "z.tick", "-n", "3"]).lines().count(), 3);
    assert_says(&robot.ok(&["call", "a.ask", "{}"]), &[r#""text":"answer""#]);
    assert_says(&robot.ok(&["hz", "z.tick", "-n", "2"]), &[" Hz, ", "bytes each"]);

    let mut input = robot.echo("a.in");
    robot.publish("z.in", json!({"n": 1}));
    assert_eq!(input.read()["n"], 1);
    robot.publish("a.in", json!({"n": 2}));
    assert_eq!(input.read()["n"], 2);
}

#[test]
fn a_wrong_command_is_told_its_fault() {
    let robot = Robot::start(TABLE);
    for (command, says) in [
        (&["echo", "z.tik"][..], "did you mean `tick`?"),
        (&["pub", "z.out", "{}"], "send to an input, such as `a.in`"),
        (&["pub", "z.in", "{n: 1}"], "not JSON"),
        (&["pub", "z.in", r#"{"txet": ""}"#], "did you mean `text`?"),
        (&["pub", "z.in", r#"{"n": -1}"#], "`n`"),
        (&["call", "z.in", "{}"], "gives no replies"),
        (
            &["call", "z.ask", r#"{"n": 600000}"#, "--timeout-ms", "50"],
            "no reply from `z.ask` in 50 ms",
        ),
        (&["restart", "y"], "unknown instance `y`"),
        (&["status", "--control", "elsewhere"], "no broker is running on elsewhere"),
    ] {
        assert_says(&robot.refused(command), &[says]);
    }
    let mut raw = UnixStream::connect(robot.path("control.sock")).unwrap();
    raw.write_all(b"\xff junk\n{\"command\": \"status\"}\n").unwrap();
    let answers: Vec<String> = BufReader::new(raw).lines().take(2).map(Result::unwrap).collect();
    assert!(
        answers[0].starts_with(r#"{"error":"not a request"#) && answers[1].starts_with(r#"{"ok":"#)
    );
}

#[test]
fn a_users_own_type_is_routed_and_printed() {
    let folder = Folder::with(
        r#"(schemas: ["proto/my.proto"], plugins: {"a": (plugin: "lab", config: (custom: "my.Reading"))})"#,
    );
    let schema = r#"syntax = "proto3"; package my; import "geometry_msgs.proto";
        message Reading { geometry_msgs.Vector3 raw_force = 1; float volts = 2; }"#;
    folder.write("proto/my.proto", format!("\u{feff}{schema}"));
    let robot = Robot::start_in(folder, &[]);
    let mut echo = robot.echo("a.custom_out");
    robot.publish("a.custom_in", json!({"volts": 0.1}));
    assert_eq!(echo.read().to_string(), r#"{"raw_force":{"x":0.0,"y":0.0,"z":0.0},"volts":0.1}"#);
}

#[test]
fn a_stuck_echo_holds_up_no_route_and_ends_quietly_when_its_reader_goes() {
    const COUNT: u64 = 200_000;
    let robot = Robot::start(TABLE);
    let mut echo = robot
        .command(&["echo", "z.out"])
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut unread = BufReader::new(echo.stdout.take().unwrap());
    std::thread::scope(|scope| {
        let first_line = scope.spawn(|| unread.read_line(&mut String::new()));
        e2e::until("echo listens", || {
            robot.publish("z.in", json!({}));
            first_line.is_finished().then_some(())
        });
    });
    robot.publish("z.order", json!({"text": "flood", "n": COUNT}));
    let status =
        robot.status_when("all has passed", |status| status.routes[0].counts.delivered > COUNT);
    assert_eq!(status.routes[0].counts.dropped, 0);
    drop(unread);
    assert!(echo.wait().unwrap().success());
}

#[test]
fn the_socket_is_private_and_only_a_dead_brokers_is_replaced() {
    let mut robot = Robot::start(TABLE);
    assert_eq!(robot.path("control.sock").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_says(&robot.refused(&["--routes", "robot.ron"]), &["another broker is already running"]);
    robot.status();
    robot.end_with(Signal::KILL);
    assert!(robot.path("control.sock").exists());
    robot.start_again();
    assert!(robot.end_with(Signal::INT).success());

    robot.write("control.sock", "precious");
    assert_says(&robot.refused(&["--routes", "robot.ron"]), &["is no socket"]);
    assert_eq!(std::fs::read(robot.path("control.sock")).unwrap(), b"precious");
}

#[test]
fn systemd_hears_of_readiness_of_a_live_loop_and_of_the_stop() {
    let folder = Folder::with(TABLE);
    let systemd = std::os::unix::net::UnixDatagram::bind(folder.path("notify")).unwrap();
    systemd.set_read_timeout(Some(e2e::PATIENCE)).unwrap();
    let script = r#"WATCHDOG_PID=$$ exec "$0" --routes robot.ron --control control.sock"#;
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", script]).arg(e2e::programs().join("broker")).current_dir(folder.path(""));
    shell.env("NOTIFY_SOCKET", folder.path("notify")).env("WATCHDOG_USEC", "30000");
    let robot = Robot::start_as(folder, &mut shell);
    let hear = |wanted: &str| {
        e2e::until(wanted, || {
            let mut line = [0; 64];
            let size = systemd.recv(&mut line).unwrap();
            line[..size].starts_with(wanted.as_bytes()).then_some(())
        })
    };
    ["READY=1", "WATCHDOG=1", "WATCHDOG=1"].into_iter().for_each(hear);
    robot.signal(Signal::TERM);
    hear("STOPPING=1");
}

#[test]
fn tuning_is_applied_or_refused_with_the_remedy() {
    let robot = Robot::start_in(Folder::with(TABLE), &["--cpu", "0", "--busy-poll"]);
    assert_says(
        &std::fs::read_to_string(format!("/proc/{}/status", robot.pid())).unwrap(),
        &["Cpus_allowed_list:\t0\n"],
    );
    let refusal = Folder::with(TABLE).refused(&["--routes", "robot.ron", "--cpu", "99999"]);
    assert_says(&refusal, &["cannot pin the loop to core 99999"]);
}
