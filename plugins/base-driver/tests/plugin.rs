//! The driver between a scripted base and its commands.

use std::f32::consts::FRAC_PI_2;
use std::time::Duration;

use plugin_base_driver::BaseDriver;
use robot_broker_can::can::Package;
use robot_broker_moma::{BaseState, BaseVelocity};
use robot_broker_plugin::messages::geometry_msgs::{Twist, Vector3};
use robot_broker_plugin::messages::nav_msgs::Odometry;
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::{Health, MessageType};
use robot_broker_testing::TestHost;

const PATIENT: &str = "(silence_ms: 60000)";

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn twist(x: f64, z: f64) -> Twist {
    Twist {
        linear: Some(Vector3 { x, y: 0.0, z: 0.0 }),
        angular: Some(Vector3 { x: 0.0, y: 0.0, z }),
    }
}

fn report(host: &mut TestHost, state: BaseState) {
    host.send(
        "can_rx",
        &Package { message_type: 2, content: state.encode_to_vec(), max_age_ms: 0 },
    );
}

fn commands(host: &mut TestHost) -> Vec<BaseVelocity> {
    let decode = |package: Package| {
        assert_eq!((package.message_type, package.max_age_ms), (1, 200));
        BaseVelocity::decode(&*package.content).unwrap()
    };
    host.take("can_tx").into_iter().map(decode).collect()
}

fn speeds(host: &mut TestHost) -> Vec<f32> {
    commands(host).iter().map(|command| command.linear).collect()
}

fn driving(config: &str) -> TestHost {
    let mut host = TestHost::start::<BaseDriver>(config).unwrap();
    report(&mut host, BaseState { uptime_ms: 7000, ..BaseState::default() });
    host.send("cmd_vel", &twist(0.5, 0.0));
    assert_eq!(speeds(&mut host), [0.0, 0.5]);
    host
}

#[test]
fn commands_are_clamped_and_carry_their_expiry() {
    let mut host = driving(PATIENT);
    host.advance(ms(30));
    host.send("cmd_vel", &twist(1e300, -9.0));
    assert_eq!(
        commands(&mut host),
        [BaseVelocity { linear: 1.0, angular: -2.0, expires_ms: 7230 }]
    );
    assert_eq!(host.counter("clamped"), 1);
}

#[test]
fn a_command_that_is_not_finite_stops_the_base() {
    let sideways = Twist { linear: Some(Vector3 { x: 0.5, y: f64::NAN, z: 0.0 }), angular: None };
    for bad in [twist(f64::NAN, 0.0), twist(0.5, f64::INFINITY), sideways] {
        let mut host = driving(PATIENT);
        host.send("cmd_vel", &bad);
        assert_eq!((speeds(&mut host), host.counter("refused")), (vec![0.0], 1));
    }
}

#[test]
fn zero_follows_500_ms_after_the_last_command_even_across_a_swap() {
    let mut host = driving(PATIENT);
    host.advance(ms(220));
    host.swap().unwrap();
    host.advance(ms(279));
    assert_eq!(speeds(&mut host), [0.5; 9]);
    host.advance(ms(1));
    let last = speeds(&mut host);
    assert!(!last.is_empty() && last.iter().all(|speed| *speed == 0.0));
    assert_eq!(host.counter("timeouts"), 1);
}

#[test]
fn zero_follows_a_shutdown_a_restart_and_a_failed_sender() {
    let ends: [fn(&mut TestHost); 3] =
        [TestHost::stop, |host| host.restart().unwrap(), |host| host.set_peers("cmd_vel", 1, 1)];
    for end in ends {
        let mut host = driving(PATIENT);
        end(&mut host);
        assert_eq!(speeds(&mut host), [0.0]);
    }
}

#[test]
fn the_last_command_of_a_failed_sender_is_not_obeyed() {
    let mut host = driving(PATIENT);
    host.queue("cmd_vel", &MessageType::of::<Twist>(), None, &twist(0.5, 0.0).encode_to_vec());
    host.set_peers("cmd_vel", 2, 1);
    assert_eq!((speeds(&mut host), host.counter("stale")), (vec![0.0], 1));
    host.advance(ms(1));
    host.send("cmd_vel", &twist(0.25, 0.0));
    assert_eq!(speeds(&mut host), [0.25]);
}

#[test]
fn a_malformed_command_stops_the_base() {
    let mut host = driving(PATIENT);
    host.queue("cmd_vel", &MessageType::of::<Twist>(), None, &[0xff]);
    host.settle();
    assert_eq!((speeds(&mut host), host.counter("malformed")), (vec![0.0], 1));
}

#[test]
fn a_reload_applies_new_limits_to_the_command_in_force() {
    let mut host = driving(PATIENT);
    host.reload("(max_linear: 0.25)").unwrap();
    host.advance(ms(50));
    assert_eq!(speeds(&mut host), [0.25]);
}

#[test]
fn a_silent_base_is_unhealthy_and_is_not_driven() {
    let mut host = driving("(timeout_ms: 5000)");
    host.advance(ms(500));
    host.swap().unwrap();
    assert!(matches!(host.health(), Health::Unhealthy(why) if why.contains("base is silent")));
    host.send("cmd_vel", &twist(0.5, 0.0));
    assert_eq!((speeds(&mut host).pop(), host.counter("no_feedback")), (Some(0.0), 1));
    report(&mut host, BaseState { uptime_ms: 7500, ..BaseState::default() });
    host.advance(ms(50));
    assert_eq!((speeds(&mut host), host.health()), (vec![0.0], Health::Ok));

    let mut blind = TestHost::start::<BaseDriver>("(require_feedback: false)").unwrap();
    blind.send("cmd_vel", &twist(0.5, 0.0));
    assert_eq!(speeds(&mut blind), [0.0, 0.5]);
}

#[test]
fn odometry_goes_on_across_reboots_swaps_and_crashes() {
    let mut host = TestHost::start::<BaseDriver>("()").unwrap();
    let at = |host: &mut TestHost, (boot_id, uptime_ms, x, theta), expected: (f64, f64)| {
        report(host, BaseState { boot_id, uptime_ms, x, theta, ..BaseState::default() });
        let odometry = host.take::<Odometry>("odom").pop().unwrap();
        let point = odometry.pose.unwrap().pose.unwrap().position.unwrap();
        assert!(
            (point.x - expected.0).hypot(point.y - expected.1) < 1e-6,
            "{point:?}, not {expected:?}"
        );
    };
    at(&mut host, (1, u32::MAX, 40.0, 0.0), (0.0, 0.0));
    at(&mut host, (1, 900, 42.0, FRAC_PI_2), (2.0, 0.0));
    host.swap().unwrap();
    at(&mut host, (2, 5000, 0.1, 0.0), (2.0, 0.0));
    at(&mut host, (2, 6000, 1.1, 0.0), (2.0, 1.0));
    host.restart().unwrap();
    at(&mut host, (2, 7000, 2.1, 0.0), (2.0, 2.0));
    at(&mut host, (2, 20, 0.0, 0.0), (2.0, 2.0));
    assert_eq!(host.counter("reboots"), 2);
}

#[test]
fn bad_states_are_counted_and_publish_nothing() {
    let mut host = TestHost::start::<BaseDriver>("()").unwrap();
    report(&mut host, BaseState { x: f64::NAN, ..BaseState::default() });
    host.send("can_rx", &Package { message_type: 2, content: vec![0xff], max_age_ms: 0 });
    host.send("can_rx", &Package { message_type: 9, ..Package::default() });
    assert_eq!(
        (host.counter("bad_state"), host.counter("unknown_type"), host.published("odom")),
        (2, 1, 0)
    );
}

#[test]
fn limits_must_be_positive() {
    let config = "(max_linear: -1, max_angular: NaN, timeout_ms: 0)";
    assert_eq!(TestHost::builder::<BaseDriver>(config).problems().len(), 3);
}
