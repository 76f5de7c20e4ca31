//! The driver between a scripted gripper and its commands.

use std::time::Duration;

use plugin_gripper_driver::GripperDriver;
use robot_broker_can::can::Package;
use robot_broker_moma::{GripperCommand, GripperState, GripperStatus};
use robot_broker_plugin::Health;
use robot_broker_plugin::messages::{prost::Message, sensor_msgs::JointState};
use robot_broker_testing::TestHost;

const CLOSE: GripperCommand = GripperCommand { position: 0.0, max_effort: 20.0 };

fn report(host: &mut TestHost, state: GripperState) {
    host.send(
        "can_rx",
        &Package { message_type: 4, content: state.encode_to_vec(), max_age_ms: 0 },
    );
}

fn sent(host: &mut TestHost) -> Vec<GripperCommand> {
    let decode = |package: Package| GripperCommand::decode(&*package.content).unwrap();
    host.take("can_tx").into_iter().map(decode).collect()
}

fn carrying() -> TestHost {
    let mut host = TestHost::start::<GripperDriver>("()").unwrap();
    host.send("command", &GripperCommand::default());
    assert_eq!(sent(&mut host), [CLOSE]);
    let closing = GripperState { position: 0.05, target: Some(CLOSE), ..GripperState::default() };
    report(&mut host, closing);
    report(&mut host, GripperState { position: 0.03125, effort: 20.0, stalled: true, ..closing });
    host
}

#[test]
fn a_stall_is_reported() {
    let mut host = carrying();
    let joint = host.take::<JointState>("hand_state").pop().unwrap();
    assert_eq!(
        (joint.name, joint.position, joint.effort),
        (vec!["gripper".into()], vec![0.03125], vec![20.0])
    );
    assert_eq!(host.take("status").pop(), Some(GripperStatus { stalled: true, reached: false }));
    assert_eq!(host.counter("stalls"), 1);
}

#[test]
fn nothing_but_a_command_changes_the_grip() {
    let mut host = carrying();
    host.advance(Duration::from_secs(60));
    assert!(matches!(host.health(), Health::Unhealthy(why) if why.contains("gripper is silent")));
    for (position, max_effort) in [(f32::NAN, 1.0), (0.08, f32::INFINITY), (0.08, -1.0)] {
        host.send("command", &GripperCommand { position, max_effort });
    }
    host.swap().unwrap();
    host.restart().unwrap();
    host.stop();
    assert_eq!((sent(&mut host), host.counter("refused")), (vec![], 3));
}

#[test]
fn the_grip_is_restored_after_a_reboot_even_by_a_restarted_driver() {
    let mut host = carrying();
    host.restart().unwrap();
    report(&mut host, GripperState { boot_id: 1, position: 0.03125, ..GripperState::default() });
    assert_eq!((sent(&mut host), host.counter("regrips")), (vec![CLOSE], 1));
}

#[test]
fn a_command_is_clamped_and_repeated_for_a_while_but_never_sent_late() {
    let mut host = carrying();
    host.send("command", &GripperCommand { position: 1.0, max_effort: 99.0 });
    host.advance(Duration::from_secs(5));
    assert_eq!(sent(&mut host), [GripperCommand { position: 0.08, max_effort: 40.0 }; 5]);
    assert_eq!((host.counter("clamped"), host.counter("unconfirmed")), (1, 1));
}

#[test]
fn the_limits_must_leave_a_range() {
    let problems = TestHost::builder::<GripperDriver>("(min_position: 0.1)").problems();
    assert!(problems[0].message.contains("above `min_position`"));
}

#[test]
fn the_stop_leaves_a_grip_alone_and_gives_up_a_command_that_is_not_confirmed() {
    let mut host = carrying();
    host.send("command", &GripperCommand { position: 0.08, max_effort: 20.0 });
    assert_eq!(sent(&mut host).len(), 1);
    host.latch();
    let holding = GripperState {
        position: 0.03125,
        stalled: true,
        target: Some(CLOSE),
        ..GripperState::default()
    };
    report(&mut host, holding);
    host.advance(Duration::from_millis(300));
    report(&mut host, GripperState { boot_id: 1, target: None, ..holding });
    host.advance(Duration::from_millis(300));
    host.release();
    host.advance(Duration::from_millis(300));
    assert_eq!(sent(&mut host), []);
}

#[test]
fn the_stop_keeps_moving_fingers_where_they_are() {
    let mut host = TestHost::start::<GripperDriver>("()").unwrap();
    let closing = GripperState {
        position: 0.0625,
        velocity: -0.1,
        target: Some(CLOSE),
        ..GripperState::default()
    };
    report(&mut host, closing);
    host.latch();
    assert_eq!(sent(&mut host), []);
    report(&mut host, GripperState { position: 0.05, ..closing });
    let here = GripperCommand { position: 0.05, ..CLOSE };
    report(
        &mut host,
        GripperState { position: 0.048, velocity: 0.1, target: Some(here), ..closing },
    );
    host.advance(Duration::from_millis(300));
    assert_eq!((sent(&mut host), host.counter("halts")), (vec![here], 1));
}
