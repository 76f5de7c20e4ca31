//! One number in both encodings.

use robot_broker_plugin::protobuf::WireType;
use robot_broker_plugin::reflect::prost_reflect::Kind;

use crate::spec::Builtin;

/// How protobuf holds a number. On the wire each is at most 64 raw bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Encoding {
    Bool,
    Integer { signed: bool, size: usize, fixed: bool },
    ZigZag { size: usize },
    Float { size: usize },
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Scalar {
    ros: Builtin,
    proto: Encoding,
}

impl Scalar {
    /// `None` unless both are booleans, both integers or both floats.
    pub fn new(ros: Builtin, proto: &Kind) -> Option<Self> {
        let integer = |signed, size, fixed| Encoding::Integer { signed, size, fixed };
        let proto = match (ros, proto) {
            (Builtin::Bool, Kind::Bool) => Encoding::Bool,
            (Builtin::Float(_), Kind::Float) => Encoding::Float { size: 4 },
            (Builtin::Float(_), Kind::Double) => Encoding::Float { size: 8 },
            (Builtin::Signed(_) | Builtin::Unsigned(_), _) => match proto {
                Kind::Int32 | Kind::Enum(_) => integer(true, 4, false),
                Kind::Int64 => integer(true, 8, false),
                Kind::Uint32 => integer(false, 4, false),
                Kind::Uint64 => integer(false, 8, false),
                Kind::Sfixed32 => integer(true, 4, true),
                Kind::Sfixed64 => integer(true, 8, true),
                Kind::Fixed32 => integer(false, 4, true),
                Kind::Fixed64 => integer(false, 8, true),
                Kind::Sint32 => Encoding::ZigZag { size: 4 },
                Kind::Sint64 => Encoding::ZigZag { size: 8 },
                _ => return None,
            },
            _ => return None,
        };
        Some(Self { ros, proto })
    }

    pub fn ros_size(self) -> usize {
        match self.ros {
            Builtin::Signed(size) | Builtin::Unsigned(size) | Builtin::Float(size) => size,
            _ => 1,
        }
    }

    pub fn wire_type(self) -> WireType {
        match self.proto {
            Encoding::Integer { size: 4, fixed: true, .. } | Encoding::Float { size: 4 } => {
                WireType::Fixed32
            }
            Encoding::Integer { fixed: true, .. } | Encoding::Float { .. } => WireType::Fixed64,
            _ => WireType::Varint,
        }
    }

    /// Protobuf's bits for ROS's. `None` if the number does not fit.
    pub fn proto_bits(self, bits: u64) -> Option<u64> {
        let number = widen(bits, matches!(self.ros, Builtin::Signed(_)), self.ros_size());
        match self.proto {
            Encoding::Bool => Some((bits != 0).into()),
            Encoding::Float { size } => Some(resize_float(bits, self.ros_size(), size)),
            Encoding::Integer { signed, size, .. } => narrow(number, signed, size),
            Encoding::ZigZag { size } => {
                narrow(number, true, size).map(|_| ((number << 1) ^ (number >> 127)) as u64)
            }
        }
    }

    /// ROS's bits for protobuf's. `None` if the number does not fit.
    pub fn ros_bits(self, bits: u64) -> Option<u64> {
        let number = match self.proto {
            Encoding::Bool => (bits != 0).into(),
            Encoding::Float { size } => return Some(resize_float(bits, size, self.ros_size())),
            Encoding::Integer { signed, size, .. } => widen(bits, signed, size),
            Encoding::ZigZag { .. } => i128::from(bits >> 1) ^ -i128::from(bits & 1),
        };
        narrow(number, matches!(self.ros, Builtin::Signed(_)), self.ros_size())
    }
}

fn widen(bits: u64, signed: bool, size: usize) -> i128 {
    let unused = 64 - 8 * size;
    let top = bits << unused;
    if signed { (top.cast_signed() >> unused).into() } else { (top >> unused).into() }
}

fn narrow(number: i128, signed: bool, size: usize) -> Option<u64> {
    Some(number as u64).filter(|bits| widen(*bits, signed, size) == number)
}

fn resize_float(bits: u64, from: usize, to: usize) -> u64 {
    match (from, to) {
        (4, 8) => f64::from(f32::from_bits(bits as u32)).to_bits(),
        (8, 4) => (f64::from_bits(bits) as f32).to_bits().into(),
        _ => bits,
    }
}
