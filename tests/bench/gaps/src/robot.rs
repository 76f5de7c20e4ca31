//! The quick start's robot, with an instance of every other standard plugin, all on the loop.

use std::net::SocketAddr;

use crate::subjects::DBC;

/// The instances that carry the client's messages. They are not swapped.
pub const BYSTANDERS: [&str; 2] = ["a", "b"];

const BRIDGES: [(&str, &str); 2] =
    [("ros2", r#"interfaces: ["127.0.0.1"]"#), ("zenoh", r#"listen: ["tcp/127.0.0.1:0"]"#)];
const PUBLISH: &str = r#"publish: {"chatter": (topic: "chatter", message: "std_msgs.String")}"#;

/// `b` sends to `peer` what `a` hears.
pub fn table(peer: SocketAddr) -> String {
    let master = rig::free_port();
    let mut plugins = format!(
        r#""a": (plugin: "udp_module", config: (listen: "127.0.0.1:0")),
        "b": (plugin: "udp_module", config: (listen: "127.0.0.1:0", peer: "{peer}")),
        "udp": (plugin: "udp_module", config: (listen: "127.0.0.1:0")),
        "dbc": (plugin: "dbc", config: ({DBC})),
        "device": (plugin: "device", config: (link: Udp(listen: "127.0.0.1:0"))),
        "diff_drive": (plugin: "diff_drive", config: (wheel_radius: 0.05, wheel_separation: 0.3)),
        "gamepad": (plugin: "gamepad", config: (path: "absent")),
        "nmea": (plugin: "nmea"),
        "program": (plugin: "external", config: (command: ["cat"])),
        "recorder": (plugin: "recorder", config: (path: "run.mcap")),
        "ros1": (plugin: "ros1", config: (master: "http://127.0.0.1:{master}", host: "127.0.0.1", {PUBLISH})),"#
    );
    for (name, network) in BRIDGES.iter().filter(|(name, _)| !crate::is_skipped(name)) {
        let library = rig::bridge(name);
        plugins += &format!(r#""{name}": (plugin: {library:?}, config: ({network}, {PUBLISH})),"#);
    }
    let routes = r#"(from: "a.rx", to: "b.tx"), (from: "base.odom", to: "recorder.in"),"#;
    rig::robot_table(&plugins, routes)
}
