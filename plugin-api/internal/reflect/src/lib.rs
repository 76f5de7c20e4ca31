//! Messages whose type is known only at run time, for the broker and for plugins alike.
//!
//! [`describe`] turns a port's type into a [`MessageDescriptor`]. With that, [`to_json`] and
//! [`from_json`] convert as `broker echo` and `broker pub` do, and [`compatible`] tells whether
//! one type's bytes can be read as another.

#![forbid(unsafe_code)]

mod budget;
mod compatible;
mod json;
mod size;

pub use compatible::compatible;
pub use json::{from_json, to_json};
use prost::Message;
pub use prost_reflect::{self, MessageDescriptor};
use prost_reflect::{
    DescriptorPool, DynamicMessage, FileDescriptor, prost_types::FileDescriptorSet,
};

/// What went wrong, in words for the user.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The descriptor does not define the type.
    #[error("the definition of `{name}` cannot be read: {reason}")]
    Descriptor {
        /// The type.
        name: String,
        /// Why.
        reason: String,
    },
    /// The bytes or the JSON do not fit the type.
    #[error("not a valid {name}: {reason}")]
    Invalid {
        /// The type.
        name: String,
        /// Why.
        reason: String,
    },
    /// Two definitions of a type disagree.
    #[error("{0}")]
    Incompatible(String),
}

/// The message `name` in `descriptor`, an encoded `FileDescriptorSet`.
pub fn describe(name: &str, descriptor: &[u8]) -> Result<MessageDescriptor, Error> {
    let failed = |reason: String| Error::Descriptor { name: name.to_owned(), reason };
    let pool = DescriptorPool::decode(descriptor).map_err(|error| failed(error.to_string()))?;
    let message = pool.get_message_by_name(name);
    let message = message.ok_or_else(|| failed("its files do not hold it".to_owned()))?;
    size::check(&message).map(|()| message).map_err(failed)
}

/// Decodes a message, unless it would take far more memory than any real one.
pub fn decode(of: &MessageDescriptor, bytes: &[u8]) -> Result<DynamicMessage, Error> {
    let invalid = |reason| Error::Invalid { name: of.full_name().to_owned(), reason };
    budget::check(of, bytes, false).map_err(invalid)?;
    DynamicMessage::decode(of.clone(), bytes).map_err(|error| invalid(error.to_string()))
}

/// An encoded `FileDescriptorSet` of the file that holds `message`, after all that it imports.
pub fn descriptor_of(message: &MessageDescriptor) -> Vec<u8> {
    fn add(file: FileDescriptor, set: &mut FileDescriptorSet) {
        if set.file.iter().all(|known| known.name() != file.name()) {
            file.dependencies().for_each(|import| add(import, set));
            set.file.push(file.file_descriptor_proto().clone());
        }
    }
    let mut set = FileDescriptorSet::default();
    add(message.parent_file(), &mut set);
    set.encode_to_vec()
}

/// Whether this is our definition of a standard message, such as `sensor_msgs.Imu`. Any other
/// definition of the same name takes its place.
pub fn is_standard(message: &MessageDescriptor) -> bool {
    let file = message.parent_file();
    let package = file.name().strip_prefix("standard/").and_then(|it| it.strip_suffix(".proto"));
    package == Some(file.package_name())
}
