//! Recipes as users write them.

use std::time::Duration;

use plugin_transform::Transform;
use plugin_udp_module::Packet;
use robot_broker_plugin::MessageType;
use robot_broker_plugin::messages::Typed;
use robot_broker_plugin::messages::geometry_msgs::{Twist, TwistStamped, Vector3};
use robot_broker_plugin::messages::sensor_msgs::JointState;
use robot_broker_plugin::messages::std_msgs::{Float64, UInt64};
use robot_broker_testing::{Builder, TestHost, hex};

fn builder(input: &str, outputs: &str) -> Builder {
    let config = format!(r#"(inputs: {{"in": "{input}"}}, outputs: {{{outputs}}})"#);
    TestHost::builder::<Transform>(&config).types(Packet::DESCRIPTOR)
}

fn packet(code: u32, data: &str) -> Packet {
    Packet { header: "MSG".into(), code, data: hex(data), ..Packet::default() }
}

#[test]
fn packets_are_routed_by_code() {
    let outputs = r#""pose": (when: "code == 1 && header == 'MSG'"), "rest": (when: "code != 1", set: {"header": "'REQ'"})"#;
    let mut host = builder("udp_module.Packet", outputs).start().unwrap();
    let call = host.call("in", &packet(1, "aa"));
    host.swap().unwrap();
    host.send("in", &packet(2, "bb"));
    assert_eq!(
        host.take_raw("pose").iter().map(|message| message.call).collect::<Vec<_>>(),
        [Some(call)]
    );
    assert_eq!(host.take::<Packet>("rest"), [Packet { header: "REQ".into(), ..packet(2, "bb") }]);
    assert_eq!(host.counter("skipped"), 2);
}

#[test]
fn numbers_are_read_from_data() {
    let outputs = r#""out": (message: "geometry_msgs.Vector3", set: {
        "x": "f32le(data, 0)", "y": "i16be(data, 4) / 10", "z": "if(len(data) > 6, u8(data, 6) >> 4 & 0x3, -1)"})"#;
    let mut host = builder("udp_module.Packet", outputs).start().unwrap();
    for data in ["0000803f ffec e0", "0000803f ffec", "0000803f ff", "0000c07f ffec"] {
        host.send("in", &packet(1, data));
    }
    assert_eq!(host.take::<Vector3>("out"), [2.0, -1.0].map(|z| Vector3 { x: 1.0, y: -2.0, z }));
    assert_eq!(host.counter("failed"), 2);
}

#[test]
fn numbers_are_written_to_data_and_never_wrap() {
    let outputs = r#""out": (message: "udp_module.Packet", set: {
        "code": "7", "f32be(data, 0)": "x", "i16le(data, 6)": "y * 100"})"#;
    let mut host = builder("geometry_msgs.Vector3", outputs).start().unwrap();
    host.send("in", &Vector3 { x: 1.0, y: -0.016, z: 0.0 });
    host.send("in", &Vector3 { x: 1.0, y: 327.68, z: 0.0 });
    host.send("in", &Vector3 { x: 1e39, y: 0.0, z: 0.0 });
    assert_eq!(
        host.take::<Packet>("out"),
        [Packet { code: 7, data: hex("3f800000 0000 feff"), ..Packet::default() }]
    );
    assert_eq!(host.counter("failed"), 2);
}

#[test]
fn one_expression_for_each_motor() {
    let outputs = r#""out": (message: "sensor_msgs.JointState", set: {
        "name[0]": "'left'", "velocity[0]": "linear.x - angular.z / 4",
        "name[1]": "'right'", "velocity[1]": "linear.x + angular.z / 4"})"#;
    let mut host = builder("geometry_msgs.Twist", outputs).start().unwrap();
    host.send("in", &Twist { linear: None, angular: Some(Vector3 { x: 0.0, y: 0.0, z: 2.0 }) });
    let joints = host.take::<JointState>("out").remove(0);
    assert_eq!((joints.name.join(" "), joints.velocity), ("left right".into(), vec![-0.5, 0.5]));
}

#[test]
fn whole_fields_are_copied_exactly() {
    let outputs = r#""out": (message: "geometry_msgs.Twist", set: {"linear": "twist.angular", "linear.y": "9"})"#;
    let mut host = builder("geometry_msgs.TwistStamped", outputs).start().unwrap();
    let vector = |y| Some(Vector3 { x: 1.0, y, z: 3.0 });
    host.send(
        "in",
        &TwistStamped { header: None, twist: Some(Twist { linear: None, angular: vector(2.0) }) },
    );
    assert_eq!(host.take::<Twist>("out"), [Twist { linear: vector(9.0), angular: None }]);

    let outputs = r#""out": (message: "std_msgs.UInt64", set: {"data": "data"})"#;
    let mut host = builder("std_msgs.UInt64", outputs).start().unwrap();
    host.send("in", &UInt64 { data: u64::MAX - 1 });
    assert_eq!(host.take::<UInt64>("out"), [UInt64 { data: u64::MAX - 1 }]);
}

#[test]
fn nan_never_becomes_a_number() {
    for text in [
        "clamp(data, -1, 1)",
        "data > 0",
        "if(data, 1, 0)",
        "!data",
        "data | 1",
        "pow(data, 0)",
        "data || 1",
        "1 / 0",
    ] {
        let mut host =
            builder("std_msgs.Float64", &format!(r#""out": (set: {{"data": "{text}"}})"#))
                .start()
                .unwrap();
        host.send("in", &Float64 { data: f64::NAN });
        host.send("in", &Float64 { data: f64::INFINITY });
        assert_eq!((host.published("out"), host.counter("failed")), (0, 2), "{text}");
    }
}

#[test]
fn mistakes_are_found_by_the_check() {
    let (long, deep) = ("1 + ".repeat(300) + "1", "(".repeat(40) + "1" + &")".repeat(40));
    for (field, text, expected) in [
        ("cod", "1", "did you mean `code`"),
        ("code", "optoin", "did you mean `option`"),
        ("code", "", "a value is missing"),
        ("code", "1 +", "a value is missing"),
        ("code", "2 code", "an operator is missing"),
        ("code", "(1", "never closed"),
        ("code", "1)", "did not expect `)`"),
        ("code", "0,5", "did not expect `,5`"),
        ("code", "code ^ 2", "pow(x, 2)"),
        ("code", "code = 2", "write `==`"),
        ("code", "clmap(1, 2, 3)", "did you mean `clamp`"),
        ("code", "min(1)", "too few arguments for `min`"),
        ("code", "abs(1, 2)", "too many arguments for `abs`"),
        ("code", "header + 1", "`header` is no number"),
        ("code", "u8(header, 0)", "no number inside bytes"),
        ("code", "data[0]", "u8(data, 0)"),
        ("code", "1 × 2", "did not expect `× 2`"),
        ("code", &long, "at most 1000 bytes"),
        ("code", &deep, "at most 32 deep"),
        ("u8(data, 99999999)", "1", "offset up to 65535"),
        ("header", "code", "does not fit"),
    ] {
        let outputs = format!(r#""out": (set: {{"{field}": "{text}"}})"#);
        let problems = builder("udp_module.Packet", &outputs).problems();
        let said: String = problems.iter().map(|p| format!("{}; {}", p.message, p.help)).collect();
        assert!(said.contains(expected), "{field}: {text}: {said}");
    }
}

#[test]
fn a_mistake_points_at_its_own_expression() {
    let config = r#"(inputs: {"in": "geometry_msgs.Twist"}, outputs: {"out": (set: {"linear.x": "1", "linear.y": "oops"})})"#;
    let problems = TestHost::builder::<Transform>(config).problems();
    assert_eq!(&config[problems[0].span.clone()], r#""oops""#);
}

fn formula(text: &str) -> TestHost {
    let outputs = format!(r#""out": (message: "std_msgs.Float64", set: {{"data": "{text}"}})"#);
    builder("std_msgs.Float64", &outputs).start().unwrap()
}

fn value(host: &mut TestHost, data: f64) -> f64 {
    host.send("in", &Float64 { data });
    host.take::<Float64>("out")[0].data
}

/// The results are Python's, for `data = 3`.
#[test]
fn powers_bind_as_in_python() {
    for (text, expected) in [
        ("data ** 2", 9.0),
        ("-data ** 2", -9.0),
        ("(-data) ** 2", 9.0),
        ("2 ** data ** 2", 512.0),
        ("2 ** -data ** 2", 1.0 / 512.0),
        ("2 * data**2 * 2 + 1", 37.0),
        ("1 - data ** 2 - 1", -9.0),
        ("abs(-data) ** 2", 9.0),
        ("abs(-data ** 2)", 9.0),
        ("-max(data ** 2, 2 ** (1 + 2 ** 0)) ** 2 / 3", -27.0),
    ] {
        assert_eq!(value(&mut formula(text), 3.0), expected, "{text}");
    }
}

#[test]
fn the_time_runs_on_through_a_swap_and_a_restart() {
    let (mut running, mut calendar) = (formula("t * data"), formula("now() - t + data"));
    let began = value(&mut calendar, 0.0);
    for host in [&mut running, &mut calendar] {
        host.advance(Duration::from_secs(2));
        host.swap().unwrap();
        host.advance(Duration::from_millis(500));
        host.restart().unwrap();
    }
    assert_eq!((value(&mut running, 10.0), value(&mut calendar, 1.0)), (25.0, began + 1.0));
    assert!(began > 1.5e9);
}

#[test]
fn has_tells_of_a_missing_value() {
    let mut host = formula("has(data)");
    assert_eq!([0.0, f64::NAN].map(|data| value(&mut host, data)), [1.0, 0.0]);
}

#[test]
fn an_output_is_as_old_as_its_input() {
    let outputs = r#""same": (), "built": (message: "std_msgs.Float64", set: {"data": "data"})"#;
    let mut host = builder("std_msgs.Float64", outputs).start().unwrap();
    host.queue("in", &MessageType::of::<Float64>(), None, &[]);
    let sent = host.now();
    host.stall(Duration::from_secs(4));
    host.settle();
    assert_eq!(["same", "built"].map(|port| host.take_raw(port)[0].time), [sent; 2]);
}
