//! Files that users write or build.

use std::sync::LazyLock;

use robot_broker::{Table, Wiring};
use robot_broker_module::descriptor::{Descriptor, Function};
use robot_broker_plugin::messages::{nav_msgs::Odometry, sensor_msgs::JointState};
use robot_broker_plugin::text;
use robot_broker_plugin::values::{Lists, Types, from_json, to_json};

/// A table in any encoding, with the standard plugins' settings and `transform`'s expressions.
pub fn table(bytes: &[u8]) {
    let Ok(text) = text::decode(bytes) else { return };
    let table = Table::parse("/nonexistent/robot.ron".as_ref(), &text).unwrap();
    if let Err(error) = Wiring::check(table, &crate::loader()) {
        let shown = error.to_string();
        assert!(shown.contains("robot.ron:") && !shown.contains("panicked"), "{shown}");
    }
}

/// A library.
pub fn elf(bytes: &[u8]) {
    match robot_broker::loader::elf::check(bytes) {
        Ok(()) => assert!(bytes.starts_with(b"\x7fELF\x02\x01") && bytes.len() >= 64),
        Err(why) => assert!(why.starts_with("it "), "{why}"),
    }
}

/// A descriptor, a function's signature, a ROS module's result, or one value.
pub fn basic_modules(bytes: &[u8]) {
    static TYPES: LazyLock<Types> = LazyLock::new(|| Types::new(&[]));
    let text = String::from_utf8_lossy(bytes);
    if let Ok(descriptor) = Descriptor::parse(&text) {
        assert_eq!(Descriptor::parse(&descriptor.to_json()), Ok(descriptor));
    }
    let _ = text.parse::<Function>();
    let _ = Lists::from_json(&text).and_then(|lists| lists.check(&TYPES));
    if let Ok(json) = from_json::<Odometry>(&text).map(|read| to_json(&read)) {
        assert_eq!(from_json::<Odometry>(&json).map(|read| to_json(&read)), Ok(json));
    }
    if let Ok(json) = from_json::<JointState>(&text).map(|read| to_json(&read)) {
        assert_eq!(from_json::<JointState>(&json).map(|read| to_json(&read)), Ok(json));
    }
}
