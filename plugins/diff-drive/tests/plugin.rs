//! Commands and ticks, on a virtual clock.

use std::f64::consts::{FRAC_PI_2, TAU};
use std::time::Duration;

use plugin_diff_drive::{DiffDrive, Ticks, Wheels};
use robot_broker_plugin::Health;
use robot_broker_plugin::messages::geometry_msgs::{Twist, Vector3};
use robot_broker_plugin::messages::nav_msgs::Odometry;
use robot_broker_testing::TestHost;

fn start(more: &str) -> TestHost {
    TestHost::start::<DiffDrive>(&format!("(wheel_radius: 0.125, wheel_separation: 0.5, {more})"))
        .unwrap()
}

/// One whose ticks are millimetres.
fn with_encoders(more: &str) -> TestHost {
    start(&format!("ticks_per_turn: {}, {more}", 125.0 * TAU))
}

fn drive(host: &mut TestHost, x: f64, z: f64) -> [f64; 2] {
    let (linear, angular) = (Vector3 { x, y: 0.0, z: 0.0 }, Vector3 { x: 0.0, y: 0.0, z });
    host.send("cmd_vel", &Twist { linear: Some(linear), angular: Some(angular) });
    wheels(host)
}

fn wheels(host: &mut TestHost) -> [f64; 2] {
    let Wheels { left, right } = host.take("wheels").pop().unwrap();
    [left, right]
}

/// The position and the speed after these counts, which come 100 ms after the last.
fn count(host: &mut TestHost, left: i64, right: i64) -> [f64; 3] {
    host.advance(Duration::from_millis(100));
    host.send("ticks", &Ticks { left, right });
    let odometry: Odometry = host.take("odom").pop().unwrap();
    let at = odometry.pose.unwrap().pose.unwrap().position.unwrap();
    let speed = odometry.twist.unwrap().twist.unwrap().linear.unwrap().x;
    [at.x, at.y, speed].map(|number| (number * 1000.0).round() / 1000.0)
}

#[test]
fn wheel_speeds_are_scaled_inverted_and_limited() {
    assert_eq!(drive(&mut start(""), 0.5, 1.0), [2.0, 6.0]);
    assert_eq!(drive(&mut start(""), 9.0, 0.0), [8.0, 8.0]);
    assert_eq!(drive(&mut start("speed_scale: 10, invert_left: true"), 0.5, 1.0), [-20.0, 60.0]);
    assert_eq!(drive(&mut start("max_wheel_speed: 3"), 0.5, 1.0), [1.0, 3.0]);
}

#[test]
fn a_command_outlasts_a_swap_and_nothing_else() {
    let endings: [fn(&mut TestHost); 6] = [
        |host| host.advance(Duration::from_millis(500)),
        |host| host.restart().unwrap(),
        |host| host.set_peers("cmd_vel", 1, 1),
        |host| {
            host.send(
                "cmd_vel",
                &Twist { linear: Some(Vector3 { x: f64::NAN, y: 0.0, z: 0.0 }), angular: None },
            )
        },
        TestHost::latch,
        TestHost::stop,
    ];
    for end in endings {
        let mut host = start("");
        drive(&mut host, 0.5, 0.0);
        host.swap().unwrap();
        host.advance(Duration::from_millis(50));
        assert_eq!(wheels(&mut host), [4.0, 4.0]);
        end(&mut host);
        assert_eq!(wheels(&mut host), [0.0, 0.0]);
    }
}

#[test]
fn it_moves_only_while_ticks_arrive() {
    let mut host = with_encoders("timeout_ms: 9000");
    assert_eq!(drive(&mut host, 0.5, 0.0), [0.0, 0.0]);
    count(&mut host, 0, 0);
    assert_eq!((drive(&mut host, 0.5, 0.0), host.health()), ([4.0, 4.0], Health::Ok));
    host.advance(Duration::from_millis(500));
    assert_eq!(wheels(&mut host), [0.0, 0.0]);
    assert!(matches!(host.health(), Health::Unhealthy(_)));
}

#[test]
fn odometry_follows_an_arc() {
    let mut host = with_encoders("max_linear: 10");
    count(&mut host, 0, 0);
    let [left, right] = [750.0, 1250.0].map(|radius| (radius * FRAC_PI_2).round() as i64);
    let [x, y, _] = count(&mut host, left, right);
    assert!((x - 1.0).hypot(y - 1.0) < 0.003, "{x} {y}");
}

#[test]
fn odometry_goes_on_through_wraps_resets_and_restarts() {
    let mut host = with_encoders("counter_bits: 16");
    assert_eq!(count(&mut host, 32_700, 65_500), [0.0; 3]);
    assert_eq!(count(&mut host, -32_736, 64), [0.1, 0.0, 1.0]);
    assert_eq!(count(&mut host, 0, 0), [0.1, 0.0, 0.0]);
    host.restart().unwrap();
    assert_eq!(count(&mut host, 50, 50), [0.15, 0.0, 0.5]);
    // A step this small is taken for a reset only after a silence.
    host.advance(Duration::from_secs(1));
    assert_eq!(count(&mut host, 0, 0), [0.15, 0.0, 0.0]);
    assert_eq!(host.counter("resets"), 2);
}

#[test]
fn bad_settings_are_refused() {
    assert_eq!(TestHost::builder::<DiffDrive>("(counter_bits: 65)").problems().len(), 3);
}
