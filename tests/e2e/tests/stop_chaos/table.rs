//! The drive chain of `config/robot.ron` on a serial adapter, with each part placed at random.

use fastrand::Rng;

/// Each instance of the chain, and its plugin. The mux's name changes.
pub const CHAIN: [(&str, &str); 6] = [
    ("android", "android_tcp"),
    ("joystick", "transform"),
    ("mux", "mux"),
    ("base", "base_driver"),
    ("gripper", "gripper_driver"),
    ("can", "can_distributor"),
];

pub fn table(random: &mut Rng, bus: &str, mux: &str) -> String {
    let [android, joystick, placed, base, gripper, can] = CHAIN.map(|_| {
        let run = ["Loop", "Loop", "Thread", "Process", "Process"][random.usize(..5)];
        format!("run: {run}, hang_ms: 0, probation_ms: 0, restart: (limit: 999, backoff_ms: 20, max_backoff_ms: 20)")
    });
    format!(
        r#"Robot(
    plugins: {{
        "android": (plugin: "android_tcp", {android}, config: (listen: "127.0.0.1:0", move_first: true, inputs: [
            (name: "drive", kind: Analog, title: "Drive", axes: "XY"), (name: "grip", kind: Slider, title: "Grip"),
        ])),
        "joystick": (plugin: "transform", {joystick}, config: (inputs: {{"command": "android.Command"}}, outputs: {{
            "drive": (message: "geometry_msgs.Twist", set: {{"linear.x": "named.drive_y"}}),
            "grip": (when: "has(named.grip)", message: "moma.GripperCommand", set: {{"position": "0.04 * (1 - named.grip)"}}),
        }})),
        // With no smoothing, a speed at the firmware tells which command it was.
        "{mux}": (plugin: "mux", {placed}, config: (robot_stop: true, linear_acceleration: 1e15,
            sources: {{"phone": (priority: 30, centre_first: true), "skills": (priority: 10)}})),
        "base": (plugin: "base_driver", {base}),
        "gripper": (plugin: "gripper_driver", {gripper}),
        "can": (plugin: "can_distributor", {can}, config: (bus: {bus},
            devices: {{"base": (tx_id: 0x10, rx_id: 0x11), "gripper": (tx_id: 0x20, rx_id: 0x21)}})),
        "red": (plugin: "lab", restart: (limit: 999, max_backoff_ms: 100), config: (custom: "std_msgs.Empty")),
        "green": (plugin: "lab", config: (custom: "std_msgs.Empty")),
        "recorder": (plugin: "lab", config: (custom: "std_msgs.Empty")),
    }},
    routes: [
        (from: "android.command", to: "joystick.command", max_age_ms: 200),
        (from: "android.connected", to: "{mux}.phone_connected"),
        (from: "joystick.drive", to: "{mux}.phone"),
        (from: "joystick.grip", to: "gripper.command"),
        (from: "{mux}.cmd_vel", to: "base.cmd_vel", queue: Latest),
        (from: "base.can_tx", to: "can.base_tx", queue: Latest),
        (from: "can.base_rx", to: "base.can_rx"),
        (from: "gripper.can_tx", to: "can.gripper_tx", queue: Latest),
        (from: "can.gripper_rx", to: "gripper.can_rx"),
        (from: "red.custom_out", to: "{mux}.stop"),
        (from: "green.custom_out", to: "{mux}.release"),
        (from: ["{mux}.cmd_vel", "base.can_tx"], to: "recorder.any", queue: Backpressure(2)),
    ],
)"#
    )
}
