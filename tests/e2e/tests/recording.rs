//! `broker record`, `recorder` and `broker replay`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use e2e::{Robot, assert_says, json};
use rustix::process::{Pid, Signal, kill_process};

const TABLE: &str = r#"(
    plugins: {"a": (plugin: "lab"), "b": (plugin: "udp_module", config: (listen: "127.0.0.1:0")), "c": (plugin: "lab"), /* more */},
    routes: [(from: "a.out", to: "c.in"), /* further */],
)"#;

#[test]
fn a_recording_is_finished_by_sigint_and_replays_as_its_output() {
    let robot = Robot::start(TABLE);
    let mut record = robot.command(&["record", "run.mcap"]).stderr(Stdio::piped()).spawn().unwrap();
    let mut said = BufReader::new(record.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert_says(&said.next().unwrap(), &["recording to run.mcap"]);
    let mut out = robot.echo("c.out");
    (1..=3).for_each(|n| robot.publish("a.in", json!({"n": n})));
    (1..=3).for_each(|n| assert_eq!(out.read()["n"], n));
    kill_process(Pid::from_child(&record), Signal::INT).unwrap();
    assert!(record.wait().unwrap().success());
    assert!(std::fs::read(robot.path("run.mcap")).unwrap().ends_with(b"\x89MCAP0\r\n"));
    assert_says(&robot.refused(&["record", "run.mcap"]), &["exists", "--overwrite"]);

    assert_says(&robot.refused(&["replay", "run.mcap"]), &["can move the robot", "a.out", "c.out"]);
    assert_says(&robot.refused(&["replay", "run.mcap", "a.otu"]), &["did you mean `a.out`?"]);
    assert_says(
        &robot.refused(&["replay", "run.mcap", "a.out", "--from", "999"]),
        &["the time range is empty"],
    );
    assert_says(
        &robot.refused(&["replay", "robot.ron", "a.out"]),
        &["cannot read robot.ron as a recording"],
    );
    assert_says(
        &robot.ok(&["replay", "run.mcap", "a.out", "--speed", "10"]),
        &["played 3 messages"],
    );
    (1..=3).for_each(|n| assert_eq!(out.read()["n"], n));

    robot.edit(r#"(from: "a.out", to: "c.in"),"#, "");
    robot.ok(&["reload"]);
    robot.ok(&["swap", "a", &robot.lab("other-type")]);
    assert_says(
        &robot.refused(&["replay", "run.mcap", "a.out"]),
        &["disagree on `a.out`", "`float`"],
    );
}

#[test]
fn what_the_recorder_had_written_replays_after_a_kill() {
    let table = TABLE
        .replace("/* more */", r#""r": (plugin: "recorder", config: (path: "logs/run.mcap"))"#);
    let mut robot =
        Robot::start(&table.replace("/* further */", r#"(from: ["a.out", "c.out"], to: "r.in")"#));
    robot.publish("a.order", json!({"text": "flood", "n": 50}));
    robot.status_when("all is written", |status| status.plugins[3].counters["written"] == 100);
    robot.end_with(Signal::KILL);
    robot.start_again();
    let mut out = robot.echo("c.out");
    assert_says(&robot.ok(&["replay", "logs/run.mcap", "a.out"]), &["played 50 messages"]);
    (0..50).for_each(|n| assert_eq!(out.read()["n"], n));
    assert!(robot.path("logs/run.0001.mcap").exists());
}
