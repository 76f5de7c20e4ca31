//! Timers, stamps and bit fields.

use std::time::Duration;

use plugin_transform::Transform;
use plugin_udp_module::Packet;
use robot_broker_plugin::messages::geometry_msgs::Vector3;
use robot_broker_plugin::messages::{
    Typed, builtin_interfaces, std_msgs::Float64, std_msgs::Header,
};
use robot_broker_testing::{Builder, TestHost, hex};

fn builder(input: &str, output: &str, set: &str) -> Builder {
    let config = format!(
        r#"(inputs: {{"in": "{input}"}}, outputs: {{"out": (message: "{output}", set: {{{set}}})}})"#
    );
    TestHost::builder::<Transform>(&config).types(Packet::DESCRIPTOR)
}

#[test]
fn a_timer_is_a_source_and_keeps_its_phase_in_a_swap() {
    let config = r#"(timers: {"tick": (every_ms: 250)},
        outputs: {"out": (message: "std_msgs.Float64", set: {"data": "t"})})"#;
    let mut host = TestHost::start::<Transform>(config).unwrap();
    host.advance(Duration::from_millis(400));
    host.swap().unwrap();
    host.advance(Duration::from_millis(400));
    assert_eq!(host.take::<Float64>("out"), [0.25, 0.5, 0.75].map(|data| Float64 { data }));
}

#[test]
fn a_stamp_is_read_and_set_in_seconds() {
    let mut host = builder("std_msgs.Header", "std_msgs.Header", r#""stamp": "stamp + 1.75""#)
        .start()
        .unwrap();
    let at = |sec, nanosec| Header {
        stamp: Some(builtin_interfaces::Time { sec, nanosec }),
        frame_id: String::new(),
    };
    host.send("in", &at(10, 500_000_000));
    host.send("in", &at(i32::MAX, 0));
    assert_eq!(
        (host.take::<Header>("out"), host.counter("failed")),
        (vec![at(12, 250_000_000)], 1)
    );
}

#[test]
fn bit_fields_are_read_in_either_order() {
    let set = r#""x": "ubits(data, 4, 8)", "y": "ibitsbe(data, 4, 8)", "z": "ibits(code, 1, 2)""#;
    let mut host = builder("udp_module.Packet", "geometry_msgs.Vector3", set).start().unwrap();
    for data in ["1f e2", "1f"] {
        host.send("in", &Packet { code: 0b1100, data: hex(data), ..Packet::default() });
    }
    assert_eq!(host.take::<Vector3>("out"), [Vector3 { x: 33.0, y: -2.0, z: -2.0 }]);
    assert_eq!(host.counter("failed"), 1);
}

#[test]
fn a_bit_field_is_set_beside_the_other_bits_or_not_at_all() {
    let set = r#""u8(data, 0)": "0xff", "ibits(data, 4, 8)": "data", "ubitsbe(data, 8, 2)": "2", "ubits(code, 31, 1)": "1""#;
    let mut host = builder("std_msgs.Float64", "udp_module.Packet", set).start().unwrap();
    [-128.0, 128.0].into_iter().for_each(|data| host.send("in", &Float64 { data }));
    let [packet] = host.take::<Packet>("out").try_into().unwrap();
    assert_eq!((packet.code, packet.data, host.counter("failed")), (1 << 31, hex("0f 88"), 1));
}

#[test]
fn bits_that_are_not_there_are_refused() {
    for bad in [
        "ubits(code, 30, 3)",
        "ubits(data, 0, 54)",
        "ubitsbe(code, 0, 1)",
        "ibits(header, 0, 1)",
        "ubits(data, 1)",
    ] {
        let problems =
            builder("udp_module.Packet", "std_msgs.Float64", &format!(r#""data": "{bad}""#))
                .problems();
        assert!(problems[0].message.contains("is no bit field"), "{bad}");
    }
}
