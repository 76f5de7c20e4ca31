//! Checksums and bytes as ROS's own genmsg and genpy give them.

use std::path::Path;

use proptest::prelude::*;
use robot_broker_plugin::MessageType;
use robot_broker_plugin::messages::geometry_msgs::PoseWithCovariance;
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::messages::{Typed, std_msgs};
use robot_broker_plugin::reflect::{describe, from_json, to_json};
use robot_broker_rosmsg::{Bridge, Library};
use robot_broker_testing::hex;

const EVERYTHING: &str =
    "00000000 05000000 06000000 03000000 6d6170  fe  0100ffff  616263  02000000 0102
    fdffffffffffffff  02000000 0100  02000000 00000000 02000000 c3a9  ffffffff f4010000
    02000000 00000000 0000c03f  0000000000000000 0000000000000040 0000000000000000";

fn shared(name: &str) -> Option<MessageType> {
    let descriptor = std_msgs::Empty::DESCRIPTOR;
    describe(name, descriptor).ok()?;
    Some(MessageType { name: name.to_owned().into(), descriptor: descriptor.into() })
}

fn bridge(name: &str) -> Bridge {
    Library::new(vec!["tests/demo".into()]).message(name, None, &mut shared).unwrap()
}

fn with_file(path: &str, bytes: &[u8]) -> (tempfile::TempDir, Library) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir_all(folder.path().join(Path::new(path).parent().unwrap())).unwrap();
    std::fs::write(folder.path().join(path), bytes).unwrap();
    let library = Library::new(vec![folder.path().into()]);
    (folder, library)
}

fn to_ros(bridge: &Bridge, protobuf: &[u8]) -> Result<Vec<u8>, String> {
    let mut ros = Vec::new();
    bridge.codec.to_ros(protobuf, &mut ros).map(|()| ros).map_err(|error| error.to_string())
}

#[test]
fn checksums() {
    for (name, md5) in [
        ("std_msgs.Header", "2176decaecbce78abc3b96ef049fabed"),
        ("std_msgs/String", "992ce8a1687cec8c8bd883ec73ca41d1"),
        ("std_msgs.Empty", "d41d8cd98f00b204e9800998ecf8427e"),
        ("geometry_msgs.Twist", "9f195f881246fdfa2798d1d3eebca84a"),
        ("geometry_msgs.TransformStamped", "b5764a33bfeb3588febc2682852579b0"),
        ("nav_msgs.Odometry", "cd5e73d190d741a2f92e81eda573aca7"),
        ("sensor_msgs.JointState", "3066dcd76a6cfaef579bd0f34173e9fd"),
        ("demo/Everything", "e769f1abc28f6e7a4f6e44c944119c13"),
    ] {
        assert_eq!(bridge(name).spec.md5(), md5, "{name}");
    }
    for (name, md5) in [
        ("std_srvs/Trigger", "937c9679a518e3a18d831e57125ea522"),
        ("std_srvs/SetBool", "09fb03525b03e7ea1fd3992bafd87e16"),
    ] {
        assert_eq!(
            Library::new(Vec::new()).service(name, [None; 2], &mut shared).unwrap().md5,
            md5
        );
    }
}

#[test]
fn every_kind_of_field_goes_both_ways() {
    let bridge = bridge("demo/Everything");
    let own = describe("demo.Everything", &bridge.message_type.descriptor).unwrap();
    let json = r#"{"header": {"stamp": {"sec": 5, "nanosec": 6}, "frame_id": "map"}, "small": -2,
        "pair": [1, 65535], "code": "YWJj", "blob": "AQI=", "big": -3, "flags": [true, false],
        "names": ["", "é"], "wait": {"sec": -1, "nanosec": 500}, "parts": [{}, {"weight": 1.5}],
        "where": {"y": 2}}"#;
    let expected = from_json(&own, &json.parse().unwrap()).unwrap();
    assert_eq!(to_ros(&bridge, &expected), Ok(hex(EVERYTHING)));
    let mut protobuf = Vec::new();
    assert_eq!(bridge.codec.to_protobuf(&hex(EVERYTHING), &mut protobuf), Ok(&[][..]));
    assert_eq!(to_json(&own, &protobuf).unwrap(), to_json(&own, &expected).unwrap());

    for (json, field) in [
        (r#"{"small": 128}"#, "small"),
        (r#"{"pair": [1]}"#, "pair"),
        (r#"{"header": {"stamp": {"sec": -1}}}"#, "header.stamp.sec"),
    ] {
        let error = to_ros(&bridge, &from_json(&own, &json.parse().unwrap()).unwrap()).unwrap_err();
        assert!(error.starts_with(&format!("`{field}`: ")), "{error}");
    }
}

#[test]
fn an_unknown_covariance_is_36_zeros() {
    let protobuf = PoseWithCovariance::default().encode_to_vec();
    assert_eq!(to_ros(&bridge(PoseWithCovariance::NAME), &protobuf), Ok(vec![0; (7 + 36) * 8]));
}

#[test]
fn every_truncation_is_an_error() {
    let (bridge, bytes) = (bridge("demo/Everything"), hex(EVERYTHING));
    for length in 0..bytes.len() {
        assert!(bridge.codec.to_protobuf(&bytes[..length], &mut Vec::new()).is_err(), "{length}");
    }
}

#[test]
fn a_count_of_billions_is_refused_before_any_is_made() {
    let (_folder, mut library) = with_file("a/msg/B.msg", b"std_msgs/Empty[] nothing");
    let bridge = library.message("a/B", None, &mut shared).unwrap();
    let mut protobuf = Vec::new();
    assert!(bridge.codec.to_protobuf(&[0xff; 4], &mut protobuf).is_err() && protobuf.is_empty());
    bridge.codec.to_protobuf(&[2, 0, 0, 0], &mut protobuf).unwrap();
    assert_eq!(protobuf, hex("0a00 0a00"));
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = "# dirección\r\nstring\u{a0}address\r\n---\r\nint8\tsuccess\r\n";
    let utf16: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin: Vec<u8> = text.chars().map(|c| c as u8).collect();
    for bytes in [text.into(), format!("\u{feff}{text}").into_bytes(), utf16, latin] {
        let (_folder, mut library) = with_file("oark/srv/Connected.srv", &bytes);
        let service = library.service("oark/Connected", [None; 2], &mut shared).unwrap();
        assert_eq!(service.md5, "423d3f21de384d986974456ee36d344c");
    }
}

#[test]
fn bad_definitions_are_named_by_file_and_line() {
    for (text, expected) in [
        ("\nint8", "B.msg:2: `int8` is neither"),
        ("Missing m", "holds a/msg/Missing.msg"),
        ("int8[x] m", "is neither `int8[]`"),
        ("int8 m\nint8 m", "B.msg:2: two fields"),
        ("B inner", "`a/B` contains itself"),
        ("../x m", "not of the form `package/Type`"),
    ] {
        let (_folder, mut library) = with_file("a/msg/B.msg", text.as_bytes());
        let error = library.message("a/B", None, &mut shared).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
    let error =
        Library::new(Vec::new()).message("std_msgs.Bool", Some("std_msgs/String"), &mut shared);
    assert!(error.unwrap_err().to_string().contains("gives it another kind of type"));
}

proptest! {
    #[test]
    fn what_converts_one_way_converts_back(at: prop::sample::Index, byte: u8) {
        let (bridge, mut ros) = (bridge("demo/Everything"), hex(EVERYTHING));
        *at.get_mut(&mut ros) = byte;
        let (mut first, mut second) = (Vec::new(), Vec::new());
        if bridge.codec.to_protobuf(&ros, &mut first).is_ok() {
            bridge.codec.to_protobuf(&to_ros(&bridge, &first).unwrap(), &mut second).unwrap();
            prop_assert_eq!(first, second);
        }
    }
}
