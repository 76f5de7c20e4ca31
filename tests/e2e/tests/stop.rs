//! The stop, as an operator meets it: the commands, the table's `stop` and the latch file.

use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use e2e::{Folder, Robot, Simulation, assert_says, json, signal, until};
use rustix::process::Signal;

const PLACEMENTS: [&str; 3] = ["Loop", "Thread", "Process"];

/// `motor` knows nothing of the stop, and passes on what it gets.
fn bound(run: &str) -> String {
    format!(
        r##"Robot(stop: {{"motor.in": Json(r#"{{"text": "halt"}}"#), "motor.urgent": Hold}},
            plugins: {{"motor": (plugin: "lab", run: {run}, restart: (backoff_ms: 1)), "boss": (plugin: "lab")}},
            routes: [(from: "boss.out", to: "motor.in")])"##
    )
}

/// A table from before the broker had a stop.
fn released(settings: &str) -> String {
    format!(
        r#"(plugins: {{"mux": (plugin: "mux", {settings} config: (sources: {{"a": (priority: 1)}})),
                "page": (plugin: "lab", config: (custom: "std_msgs.Empty"))}},
            routes: [(from: "page.custom_out", to: "mux.release")])"#
    )
}

fn answer(request: UnixStream) -> String {
    BufReader::new(request).lines().next().unwrap().unwrap()
}

fn mux_is_latched(robot: &Robot) -> bool {
    robot.echo("mux.stopped").read()["data"] == true
}

#[test]
fn a_motion_input_gets_its_message_and_then_nothing_until_the_release() {
    for run in PLACEMENTS {
        let robot = Robot::start(&bound(run));
        let (mut wire, mut stopped) = (robot.echo("motor.out"), robot.echo("broker.stopped"));
        robot.publish("motor.order", json!({"text": "pause"}));
        robot.call("motor.ask", json!({}));
        robot.publish("boss.in", json!({"text": "waiting"}));
        assert_says(&robot.ok(&["stop", "a", "child\x1b[2J"]), &["STOPPED", "a child"]);
        assert_eq!(wire.read()["text"], "halt", "{run}");

        robot.publish("motor.order", json!({"text": "resume"}));
        robot.publish("boss.in", json!({"text": "routed"}));
        for input in ["motor.in", "motor.urgent"] {
            assert_says(&robot.refused(&["pub", input, "{}"]), &["latched", "`broker release`"]);
        }
        robot.publish("motor.order", json!({"text": "panic"}));
        assert_eq!(wire.read()["text"], "halt", "{run}: after a restart");
        let status = robot.status();
        assert_eq!((status.stop.latched, status.stop.blocked), (true, 4), "{run}");
        assert_eq!(status.routes[0].counts.stopped, 2);
        let shown = robot.ok(&["status"]);
        assert_says(&shown, &["STOPPED", "on the control socket", "a child"]);
        assert!(!shown.contains('\x1b'));

        robot.ok(&["release"]);
        robot.publish("boss.in", json!({"text": "new"}));
        assert_eq!(wire.read()["text"], "new", "{run}");
        assert_eq!([0; 3].map(|_| stopped.read()["data"].clone()), [false, true, false]);
    }
}

#[test]
fn a_plugin_latches_it_and_the_first_reason_stays() {
    for run in PLACEMENTS {
        let robot = Robot::start(&bound(run));
        robot.publish("motor.order", json!({"text": "latch"}));
        robot.status_when("it is latched", |status| status.stop.latched);
        robot.latch("again");
        let stop = robot.status().stop;
        assert_eq!((stop.by.as_str(), stop.reason.as_str()), ("motor", "told to latch"));
    }
}

#[test]
fn the_latch_outlasts_the_broker_and_a_damaged_file_means_latched() {
    let mut robot = Robot::start(&bound("Loop"));
    robot.latch("the floor is wet");
    let before = robot.status().stop;
    for end in [Signal::KILL, Signal::TERM] {
        robot.end_with(end);
        robot.start_again();
        assert_eq!(robot.status().stop, before);
        assert_eq!(robot.call("motor.ask", json!({}))["total"], 1);
    }
    robot.release();
    robot.end_with(Signal::KILL);
    robot.start_again();
    assert!(!robot.status().stop.latched);
    robot.stop();
    robot.write("control.sock.latch", [0xff, 0, 7]);
    robot.start_again();
    assert_says(&robot.status().stop.reason, &["control.sock.latch", "cannot be read"]);
}

#[test]
fn the_latch_is_kept_in_the_state_folder_which_must_be_usable() {
    let robot = Robot::start_in(Folder::with(&bound("Loop")), &["--state-dir", "state/é"]);
    robot.latch("");
    assert!(robot.path("state/é/latch").is_file());
    let other = Folder::with(&bound("Loop"));
    let refusal = other.refused(&["--routes", "robot.ron", "--state-dir", "robot.ron"]);
    assert_says(&refusal, &["keep the latch in robot.ron"]);
}

#[test]
fn a_release_that_was_sent_to_a_frozen_broker_is_refused() {
    let robot = Robot::start(&bound("Loop"));
    robot.latch("");
    robot.freeze();
    let publish = json!({"command": "pub", "port": "broker.release", "message": {}});
    let requests = [json!({"command": "release"}), publish].map(|request| robot.post(request));
    std::thread::sleep(Duration::from_millis(1100));
    robot.signal(Signal::CONT);
    for request in requests {
        assert_says(&answer(request), &["the release is refused"]);
    }
    assert!(robot.status().stop.latched);
}

#[test]
fn a_stop_that_follows_a_release_into_a_stalled_loop_wins() {
    let robot = Robot::start(&released(""));
    let publish = |port| robot.post(json!({"command": "pub", "port": port, "message": {}}));
    robot.latch("");
    robot.publish("mux.stop", json!({}));
    for _ in 0..6 {
        robot.publish("page.order", json!({"text": "sleep", "n": 400}));
        let releases = ["mux.release", "broker.release"].map(publish);
        std::thread::sleep(Duration::from_millis(200));
        let stops = ["mux.stop", "broker.stop"].map(publish);
        releases.into_iter().chain(stops).for_each(|request| _ = answer(request));
        assert!(robot.status().stop.latched);
    }
    robot.release();
    assert!(mux_is_latched(&robot));
}

#[test]
fn a_stop_that_was_with_a_frozen_mux_is_delivered_again() {
    let robot = Robot::start(&released("run: Process, hang_ms: 1000,"));
    signal(robot.status().plugins[0].pid, Signal::STOP);
    robot.publish("mux.stop", json!({}));
    robot.status_when("it is back", |status| status.plugins[0].restarts == 1);
    until("it is latched", || mux_is_latched(&robot).then_some(()));
}

#[test]
fn a_release_that_has_waited_for_a_mux_is_not_obeyed() {
    let folder = Folder::with(&released("run: Process, restart: (limit: 0),"));
    let robot = Robot::start_in(folder, &[]);
    robot.publish("mux.stop", json!({}));
    until("it is latched", || mux_is_latched(&robot).then_some(()));
    signal(robot.status().plugins[0].pid, Signal::KILL);
    robot.status_when("it has failed", |status| status.plugins[0].state == "failed");
    robot.publish("page.custom_in", json!({}));
    std::thread::sleep(Duration::from_millis(1100));
    robot.ok(&["restart", "mux"]);
    robot.status_when("it has the release", |status| status.routes[0].counts.delivered == 1);
    assert!(mux_is_latched(&robot));
}

#[test]
fn a_stop_gets_past_subscribers_and_silent_clients_and_a_removed_socket() {
    let robot = Robot::start(&bound("Loop"));
    let subscribe = || robot.post(json!({"command": "subscribe", "ports": ["motor.out"]}));
    let subscribers: Vec<_> = (0..70).map(|_| subscribe()).collect();
    let silent: Vec<_> = (0..20).map(|_| UnixStream::connect(robot.path("control.sock"))).collect();
    assert_says(&robot.refused(&["status"]), &["64 clients"]);
    assert_says(&robot.ok(&["stop"]), &["STOPPED"]);
    robot.ok(&["release"]);
    robot.ok(&["pub", "broker.stop", "{}"]);
    drop((subscribers, silent));
    for file in ["control.sock.latch", "control.sock"] {
        std::fs::remove_file(robot.path(file)).unwrap();
    }
    until("both files are back", || robot.path("control.sock.latch").exists().then_some(()));
    robot.ok(&["stop"]);
}

#[test]
fn a_call_ends_with_its_caller_and_frees_its_seat() {
    for run in PLACEMENTS {
        let robot = Robot::start(&bound(run));
        let (mut news, mut asked) = (robot.echo("motor.news"), robot.echo("motor.ask"));
        let call = json!({"command": "call", "port": "motor.ask", "message": {"n": 3_600_000}, "timeout_ms": 3_600_000});
        let callers: Vec<_> = (0..60).map(|_| (robot.post(call.clone()), asked.read())).collect();
        drop(callers);
        news.find("it has heard", |note| note["text"] == "abandoned");
        until("the seats are free", || {
            let mut clients: Vec<_> = (0..20).map(|_| robot.client()).collect();
            let request = robot_broker::control::Request::Status;
            clients
                .iter_mut()
                .all(|client| client.ask::<e2e::Status>(&request).is_ok())
                .then_some(())
        });
    }
}

#[test]
fn an_instance_that_was_down_hears_of_a_stop_that_is_already_released() {
    let mut robot = Simulation::start(&bound("Loop").replace("backoff_ms: 1", "backoff_ms: 100"));
    let wire = robot.tap("motor.out");
    robot.publish("motor.order", json!({"text": "panic"}));
    robot.publish("boss.in", json!({"text": "old"}));
    robot.publish("broker.stop", json!({}));
    robot.advance(10);
    robot.publish("broker.release", json!({}));
    robot.advance(100);
    let texts: Vec<_> = robot.take(&wire).iter().map(|note| note["text"].clone()).collect();
    assert_eq!(texts, ["halt"]);
}

#[test]
fn a_child_that_was_frozen_through_a_stop_and_its_release_hears_of_it_at_its_restart() {
    let robot = Robot::start(&bound("Process"));
    let (mut wire, child) = (robot.echo("motor.out"), robot.status().plugins[0].pid);
    signal(child, Signal::STOP);
    robot.latch("");
    robot.release();
    signal(child, Signal::KILL);
    assert_eq!(wire.read()["text"], "halt");
}

#[test]
fn check_lists_the_motion_inputs_and_points_at_a_bad_one() {
    let folder = Folder::with(&bound("Loop"));
    let check = ["check", "--routes", "robot.ron"];
    assert_says(&folder.ok(&check), &["motor.in", "halt", "motor.urgent", "Hold"]);
    for (old, new, words) in [
        ("motor.urgent", "motor.urgnt", "did you mean"),
        ("motor.urgent", "motor.out", "output"),
        ("motor.urgent", "motor.in", "twice"),
        ("Hold", "Halt", "Hold"),
        (r#""text":"#, r#""txt":"#, "txt"),
    ] {
        folder.write("robot.ron", bound("Loop").replace(old, new));
        assert_says(&folder.refused(&check), &["robot.ron:1", words]);
    }
}

#[test]
fn every_shipped_table_with_a_base_or_a_mux_uses_the_brokers_stop() {
    for file in std::fs::read_dir(e2e::repository().join("config")).unwrap() {
        let Ok(table) = std::fs::read_to_string(file.unwrap().path()) else { continue };
        assert!(
            !table.contains(r#"plugin: "mux""#) || table.contains("robot_stop: true"),
            "{table}"
        );
        assert!(
            !table.contains(r#"plugin: "base_driver""#) || table.contains("stop: {"),
            "{table}"
        );
    }
}
