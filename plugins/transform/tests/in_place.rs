//! Recipes of floats alone skip decoding. They must give what the full way gives.

use plugin_android_tcp::android::Command;
use plugin_transform::Transform;
use proptest::prelude::*;
use robot_broker_plugin::MessageType;
use robot_broker_plugin::messages::Typed;
use robot_broker_plugin::messages::geometry_msgs::{Twist, TwistStamped, Vector3};
use robot_broker_plugin::messages::prost::Message;
use robot_broker_testing::TestHost;

/// `full` has a condition that only a decoded message can answer, and that always holds.
fn both_ways<I: Typed, O: Typed + PartialEq + std::fmt::Debug>(
    set: &str,
    always: &str,
    payload: &[u8],
) {
    let (input, output) = (I::NAME, O::NAME);
    let config = format!(
        r#"(inputs: {{"in": "{input}"}}, outputs: {{
            "fast": (message: "{output}", set: {{{set}}}),
            "full": (message: "{output}", set: {{{set}}}, when: "{always}")}})"#
    );
    let mut host = TestHost::builder::<Transform>(&config).types(I::DESCRIPTOR).start().unwrap();
    host.queue("in", &MessageType::of::<I>(), None, payload);
    host.settle();
    let full = host.take::<O>("full");
    assert_eq!(host.take::<O>("fast"), full);
    assert_eq!(host.counter("failed"), 2 * (1 - full.len() as u64));
}

fn number() -> impl Strategy<Value = f32> {
    prop_oneof![6 => -2.0..2.0_f32, 2 => Just(0.0), 1 => Just(f32::NAN), 1 => Just(f32::MAX)]
}

proptest! {
    /// Messages laid end to end are one message, in which later fields win.
    #[test]
    fn maps_agree(parts in prop::collection::vec(prop::collection::btree_map("[abc]", number(), 0..4), 0..3)) {
        let encode = |named| Command { values: vec![1.0], named }.encode_to_vec();
        let payload: Vec<u8> = parts.into_iter().flat_map(encode).collect();
        let set = r#""named.x": "2 * named.a", "values[1]": "named.b""#;
        both_ways::<Command, Command>(set, "len(values) >= 0", &payload);
    }

    #[test]
    fn nested_fields_agree(parts in prop::collection::vec(prop::option::of((number(), number())), 0..3)) {
        let vector = |(x, z): (f32, f32)| Vector3 { x: x.into(), y: 0.0, z: z.into() };
        let stamped = |part: Option<_>| {
            let twist = Some(Twist { linear: part.map(vector), angular: None });
            TwistStamped { header: None, twist }.encode_to_vec()
        };
        let payload: Vec<u8> = parts.into_iter().flat_map(stamped).collect();
        let set = r#""linear.y": "twist.linear.x - twist.angular.z", "angular.z": "twist.linear.z""#;
        both_ways::<TwistStamped, Twist>(set, "len(header.frame_id) == 0", &payload);
    }
}

#[test]
fn a_broken_input_publishes_nothing() {
    let config = r#"(inputs: {"in": "geometry_msgs.Twist"},
        outputs: {"out": (message: "geometry_msgs.Vector3", set: {"x": "linear.x"})})"#;
    let mut host = TestHost::start::<Transform>(config).unwrap();
    for payload in [&[0xff][..], &[0x08, 1], &[0x0a, 2, 0x09, 0], &[0x0a, 5, 0x0d, 0, 0, 0, 0]] {
        host.queue("in", &MessageType::of::<Twist>(), None, payload);
    }
    host.settle();
    assert_eq!((host.published("out"), host.counter("malformed")), (0, 4));
}
