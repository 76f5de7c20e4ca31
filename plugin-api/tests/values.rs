//! The JSON of existing ROS modules.

use robot_broker_plugin::messages::geometry_msgs::{Point, PoseStamped};
use robot_broker_plugin::messages::nav_msgs::Odometry;
use robot_broker_plugin::messages::std_msgs;
use robot_broker_plugin::values::{Lists, Types, from_json, ros_name, to_json};

#[test]
fn a_captured_result_is_read() {
    let seen = r#"{"names": ["success", "final_pos"], "rostypes": ["std_msgs/Bool", "geometry_msgs/Point"], "msgs": ["{\"data\": false}", "{\"x\": 0, \"y\": 1.2, \"z\": 2.3}"]}"#;
    let lists = Lists::from_json(seen).unwrap();
    assert_eq!(lists.check(&Types::new(&[])), Ok(()));
    assert_eq!(from_json(&lists.msgs[1]), Ok(Point { x: 0.0, y: 1.2, z: 2.3 }));
}

#[test]
fn times_have_their_ros_1_names() {
    let text = r#"{"header": {"seq": 7, "stamp": {"secs": 5, "nsecs": 6}}}"#;
    let pose: PoseStamped = from_json(text).unwrap();
    assert!(to_json(&pose).starts_with(r#"{"header": {"stamp": {"secs": 5, "nsecs": 6}, "frame"#));
}

#[test]
fn odd_numbers_survive() {
    let text = r#"{"x": NaN, "y": -Infinity, "z": 1e-300}"#;
    assert_eq!(to_json(&from_json::<Point>(text).unwrap()), text);
    let text = r#"{"data": 18446744073709551615}"#;
    assert_eq!(to_json(&from_json::<std_msgs::UInt64>(text).unwrap()), text);
    let text = r#"{"data": "\\\" NaN ñ"}"#;
    assert_eq!(to_json(&from_json::<std_msgs::String>(text).unwrap()), text);
}

#[test]
fn an_unknown_covariance_is_left_to_its_default() {
    let text = to_json(&Odometry::default());
    assert!(text.contains(r#""angular": {"x": 0.0"#) && !text.contains("covariance"), "{text}");
}

#[test]
fn errors_name_the_place() {
    let types = Types::new(&["mine/*".to_owned()]);
    for (rostype, text, expected) in [
        ("geometry_msgs/Point", r#"{"x": NaN, "y": }"#, "line 1 column 17"),
        ("geometry_msgs/Twist", r#"{"linear": {"x": "1"}}"#, "`linear.x`: expected a number"),
        ("geometry_msgs/Twist", r#"{"lineal": {}}"#, "did you mean `linear`?"),
        ("sensor_msgs/JointState", r#"{"name": ["a", NaN]}"#, "`name[1]`: expected a string"),
        ("std_msgs/Int32", r#"{"data": 3000000000}"#, "expected an int32"),
        ("std_msgs/Bol", "{}", "did you mean `std_msgs/Bool`?"),
        ("mine/Thing", "[]", "as an object"),
    ] {
        let error = types.check(rostype, text).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
    assert_eq!(types.check("std_msgs/Int8", r#"{"data": 1}"#), Ok(()));
}

#[test]
fn every_spelling_of_a_type_is_one_name() {
    assert_eq!(["a/B", "a/msg/B", "a.B"].map(ros_name), ["a/B"; 3]);
}
