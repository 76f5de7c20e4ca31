//! The standard messages need no files, and give way to a table's own types of the same names.

use e2e::{Folder, assert_says};

fn reading(field: &str, others: &str, schemas: &str) -> Folder {
    Folder::with(&format!(
        r#"Robot(schemas: [{schemas}], plugins: {{
            "a": (plugin: "transform", config: (inputs: {{"in": "sensor_msgs.Imu"}}, outputs: {{"out": (when: "{field}")}})),
            {others}
        }}, routes: [])"#
    ))
}

const CHECK: [&str; 3] = ["check", "--routes", "robot.ron"];

#[test]
fn one_needs_no_file() {
    reading("angular_velocity.z", "", "").ok(&CHECK);
    assert_says(&reading("own", "", "").refused(&CHECK), &["own"]);
}

#[test]
fn a_schema_keeps_its_own() {
    let folder = reading("own.x", "", r#""tf2_msgs.proto""#);
    let schema = r#"syntax = "proto3"; package sensor_msgs; import "sensor_msgs.proto";
        import "geometry_msgs.proto"; message Imu { geometry_msgs.Point own = 1; }"#;
    folder.write("tf2_msgs.proto", schema);
    folder.ok(&CHECK);
}

#[test]
fn another_instance_keeps_its_own_wherever_it_is_in_the_table() {
    let others = r#""b": (plugin: "transform", config: (inputs: {"in": "sensor_msgs.Joy"}, outputs: {})),
        "ros": (plugin: "ros1", config: (definitions: ["ros"],
            subscribe: {"imu": (topic: "/imu", message: "sensor_msgs/Imu")})),"#;
    let folder = reading("own", others, "");
    std::fs::create_dir_all(folder.path("ros/sensor_msgs/msg")).unwrap();
    folder.write("ros/sensor_msgs/msg/Imu.msg", "float64 own\n");
    folder.ok(&CHECK);
}
