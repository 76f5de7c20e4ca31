//! The ROS definitions of the standard messages that cannot be derived from their protobuf forms.

use robot_broker_plugin::reflect::is_standard;
use robot_broker_plugin::reflect::prost_reflect::MessageDescriptor;

use crate::derive::ros_name;

/// The text of the `.msg` file that `message` stands for, if it is one of those.
pub(crate) fn definition(message: &MessageDescriptor) -> Option<&'static str> {
    // One that was generated as a part of the user's own message has lost the same details.
    let generated = message.parent_file().name().starts_with("ros1/");
    let name = (is_standard(message) || generated).then(|| ros_name(message))?;
    let mut entries = include_str!("standard.txt").split("\nMSG: ").skip(1);
    entries.find_map(|entry| entry.strip_prefix(&name)?.strip_prefix('\n'))
}
