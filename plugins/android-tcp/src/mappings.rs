//! The further type bytes that the table gives ports.

use std::collections::BTreeMap;

use robot_broker_plugin::{Input, Message, MessageType, Output, PortBuilder, Setup};
use robot_broker_rosmsg::{Codec, Library};

use crate::{Config, Mapping, wire};

pub(crate) struct Mappings {
    received: Vec<(u8, Codec, Output)>,
    sent: Vec<(u8, Codec, Input)>,
}

impl Mappings {
    pub fn new(config: &Config, setup: &mut Setup) -> Self {
        let mut library =
            Library::new(config.definitions.iter().map(|folder| setup.path(folder)).collect());
        Self {
            received: declare(setup, &mut library, "receive", &config.receive, |port, own| {
                port.raw_output(own)
            }),
            sent: declare(setup, &mut library, "send", &config.send, |port, own| {
                port.raw_input(own)
            }),
        }
    }

    /// The output for a frame from the client, and its protobuf. `None` if the type has no port.
    pub fn decode(
        &self,
        frame_type: u8,
        payload: &[u8],
    ) -> Option<Result<(Output, Vec<u8>), String>> {
        let (_, codec, output) = self.received.iter().find(|(own, ..)| *own == frame_type)?;
        let mut protobuf = Vec::new();
        let converted =
            codec.to_protobuf(payload, &mut protobuf).map_err(|error| error.to_string());
        Some(converted.map(|_| (*output, protobuf)))
    }

    /// The frame for a message. `None` if its input is none of these.
    pub fn encode(&self, message: &Message) -> Option<Result<Vec<u8>, String>> {
        let (frame_type, codec, _) =
            self.sent.iter().find(|(.., input)| message.port() == *input)?;
        let mut payload = Vec::new();
        let converted =
            codec.to_ros(message.payload(), &mut payload).map_err(|error| error.to_string());
        let too_long = || format!("a frame holds at most {} bytes", wire::MAX_PAYLOAD);
        Some(converted.and_then(|()| wire::frame(*frame_type, &payload).ok_or_else(too_long)))
    }
}

fn declare<P>(
    setup: &mut Setup,
    library: &mut Library,
    direction: &str,
    mappings: &BTreeMap<String, Mapping>,
    port: impl Fn(PortBuilder, &MessageType) -> P,
) -> Vec<(u8, Codec, P)> {
    let mut declared: Vec<(u8, Codec, P)> = Vec::new();
    for (name, Mapping { frame_type, message }) in mappings {
        let taken = declared.iter().any(|(own, ..)| own == frame_type);
        if taken || (wire::COMMAND..=wire::INPUTS_RESPONSE).contains(frame_type) {
            let setting = format!("{direction}.{name}.frame_type");
            setup.error(
                &setting,
                format!("the type byte {frame_type} is taken"),
                "the app itself uses 1 to 3",
            );
        }
        match library.message(message, None, &mut |name| setup.find_type(name)) {
            Ok(bridge) => declared.push((
                *frame_type,
                bridge.codec,
                port(setup.port(name), &bridge.message_type),
            )),
            Err(error) => {
                setup.error(&format!("{direction}.{name}.message"), error.to_string(), "")
            }
        }
    }
    declared
}
