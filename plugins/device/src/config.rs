use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::PathBuf;

use robot_broker_plugin::net::Address;
use robot_broker_plugin::serial::Parity;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The settings of `device`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// How the device is reached.
    pub link: LinkConfig,
    /// How its bytes are cut into frames. Without it, each datagram or read is one.
    #[serde(default)]
    pub framing: Framing,
    /// What each frame ends with.
    #[serde(default)]
    pub checksum: Option<ChecksumConfig>,
    /// The longest frame on the wire, without its delimiter.
    #[serde(default = "number::<4096>")]
    pub max_frame_bytes: usize,
    /// With `Fixed` and `Length`: a half frame is given up after this long without a byte.
    #[serde(default = "half_a_second")]
    pub gap_ms: NonZeroU32,
    /// Outputs, and the layouts of the frames that they carry.
    #[serde(default)]
    pub receive: BTreeMap<String, LayoutConfig>,
    /// Inputs, and the layouts of the frames that they become.
    #[serde(default)]
    pub send: BTreeMap<String, LayoutConfig>,
    /// Frames to send whenever the link has come up.
    #[serde(default)]
    pub on_connect: Vec<Literal>,
    /// Frames to send again and again.
    #[serde(default)]
    pub poll: Vec<Poll>,
    /// Without a good frame for this long, the instance is unhealthy.
    #[serde(default)]
    pub silence_ms: Option<NonZeroU32>,
}

/// How a device is reached.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub enum LinkConfig {
    /// A serial port.
    Serial {
        /// Its device file.
        path: PathBuf,
        /// Bits a second.
        baud: u32,
        /// From 5 to 8. Without it, 8.
        #[serde(default)]
        data_bits: Option<u8>,
        /// Without it, none.
        #[serde(default)]
        parity: Parity,
        /// 1 or 2. Without it, 1.
        #[serde(default)]
        stop_bits: Option<u8>,
        /// The level for DTR. Without it, raised.
        #[serde(default)]
        dtr: Option<bool>,
        /// Likewise for RTS.
        #[serde(default)]
        rts: Option<bool>,
        /// How long to wait after opening, for a board that then resets.
        #[serde(default)]
        pause_ms: u32,
    },
    /// Datagrams.
    Udp {
        /// Where they arrive. Without it, a free port.
        #[serde(default)]
        listen: Option<Address>,
        /// Where they go. Without it, to the sender of the latest good frame.
        #[serde(default)]
        peer: Option<Address>,
    },
    /// A connection that the broker makes.
    TcpClient {
        /// Where the device listens.
        peer: Address,
    },
    /// A connection that the device makes. A new one takes the place of the last.
    TcpServer {
        /// Where it connects to.
        listen: Address,
    },
    /// No hardware: bytes leave on the port `link_tx` and arrive on `link_rx`.
    Routed,
}

/// How bytes are cut into frames.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub enum Framing {
    /// Each datagram or read is a frame.
    #[default]
    Whole,
    /// Each frame is followed by the same bytes.
    Lines {
        /// Those bytes. Without it, a line feed.
        #[serde(default = "line_feed")]
        end: Literal,
    },
    /// All frames are equally long.
    Fixed {
        /// Their length, with the checksum.
        size: usize,
        /// What each begins with.
        #[serde(default)]
        start: Literal,
    },
    /// Each frame says how long it is.
    Length {
        /// What each begins with.
        #[serde(default)]
        start: Literal,
        /// The offset of the length field. Without it, just after `start`.
        #[serde(default)]
        at: Option<usize>,
        /// Its size in bytes, from 1 to 4.
        #[serde(default = "number::<1>")]
        size: usize,
        /// Its byte order.
        #[serde(default)]
        order: Order,
        /// How many of the frame's bytes it does not count. Without it, all up to its own end,
        /// and the checksum.
        #[serde(default)]
        plus: Option<usize>,
    },
    /// Consistent overhead byte stuffing, with a zero after each frame.
    Cobs,
    /// RFC 1055.
    Slip,
}

/// A checksum at the end of each frame.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ChecksumConfig {
    /// `sum8`, `sum16`, `lrc`, `xor`, `fletcher8`, `fletcher16`, or a CRC such as `CRC-16/MODBUS`.
    pub kind: String,
    /// How many of the frame's first bytes it does not cover.
    #[serde(default)]
    pub from: usize,
    /// Its byte order.
    #[serde(default)]
    pub order: Order,
    /// Makes it hex digits that follow this text, which it does not cover.
    #[serde(default)]
    pub hex_after: Option<String>,
}

/// The frames of one port.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct LayoutConfig {
    /// A C struct, or its body.
    pub c: Option<String>,
    /// A line of text, such as `m {left:i32} {right:i32}`.
    pub text: Option<String>,
    /// Fields that are constant. They choose the layout, and are filled in on sending.
    pub is: BTreeMap<String, Constant>,
    /// Fields that the message leaves out. They are sent as zero.
    pub skip: Vec<String>,
    /// A field's value is its number on the wire times this, plus its `offset`.
    pub scale: BTreeMap<String, f64>,
    /// See `scale`.
    pub offset: BTreeMap<String, f64>,
    /// The byte order of a struct.
    pub order: Order,
    /// Whether a struct has padding, so that each number lies at a multiple of its size.
    pub aligned: bool,
    /// The port's type, whose fields are paired by name. Without it, `INSTANCE.Port` is made.
    pub message: Option<String>,
    /// For `send`: makes it a motion input.
    pub at_stop: Option<AtStop>,
}

/// What a motion input gets when the robot's stop is latched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
pub enum AtStop {
    /// A message in which every number is 0.
    Zero,
    /// No message.
    Hold,
}

/// A frame to send again and again.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Poll {
    /// The frame.
    pub frame: Literal,
    /// The period.
    pub every_ms: NonZeroU32,
}

/// The order of a number's bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Order {
    /// The lowest first.
    #[default]
    Little,
    /// The highest first.
    Big,
}

/// Bytes, as text or as a list of numbers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "text, or a list of numbers from 0 to 255")]
pub enum Literal {
    /// Its UTF-8.
    Text(String),
    /// Themselves.
    Bytes(Vec<u8>),
}

/// The value of a constant field.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "a whole number, text, or a list of numbers from 0 to 255")]
pub enum Constant {
    /// For a number.
    Number(i64),
    /// For text or bytes.
    Bytes(Literal),
}

impl Default for Literal {
    fn default() -> Self {
        Self::Bytes(Vec::new())
    }
}

impl std::ops::Deref for Literal {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Bytes(bytes) => bytes,
        }
    }
}

impl Order {
    /// The number in up to 16 `bytes`.
    pub(crate) fn read(self, bytes: &[u8]) -> u128 {
        let add = |sum: u128, byte: &u8| sum << 8 | u128::from(*byte);
        match self {
            Self::Little => bytes.iter().rev().fold(0, add),
            Self::Big => bytes.iter().fold(0, add),
        }
    }

    /// Fills `bytes` with the low end of `number`.
    pub(crate) fn write(self, number: u128, bytes: &mut [u8]) {
        bytes.copy_from_slice(&number.to_le_bytes()[..bytes.len()]);
        if self == Self::Big {
            bytes.reverse();
        }
    }
}

fn number<const N: usize>() -> usize {
    N
}

fn half_a_second() -> NonZeroU32 {
    const { NonZeroU32::new(500).unwrap() }
}

fn line_feed() -> Literal {
    Literal::Text("\n".into())
}
