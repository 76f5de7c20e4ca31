//! A phone drives the simulated robot of `config/robot.ron`, and the robot stops when it should.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use e2e::{Folder, Robot, Simulation, Tap, Value, assert_says, json, library};
use robot_broker_testing::hex;

/// Captured from the app. Its first values are `drive` straight up, and `grip` halfway.
const FORWARD: &str =
    "01 0020 07000000 00000000 0000803f 00000000 0000803f 000000bf 000000bf 000000bf";
/// `drive` to the right, and `grip` at its top.
const RIGHT_AND_CLOSE: &str = "01 0010 03000000 0000803f 00000000 0000803f";
const CHAIN: [(&str, &str); 7] = [
    ("android", "android_tcp"),
    ("joystick", "transform"),
    ("mux", "mux"),
    ("base", "base_driver"),
    ("gripper", "gripper_driver"),
    ("can", "can_distributor"),
    ("moma_sim", "moma_sim"),
];

fn quick_start() -> Folder {
    Folder::example("robot.ron", &[("127.0.0.1:1717", "127.0.0.1:0")])
}

struct Drive {
    robot: Simulation,
    truth: Tap,
    latest: Value,
}

impl Drive {
    fn new() -> Self {
        let mut robot = Simulation::start_in(quick_start());
        Self { truth: robot.tap("moma_sim.truth"), robot, latest: Value::Null }
    }

    /// At full speed, just after a command.
    fn under_way() -> (Self, TcpStream) {
        let mut drive = Self::new();
        let phone = drive.connect();
        drive.hold(&phone, FORWARD, 4);
        drive.command(&phone, FORWARD);
        assert_eq!(drive.truth("linear"), 0.5);
        (drive, phone)
    }

    /// Opens as the app does.
    fn connect(&mut self) -> TcpStream {
        let mut phone = TcpStream::connect(self.robot.listener("android")).unwrap();
        phone.write_all(&hex("02 0000")).unwrap();
        phone.set_nonblocking(true).unwrap();
        phone.set_nodelay(true).unwrap();
        let mut answer = [0; 1000];
        self.robot.until("the inputs come", |_| phone.read(&mut answer).ok());
        assert_eq!((answer[0], answer[3]), (3, 2));
        phone
    }

    fn counter(&self, instance: &str, name: &str) -> u64 {
        counter(&self.robot, instance, name)
    }

    fn command(&mut self, mut phone: &TcpStream, frame: &str) {
        let before = self.counter("android", "commands");
        phone.write_all(&hex(frame)).unwrap();
        self.robot.until("the command is read", |robot| {
            (counter(robot, "android", "commands") > before).then_some(())
        });
    }

    /// Repeats a command at the app's pace.
    fn hold(&mut self, phone: &TcpStream, frame: &str, times: u32) {
        for _ in 0..times {
            self.command(phone, frame);
            self.robot.advance(200);
        }
    }

    /// What the simulated firmware is doing now.
    fn truth(&mut self, key: &str) -> f64 {
        if let Some(latest) = self.robot.take(&self.truth).pop() {
            self.latest = latest;
        }
        number(&self.latest[key])
    }
}

fn counter(robot: &Simulation, instance: &str, name: &str) -> u64 {
    robot.status().plugin(instance).unwrap().counters.get(name).copied().unwrap_or(0)
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

fn distance(odometry: &Value) -> f64 {
    number(&odometry["pose"]["pose"]["position"]["x"])
}

#[test]
fn it_stands_still_until_up_drives_forward_and_right_turns_right() {
    let mut drive = Drive::new();
    drive.robot.advance(2000);
    assert_eq!(["x", "theta"].map(|key| drive.truth(key)), [0.0, 0.0]);
    assert!(drive.robot.status().plugins.iter().all(|plugin| plugin.state == "running"));
    let phone = drive.connect();
    drive.hold(&phone, FORWARD, 5);
    assert!(drive.truth("x") > 0.3 && drive.truth("theta") == 0.0);
    drive.hold(&phone, RIGHT_AND_CLOSE, 5);
    assert_eq!(
        ["linear", "angular", "grip_position"].map(|key| drive.truth(key)),
        [0.0, -1.0, 0.0]
    );
}

#[test]
fn a_phone_that_comes_or_goes_leaves_the_hand_alone() {
    const FORWARD_AND_OPEN: &str = "01 0010 03000000 00000000 0000803f 000080bf";
    let (mut drive, lost) = Drive::under_way();
    drive.hold(&lost, FORWARD_AND_OPEN, 5);
    assert!(drive.truth("grip_position") > 0.079);
    drive.robot.publish("gripper.command", json!({"position": 0.0}));
    drive.robot.advance(4000);
    assert_eq!((drive.truth("grip_position"), drive.counter("android", "idle_drops")), (0.0, 1));
    let phone = drive.connect();
    drive.hold(&phone, FORWARD_AND_OPEN, 5);
    assert_eq!(["linear", "grip_position"].map(|key| drive.truth(key)), [0.5, 0.0]);
    drive.hold(&phone, FORWARD, 5);
    assert!((drive.truth("grip_position") - 0.04).abs() < 1e-6);
    assert_eq!(drive.counter("joystick", "failed"), 0);
}

#[test]
fn a_phone_is_obeyed_after_a_replay_has_said_that_it_left() {
    let (mut drive, phone) = Drive::under_way();
    drive.robot.publish("mux.phone_connected", json!({"data": false}));
    drive.robot.advance(20);
    assert_eq!(drive.truth("linear"), 0.0);
    drive.hold(&phone, "01 0010 03000000 00000000 00000000 00000000", 6);
    drive.hold(&phone, FORWARD, 4);
    assert_eq!(drive.truth("linear"), 0.5);
}

#[test]
fn a_close_or_a_reset_reaches_the_firmware_as_zero_with_the_clock_standing() {
    for reset in [false, true] {
        let (mut drive, mut phone) = Drive::under_way();
        // A last command that is still on its way must not undo the stop.
        phone.write_all(&hex(FORWARD).repeat(2)[..50]).unwrap();
        rustix::net::sockopt::set_socket_linger(&phone, reset.then_some(Duration::ZERO)).unwrap();
        drop(phone);
        drive.robot.until("the phone is gone", |robot| {
            (counter(robot, "android", "cut_frames") == 1).then_some(())
        });
        assert_eq!(drive.truth("linear"), 0.0);
        drive.robot.advance(20);
        let place = drive.truth("x");
        drive.robot.advance(2000);
        assert_eq!((drive.truth("x"), drive.counter("android", "resets")), (place, reset.into()));
    }
}

#[test]
fn silence_reaches_the_firmware_as_zero_within_500_ms_and_the_phone_can_return() {
    let (mut drive, _lost) = Drive::under_way();
    drive.robot.advance(449);
    assert_eq!(drive.truth("linear"), 0.5);
    drive.robot.advance(1);
    assert_eq!((drive.truth("linear"), drive.counter("moma_sim", "watchdog_stops")), (0.0, 0));
    drive.robot.advance(1550);
    let phone = drive.connect();
    drive.hold(&phone, FORWARD, 4);
    assert_eq!(drive.truth("linear"), 0.5);
}

#[test]
fn every_plugin_on_the_path_is_swapped_while_driving() {
    let (mut drive, phone) = Drive::under_way();
    let odometry = drive.robot.tap("base.odom");
    for (instance, plugin) in CHAIN {
        // Bytes after its end make it another build, which is really loaded anew.
        let build = [std::fs::read(library(plugin)).unwrap(), b"next".into()].concat();
        let file = drive.robot.folder.write(&format!("{plugin}.so"), build);
        drive.command(&phone, FORWARD);
        drive.robot.advance(93);
        drive.robot.swap(instance, file).unwrap();
        drive.robot.advance(107);
        assert_eq!(drive.robot.status().plugin(instance).unwrap().swaps, 1);
    }
    let truths = drive.robot.take(&drive.truth);
    assert!(truths.len() == 70 && truths.iter().all(|truth| truth["linear"] == 0.5), "{truths:?}");
    let track: Vec<f64> = drive.robot.take(&odometry).iter().map(distance).collect();
    assert!(
        track.len() == 70 && track.windows(2).all(|pair| (pair[1] - pair[0] - 0.01).abs() < 1e-9),
        "{track:?}"
    );
    assert_eq!(
        [
            drive.counter("android", "connections"),
            drive.counter("can", "lost"),
            drive.counter("moma_sim", "lost")
        ],
        [1, 0, 0]
    );
}

#[test]
fn the_emergency_stop_holds_against_the_phone_through_every_change() {
    let (mut drive, phone) = Drive::under_way();
    drive.robot.publish("mux.stop", json!({}));
    assert_eq!(drive.truth("linear"), 0.0);
    drive.robot.swap("mux", library("mux")).unwrap();
    drive.robot.folder.edit("linear_acceleration: 1.0", "linear_acceleration: 2.0");
    drive.robot.reload().unwrap();
    drive.robot.restart("mux").unwrap();
    drive.hold(&phone, FORWARD, 3);
    drive.robot.publish("mux.release", json!({}));
    drive.hold(&phone, FORWARD, 5);
    assert!(drive.robot.take(&drive.truth).iter().all(|truth| truth["linear"] == 0.0));
    drive.hold(&phone, "01 0010 03000000 00000000 00000000 00000000", 1);
    drive.hold(&phone, FORWARD, 2);
    assert_eq!(drive.truth("linear"), 0.5);
}

#[test]
fn a_shutdown_sends_zero() {
    let (mut drive, _phone) = Drive::under_way();
    let frames = drive.robot.tap("can.base_tx");
    drive.robot.broker.end_instances().unwrap();
    assert_eq!(drive.robot.take(&frames).pop().unwrap()["content"], "");
    assert_eq!(drive.truth("linear"), 0.0);
}

#[test]
fn odometry_does_not_jump_on_a_bad_bus_or_at_a_reboot_and_the_grip_holds() {
    let (mut drive, phone) = Drive::under_way();
    let odometry = drive.robot.tap("base.odom");
    let faults =
        json!({"loss": 0.02, "corruption": 0.02, "doubling": 0.02, "object_width": 0.03125});
    drive.robot.publish("moma_sim.faults", faults);
    drive.hold(&phone, "01 0010 03000000 00000000 0000803f 0000803f", 25);
    drive.robot.publish("moma_sim.faults", json!({"reboot": true, "object_width": 0.03125}));
    drive.robot.advance(200);
    let track: Vec<f64> = drive.robot.take(&odometry).iter().map(distance).collect();
    assert!(track.windows(2).all(|pair| (-1e-9..0.1).contains(&(pair[1] - pair[0]))), "{track:?}");
    assert!((track[track.len() - 1] - drive.truth("x")).abs() < 0.1);
    assert!(drive.counter("can", "lost") > 0 && drive.counter("can", "bad_crc") > 0);
    assert_eq!((drive.counter("base", "reboots"), drive.truth("grip_effort")), (1, 20.0));
}

#[test]
fn a_silent_base_is_unhealthy_and_stopped() {
    let (mut drive, phone) = Drive::under_way();
    drive.robot.publish("moma_sim.faults", json!({"silent": true}));
    drive.hold(&phone, FORWARD, 3);
    assert_eq!(drive.truth("linear"), 0.0);
    let status = drive.robot.status();
    let base = status.plugin("base").unwrap();
    assert_says(&format!("{} {}", base.state, base.health), &["unhealthy", "silent"]);
}

#[test]
fn pub_moves_the_base_and_echo_shows_it() {
    let robot = Robot::start_in(quick_start(), &[]);
    e2e::until("the base has moved", || {
        robot.ok(&["pub", "base.cmd_vel", r#"{"linear": {"x": 0.2}}"#]);
        let odometry = robot.ok(&["echo", "base.odom", "-n", "1"]).parse().unwrap();
        (distance(&odometry) > 0.05).then_some(())
    });
}

#[test]
fn a_latched_stop_outlives_a_killed_process() {
    let folder = quick_start();
    folder.edit(r#"plugin: "mux","#, r#"plugin: "mux", run: Process,"#);
    let robot = Robot::start_in(folder, &[]);
    let mut status = robot.echo("mux.status");
    robot.publish("mux.stop", json!({}));
    status.find("it is latched", |status| status["stopped"] == true);
    let child = robot.status().plugin("mux").unwrap().pid.unwrap();
    let child = rustix::process::Pid::from_raw(child as i32).unwrap();
    rustix::process::kill_process(child, rustix::process::Signal::KILL).unwrap();
    assert_eq!(status.read()["stopped"], true);
    assert_eq!(robot.status().plugin("mux").unwrap().restarts, 1);
}

#[test]
fn a_users_own_proto_gets_a_typed_port_on_the_bus() {
    let folder = Folder::with(
        r#"Robot(schemas: ["lift.proto"], plugins: {
            "can": (plugin: "can_distributor", config: (bus: Routed, devices: {"lift": (tx_id: 1, rx_id: 2,
                send: {"goal": (message_type: 5, message: "lift.Goal")})})),
            "far": (plugin: "can_distributor", config: (bus: Routed, devices: {"pc": (tx_id: 2, rx_id: 1,
                receive: {"goal": (message_type: 5, message: "lift.Goal")})})),
        }, routes: [(from: "can.bus_tx", to: "far.bus_rx")])"#,
    );
    folder.write(
        "lift.proto",
        r#"syntax = "proto3"; package lift; message Goal { uint32 height_mm = 1; }"#,
    );
    let mut robot = Simulation::start_in(folder);
    let goals = robot.tap("far.pc_goal");
    robot.publish("can.lift_goal", json!({"height_mm": 150}));
    assert_eq!(robot.take(&goals), [json!({"height_mm": 150})]);
}

#[test]
fn check_points_at_a_misspelt_field_in_an_expression() {
    let folder = quick_start();
    folder.edit(r#""angular.z":"#, r#""anglar.z":"#);
    assert_says(
        &folder.refused(&["check", "--routes", "robot.ron"]),
        &["robot.ron:", "anglar.z", "did you mean `angular`?"],
    );
}
