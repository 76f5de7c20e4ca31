//! The standard plugins that answer each message with one message, and how to ask each.

/// The instance that is swapped. It is the table's last.
pub const NAME: &str = "subject";

/// A port, and the type of its messages.
type Port = (&'static str, &'static str);

pub struct Subject {
    pub plugin: &'static str,
    config: &'static str,
    /// The input that is asked, and the fields that are set. `None` if the client itself asks.
    question: Option<(Port, &'static str)>,
    answer: Port,
}

impl Subject {
    /// The table's instances and routes that lead from `a` through the subject to `b`.
    pub fn entries(&self, run: &str) -> (String, String) {
        const PACKET: &str = "udp_module.Packet";
        let converter = |name: &str, from: &str, to: &str, set: &str| {
            format!(
                r#""{name}": (plugin: "transform", config: (inputs: {{"i": "{from}"}},
                    outputs: {{"o": (message: "{to}", set: {{{set}}})}})),"#
            )
        };
        let route = |from: &str, to: &str| format!(r#"(from: "{from}", to: "{to}"),"#);
        let Self { plugin, config, question, answer: (output, answer) } = self;
        let mut plugins = converter("answer", answer, PACKET, "");
        let mut routes =
            route(&format!("{NAME}.{output}"), "answer.i") + &route("answer.o", "b.tx");
        if let Some(((input, question), set)) = question {
            plugins += &converter("question", PACKET, question, set);
            routes += &route("a.rx", "question.i");
            routes += &route("question.o", &format!("{NAME}.{input}"));
        }
        let config = config.replace("PORT", &rig::free_port().to_string());
        plugins += &format!(r#""{NAME}": (plugin: "{plugin}", run: {run}, config: ({config})),"#);
        (plugins, routes)
    }
}

const fn asked(
    plugin: &'static str,
    config: &'static str,
    question: Port,
    set: &'static str,
    answer: Port,
) -> Subject {
    Subject { plugin, config, question: Some((question, set)), answer }
}

pub const DBC: &str = r#"text: "BO_ 256 Drive: 2 ESC\n SG_ Speed : 0|16@1- (0.5,0) [0|0] \"rpm\" PC\n", send: {"command": "Drive"}"#;
const EMPTY: &str = "std_msgs.Empty";
const TWIST: &str = "geometry_msgs.Twist";

#[rustfmt::skip]
pub const ALL: [Subject; 15] = [
    Subject {
        plugin: "android_tcp",
        config: r#"listen: "127.0.0.1:0", inputs: [(name: "drive", kind: Analog), (name: "grip", kind: Slider)]"#,
        question: None,
        answer: ("command", "android.Command"),
    },
    asked("base_driver", "",
        ("can_rx", "can.Package"), r#""message_type": "2""#, ("odom", "nav_msgs.Odometry")),
    asked("basic_modules", "",
        ("cancel", "basic_modules.Cancel"), "", ("cancelled", "basic_modules.Cancelled")),
    asked("blackboard", "",
        ("list", "blackboard.List"), "", ("listing", "blackboard.Listing")),
    asked("can_distributor", "bus: Routed",
        ("raw_tx", "can.Frame"), r#""id": "1""#, ("bus_tx", "can.Frame")),
    asked("dbc", DBC,
        ("command", "subject.Command"), "", ("can_tx", "can.Frame")),
    asked("device", r#"link: Routed, send: {"speed": (text: "m {left:i32}")}"#,
        ("speed", "subject.Speed"), "", ("link_tx", "device.Frame")),
    asked("external",
        r#"command: ["sed", "-u", "s/\"in\"/\"out\"/"], inputs: {"in": "std_msgs.Empty"}, outputs: {"out": "std_msgs.Empty"}"#,
        ("in", EMPTY), "", ("out", EMPTY)),
    asked("gripper_driver", "",
        ("can_rx", "can.Package"), r#""message_type": "4""#, ("hand_state", "sensor_msgs.JointState")),
    asked("modrob", r#"subnet: "127.0.97.0/24", port: PORT"#,
        ("read", "modrob.Read"), "", ("reading", "modrob.Reading")),
    asked("modrob_sim", r#"subnet: "127.0.97.0/24", port: PORT, modules: [(id: 130)]"#,
        ("faults", "modrob_sim.Faults"), "", ("done", "modrob_sim.Done")),
    asked("modulo_base", "",
        ("call", "basic_modules.Call"), "", ("result", "basic_modules.Outcome")),
    asked("mux", r#"period_ms: 60000, sources: {"phone": (priority: 1, timeout_ms: 60000)}"#,
        ("phone", TWIST), "", ("cmd_vel", TWIST)),
    asked("transform", r#"inputs: {"in": "std_msgs.Empty"}, outputs: {"out": ()}"#,
        ("in", EMPTY), "", ("out", EMPTY)),
    Subject {
        plugin: "udp_module",
        config: r#"listen: "127.0.0.1:0""#,
        question: None,
        answer: ("rx", "udp_module.Packet"),
    },
];
