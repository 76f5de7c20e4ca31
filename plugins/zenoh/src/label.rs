use robot_broker_plugin::reflect::{self, MessageDescriptor};
use robot_broker_plugin::{MAX_MESSAGE_BYTES, MessageType, Setup};
use zenoh::bytes::{Encoding, ZBytes};

/// A message type, and the encoding that names it: `application/protobuf;geometry_msgs.Twist`.
#[derive(Clone)]
pub(crate) struct Label {
    pub message_type: MessageType,
    pub encoding: Encoding,
    descriptor: MessageDescriptor,
}

impl Label {
    pub fn new(setup: &mut Setup, setting: &str, name: &str) -> Option<Self> {
        let message_type = setup.require_type(setting, name)?;
        let descriptor = robot_broker_plugin::reflect::describe(name, &message_type.descriptor);
        let descriptor =
            descriptor.map_err(|error| setup.error(setting, error.to_string(), "")).ok()?;
        Some(Self {
            message_type,
            descriptor,
            encoding: Encoding::APPLICATION_PROTOBUF.with_schema(name),
        })
    }

    /// The bytes of a payload that is labelled as this type, or has no label and decodes as it.
    pub fn accept(&self, encoding: &Encoding, payload: &ZBytes) -> Result<Vec<u8>, String> {
        if payload.len() > MAX_MESSAGE_BYTES {
            return Err(format!("it is larger than {MAX_MESSAGE_BYTES} bytes"));
        }
        let (bytes, name) = (payload.to_bytes(), &self.message_type.name);
        let unlabelled = [
            Encoding::ZENOH_BYTES,
            Encoding::APPLICATION_OCTET_STREAM,
            Encoding::APPLICATION_PROTOBUF,
        ];
        if unlabelled.contains(encoding) {
            reflect::decode(&self.descriptor, &bytes).map_err(|error| format!("it is {error}"))?;
        } else if *encoding != self.encoding {
            return Err(format!("it is labelled `{encoding}`, and the table has {name}"));
        }
        Ok(bytes.into_owned())
    }
}
