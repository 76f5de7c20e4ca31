//! Values as the blackboard and basic modules exchange them: a ROS type name, and one message as
//! JSON text.
//!
//! The JSON is that of existing ROS 1 nodes, not protobuf's own: times have `secs` and `nsecs`,
//! bytes are base64, 64-bit integers are numbers, `NaN` and `Infinity` are bare words, and missing
//! fields take their defaults.
//!
//! ```
//! use robot_broker_plugin::messages::geometry_msgs::Point;
//! use robot_broker_plugin::values;
//!
//! let point: Point = values::from_json(r#"{"x": 1, "y": NaN}"#)?;
//! assert_eq!(values::to_json(&point), r#"{"x": 1.0, "y": NaN, "z": 0.0}"#);
//! # Ok::<(), String>(())
//! ```

mod lists;
mod read;
mod syntax;
mod types;
mod write;

use crate::messages::Typed;
use crate::reflect::prost_reflect::DynamicMessage;
pub use lists::Lists;
pub use read::read;
pub use syntax::parse;
pub use types::{Types, descriptor_of, ros_name, rostype};
pub use write::write;

/// Reads a message. The error names the field or the column.
pub fn from_json<T: Typed>(text: &str) -> Result<T, String> {
    read(&types::generated::<T>(), text)?.transcode_to().map_err(|error| error.to_string())
}

/// Writes a message.
pub fn to_json<T: Typed>(message: &T) -> String {
    let mut dynamic = DynamicMessage::new(types::generated::<T>());
    dynamic.transcode_from(message).expect("a generated message fits its own descriptor");
    write(&dynamic)
}

/// The name that ROS 1 gives a field.
fn field_name(field: &crate::reflect::prost_reflect::FieldDescriptor) -> &str {
    match (field.parent_message().package_name(), field.name()) {
        ("builtin_interfaces", "sec") => "secs",
        ("builtin_interfaces", "nanosec") => "nsecs",
        (_, name) => name,
    }
}
