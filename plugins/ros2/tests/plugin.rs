//! What `broker check` finds. A running node multicasts, so it is tested in `tests/interop/ros2`.

use plugin_ros2::Ros2;
use robot_broker_plugin::Plugin;
use robot_broker_testing::TestHost;

#[test]
fn bad_settings_are_named() {
    assert_eq!(TestHost::builder::<Ros2>(Ros2::EXAMPLE).problems().len(), 0);
    for (config, expected) in [
        ("(domain: 233)", "from 0 to 232"),
        (r#"(node: "no spaces")"#, "cannot name a ROS 2 node"),
        (r#"(publish: {"a": (topic: "/a b", message: "std_msgs.Bool")})"#, "is no ROS 2 name"),
        (r#"(subscribe: {"a": (topic: "/a", message: "my/msg/Own")})"#, "my/msg/Own.msg"),
    ] {
        let problems = TestHost::builder::<Ros2>(config).problems();
        assert!(problems.iter().any(|problem| problem.message.contains(expected)), "{problems:?}");
    }
}
