//! The mux on a virtual clock.

use std::time::Duration;

use plugin_mux::{Mux, Status};
use robot_broker_plugin::messages::geometry_msgs::{Twist, Vector3};
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::messages::std_msgs::{Bool, Empty};
use robot_broker_plugin::{Health, MessageType};
use robot_broker_testing::TestHost;

const SOURCES: &str =
    r#"sources: {"phone": (priority: 20), "skills": (priority: 10, timeout_ms: 5000)}"#;

fn config(more: &str) -> String {
    format!("({SOURCES}, {more})")
}

fn wait(host: &mut TestHost, milliseconds: u64) {
    host.advance(Duration::from_millis(milliseconds));
}

fn twist(x: f64) -> Twist {
    Twist { linear: Some(Vector3 { x, y: 0.0, z: 0.0 }), angular: None }
}

/// What was sent since the last look, in mm/s.
fn speeds(host: &mut TestHost) -> Vec<i32> {
    let speed = |twist: Twist| (twist.linear.unwrap().x * 1000.0).round() as i32;
    host.take("cmd_vel").into_iter().map(speed).collect()
}

fn is_held_at_zero(host: &mut TestHost) -> bool {
    host.send("phone", &twist(0.1));
    wait(host, 100);
    let speeds = speeds(host);
    !speeds.is_empty() && speeds.iter().all(|speed| *speed == 0)
}

/// The phone has brought the robot up to 0.1 m/s, and has just repeated its command.
fn driving(more: &str) -> TestHost {
    let mut host = TestHost::start::<Mux>(&config(more)).unwrap();
    wait(&mut host, 100);
    host.send("phone", &twist(0.1));
    wait(&mut host, 100);
    host.send("phone", &twist(0.1));
    assert_eq!(speeds(&mut host), [20, 40, 60, 80, 100, 100, 100]);
    host
}

#[test]
fn a_flood_of_commands_does_not_beat_the_limits() {
    let mut host = driving("max_linear: 0.25");
    for _ in 0..100 {
        wait(&mut host, 1);
        (0..5).for_each(|_| host.send("phone", &twist(1e300)));
    }
    assert_eq!(speeds(&mut host).pop(), Some(200));
    wait(&mut host, 300);
    assert_eq!(speeds(&mut host).pop(), Some(250));
}

#[test]
fn a_quiet_source_gets_one_zero_and_then_silence() {
    let mut host = driving("");
    wait(&mut host, 449);
    assert!(speeds(&mut host).iter().all(|speed| *speed == 100));
    wait(&mut host, 1);
    assert_eq!(speeds(&mut host), [0]);
    wait(&mut host, 5000);
    assert_eq!(host.published("cmd_vel"), 0);
}

#[test]
fn every_way_of_losing_the_source_sends_zero_unsmoothed() {
    let losses: [fn(&mut TestHost); 8] = [
        |host| host.send("phone_connected", &Bool { data: false }),
        |host| host.set_peers("phone", 1, 1),
        |host| host.set_peers("phone_connected", 1, 1),
        |host| host.send("phone", &twist(f64::NAN)),
        |host| host.send("stop", &Empty {}),
        |host| host.reload(r#"(sources: {"other": (priority: 1)})"#).unwrap(),
        |host| host.restart().unwrap(),
        TestHost::stop,
    ];
    for (index, lose) in losses.into_iter().enumerate() {
        let mut host = driving("");
        lose(&mut host);
        assert_eq!(speeds(&mut host), [0], "case {index}");
    }
}

#[test]
fn a_command_that_trails_a_disconnect_is_ignored() {
    let mut host = driving("");
    host.send("phone_connected", &Bool { data: false });
    assert!(is_held_at_zero(&mut host));
    host.send("phone_connected", &Bool { data: true });
    assert!(!is_held_at_zero(&mut host));
}

#[test]
fn the_last_message_of_a_failed_instance_undoes_nothing() {
    let mut host = driving(r#"locks: {"bumper": ()}"#);
    host.queue("phone", &MessageType::of::<Twist>(), None, &twist(0.1).encode_to_vec());
    host.set_peers("phone", 1, 1);
    wait(&mut host, 100);
    assert_eq!((speeds(&mut host), host.counter("stale")), (vec![0], 1));

    let mut host = driving(r#"locks: {"bumper": ()}"#);
    host.queue("bumper", &MessageType::of::<Bool>(), None, &[]);
    host.set_peers("bumper", 1, 1);
    assert!(is_held_at_zero(&mut host));
    host.set_peers("bumper", 1, 0);
    host.send("bumper", &Bool { data: false });
    assert!(!is_held_at_zero(&mut host));
}

#[test]
fn a_source_is_ignored_while_nothing_could_tell_of_its_disconnect() {
    let mut host = driving("");
    host.set_peers("phone_connected", 1, 1);
    wait(&mut host, 1);
    assert!(is_held_at_zero(&mut host));
    host.set_peers("phone_connected", 1, 0);
    assert!(!is_held_at_zero(&mut host));
}

#[test]
fn a_lower_source_waits_and_then_starts_from_rest() {
    let mut host = driving("");
    host.send("skills", &twist(-0.04));
    wait(&mut host, 440);
    assert_eq!(speeds(&mut host), [100; 22]);
    wait(&mut host, 70);
    assert_eq!(speeds(&mut host), [0, -20, -40, -40]);
    let names: Vec<String> =
        host.take::<Status>("status").into_iter().map(|status| status.active).collect();
    assert_eq!(names, ["", "phone", "", "skills"]);
}

#[test]
fn a_swap_does_not_change_the_speed() {
    let mut host = driving("");
    host.swap().unwrap();
    wait(&mut host, 40);
    assert_eq!(speeds(&mut host), [100, 100]);
}

#[test]
fn a_stop_overtakes_waiting_commands_and_an_older_release() {
    let mut host = driving("");
    for _ in 0..100 {
        host.queue("phone", &MessageType::of::<Twist>(), None, &twist(0.1).encode_to_vec());
    }
    host.queue("release", &MessageType::of::<Empty>(), None, &[]);
    host.send("stop", &Empty {});
    assert_eq!((speeds(&mut host), host.counter("blocked")), (vec![0], 100));
    assert!(is_held_at_zero(&mut host));
}

#[test]
fn a_stop_outlasts_a_swap_a_reload_and_a_crash() {
    let changes: [fn(&mut TestHost); 3] = [
        |host| host.swap().unwrap(),
        |host| host.reload(&config("period_ms: 10")).unwrap(),
        |host| host.restart().unwrap(),
    ];
    for change in changes {
        let mut host = driving("");
        host.send("stop", &Empty {});
        change(&mut host);
        assert!(is_held_at_zero(&mut host));
        assert!(matches!(host.health(), Health::Warning(why) if why.contains("latched")));
        host.send("release", &Empty {});
        change(&mut host);
        assert!(!is_held_at_zero(&mut host));
    }
}

#[test]
fn an_unreadable_checkpoint_starts_it_latched() {
    for (version, bytes) in [(1, &b"rubbish"[..]), (1, b""), (99, b"\xa0")] {
        let mut host =
            TestHost::builder::<Mux>(&config("")).checkpoint(version, bytes).start().unwrap();
        assert!(is_held_at_zero(&mut host));
        host.restart().unwrap();
        assert!(is_held_at_zero(&mut host));
    }
}

#[test]
fn a_release_replays_nothing() {
    let mut host = driving("");
    host.send("skills", &twist(0.5));
    host.send("stop", &Empty {});
    wait(&mut host, 1);
    host.send("skills", &twist(0.5));
    host.send("release", &Empty {});
    wait(&mut host, 1000);
    assert_eq!((speeds(&mut host), host.health()), (vec![0], Health::Ok));
    assert_eq!(host.take::<Bool>("stopped"), [false, true, false].map(|data| Bool { data }));
}

#[test]
fn a_zero_that_found_the_route_full_is_sent_when_there_is_room() {
    let mut host = driving("");
    host.set_room("cmd_vel", 0);
    wait(&mut host, 1000);
    host.set_room("cmd_vel", 10);
    assert_eq!(speeds(&mut host), [0]);
}

#[test]
fn a_lock_blocks_up_to_its_priority_and_outlasts_a_crash() {
    let mut host = driving(r#"locks: {"manual": (priority: 10), "bumper": ()}"#);
    host.send("manual", &Bool { data: true });
    host.send("skills", &twist(0.5));
    wait(&mut host, 20);
    assert_eq!((speeds(&mut host), host.counter("blocked")), (vec![100], 1));
    host.send("bumper", &Bool { data: true });
    assert_eq!(speeds(&mut host), [0]);
    host.restart().unwrap();
    assert!(is_held_at_zero(&mut host));
    host.send("bumper", &Bool { data: false });
    assert!(!is_held_at_zero(&mut host));
}

#[test]
fn a_lock_with_a_timeout_must_keep_saying_false() {
    let mut host =
        TestHost::start::<Mux>(&config(r#"locks: {"deadman": (timeout_ms: 50)}"#)).unwrap();
    host.send("phone", &twist(0.1));
    wait(&mut host, 100);
    host.send("deadman", &Bool { data: false });
    host.send("phone", &twist(0.1));
    wait(&mut host, 100);
    assert_eq!(speeds(&mut host), [20, 40, 60, 0]);
}

#[test]
fn equal_priorities_are_refused() {
    let config = r#"(sources: {"a": (priority: 1), "b": (priority: 1)})"#;
    assert!(TestHost::builder::<Mux>(config).problems()[0].message.contains("same priority"));
}

const HELD_STICK: &str =
    r#"(robot_stop: true, sources: {"phone": (priority: 20, centre_first: true)})"#;

#[test]
fn a_stick_that_is_held_through_a_release_drives_only_after_a_zero() {
    let mut host = TestHost::start::<Mux>(HELD_STICK).unwrap();
    let drives = |host: &mut TestHost| {
        host.send("phone", &twist(0.1));
        wait(host, 100);
        speeds(host).iter().any(|speed| *speed != 0)
    };
    assert!(drives(&mut host));
    host.send("stop", &Empty {});
    host.send("phone", &twist(0.0));
    assert!(is_held_at_zero(&mut host));
    host.release();
    assert!(!drives(&mut host));
    host.swap().unwrap();
    assert!(!drives(&mut host));
    host.restart().unwrap();
    assert!(!drives(&mut host));
    assert_eq!(host.counter("not_centred"), 3);
    host.send("phone", &twist(0.0));
    host.restart().unwrap();
    assert!(drives(&mut host));
}

#[test]
fn the_brokers_stop_holds_a_mux_that_has_its_own() {
    let mut host = driving("");
    host.latch();
    wait(&mut host, 1);
    host.send("release", &Empty {});
    assert!(is_held_at_zero(&mut host));
    host.release();
    assert!(!is_held_at_zero(&mut host));
}

#[test]
fn a_release_that_has_waited_for_over_a_second_is_ignored() {
    let mut host = driving("");
    host.send("stop", &Empty {});
    wait(&mut host, 10);
    host.queue("release", &MessageType::of::<Empty>(), None, &[]);
    host.stall(Duration::from_millis(1001));
    assert!(is_held_at_zero(&mut host));
}

#[test]
fn a_latch_of_its_own_becomes_the_brokers_with_robot_stop() {
    let mut host = driving("");
    host.send("stop", &Empty {});
    host.reload(&config("robot_stop: true")).unwrap();
    assert!(is_held_at_zero(&mut host) && host.latch_reason().is_some());
    host.release();
    assert!(!is_held_at_zero(&mut host));
}
