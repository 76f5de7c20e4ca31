//! Without a gamepad. `tests/interop/gamepad` has a kernel's own.

use std::time::Duration;

use plugin_gamepad::Gamepad;
use robot_broker_plugin::Health;
use robot_broker_plugin::messages::{sensor_msgs::Joy, std_msgs::Bool};
use robot_broker_testing::TestHost;

#[test]
fn what_is_no_gamepad_is_named_and_drives_nothing() {
    for (config, cause) in [
        (r#"(name: "no such thing")"#, "no gamepad whose name holds"),
        (r#"(path: "absent")"#, "cannot open"),
        (r#"(path: "Cargo.toml")"#, "is no device"),
        (r#"(path: "/dev/ptmx")"#, "no event device"),
    ] {
        let mut host = TestHost::start::<Gamepad>(config).unwrap();
        host.advance(Duration::from_millis(1));
        host.run_until(
            |host| matches!(host.health(), Health::Unhealthy(why) if why.contains(cause)),
        );
        assert_eq!(host.take::<Bool>("connected"), [Bool { data: false }]);
        let [joy] = host.take::<Joy>("joy").try_into().unwrap();
        assert_eq!(joy.axes, [0.0, 0.0]);
    }
}

#[test]
fn unknown_names_are_pointed_at() {
    let config = r#"(axes: ["ABS_X", "BTN_TL"], deadman: "L1")"#;
    let problems = TestHost::builder::<Gamepad>(config).problems();
    let marked: Vec<&str> = problems.iter().map(|it| &config[it.span.clone()]).collect();
    assert_eq!(marked, [r#""BTN_TL""#, r#""L1""#]);
}
