use robot_broker_plugin::reflect::prost_reflect::{Kind as Proto, MessageDescriptor};

use crate::scalar::Scalar;
use crate::spec::{Builtin, Count, Field, HEADER, Kind, Spec};
use crate::{Error, from_ros, to_ros};

/// Converts between a ROS 1 message and a protobuf one, with no message built in between.
///
/// Every ROS field needs a protobuf field of its name; further protobuf fields are left alone.
#[derive(Clone, Debug)]
pub struct Codec {
    pub(crate) slots: Vec<Slot>,
}

/// One ROS field.
#[derive(Clone, Debug)]
pub(crate) struct Slot {
    pub name: String,
    /// The protobuf field. Only a header's `seq` has none.
    pub number: Option<u32>,
    pub count: Count,
    pub form: Form,
}

#[derive(Clone, Debug)]
pub(crate) enum Form {
    Scalar(Scalar),
    Text,
    /// A whole `uint8` or `int8` array, with its length if that is fixed.
    Bytes(Option<usize>),
    Message(Codec),
}

/// Why some bytes cannot be converted.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{why}", if field.is_empty() { String::new() } else { format!("`{field}`: ") })]
pub struct Malformed {
    field: String,
    why: &'static str,
}

impl Malformed {
    pub(crate) const fn new(why: &'static str) -> Self {
        Self { field: String::new(), why }
    }

    pub(crate) fn within(mut self, slot: &Slot) -> Self {
        let dot = if self.field.is_empty() { "" } else { "." };
        self.field = format!("{}{dot}{}", slot.name, self.field);
        self
    }
}

impl Codec {
    /// Pairs the fields by name.
    pub fn new(spec: &Spec, message: &MessageDescriptor) -> Result<Self, Error> {
        let slots = spec.fields.iter().map(|field| Slot::new(spec, field, message));
        Ok(Self { slots: slots.collect::<Result<_, _>>()? })
    }

    /// Appends the protobuf form of the ROS message at the start of `ros`, and returns what is left.
    pub fn to_protobuf<'a>(
        &self,
        mut ros: &'a [u8],
        out: &mut Vec<u8>,
    ) -> Result<&'a [u8], Malformed> {
        from_ros::message(self, &mut ros, out).map(|()| ros)
    }

    /// Appends the ROS form of `protobuf`. An empty list fills a fixed array with zeros.
    pub fn to_ros(&self, protobuf: &[u8], out: &mut Vec<u8>) -> Result<(), Malformed> {
        to_ros::message(self, protobuf, out)
    }
}

impl Slot {
    fn new(spec: &Spec, field: &Field, message: &MessageDescriptor) -> Result<Self, Error> {
        let mismatch = |why: &str| {
            let (ros, proto, own) = (&spec.name, message.full_name(), field.type_name());
            Error(format!("`{ros}` has `{own} {}`, and `{proto}` {why}", field.name))
        };
        // The matrices of `CameraInfo` have capitals in ROS 1 only.
        let lower = || message.get_field_by_name(&field.name.to_lowercase());
        let own = message.get_field_by_name(&field.name).or_else(lower);
        let (kind, many) = match &own {
            Some(own) => (own.kind(), own.is_list() || own.is_map()),
            None if spec.name == HEADER && field.name == "seq" => (Proto::Uint32, false),
            None => return Err(mismatch("has no field of that name")),
        };
        let (name, number) = (field.name.clone(), own.map(|own| own.number()));
        let signed_bytes =
            field.count != Count::One && matches!(field.kind, Kind::Builtin(_, Builtin::Signed(1)));
        if (field.is_bytes() || signed_bytes) && kind == Proto::Bytes && !many {
            let fixed = if let Count::Fixed(length) = field.count { Some(length) } else { None };
            return Ok(Self { name, number, count: Count::One, form: Form::Bytes(fixed) });
        }
        let form = match (&field.kind, &kind) {
            _ if many == (field.count == Count::One) => None,
            (Kind::Message(inner), Proto::Message(own)) => {
                Some(Form::Message(Codec::new(inner, own)?))
            }
            (Kind::Builtin(_, Builtin::Time), Proto::Message(own)) => {
                clock(own, Builtin::Unsigned(4))
            }
            (Kind::Builtin(_, Builtin::Duration), Proto::Message(own)) => {
                clock(own, Builtin::Signed(4))
            }
            (Kind::Builtin(_, Builtin::String), Proto::String) => Some(Form::Text),
            (Kind::Builtin(_, Builtin::String), Proto::Bytes) => Some(Form::Bytes(None)),
            (Kind::Builtin(_, builtin), _) => Scalar::new(*builtin, &kind).map(Form::Scalar),
            _ => None,
        };
        let form = form.ok_or_else(|| mismatch("gives it another kind of type"))?;
        Ok(Self { name, number, count: field.count, form })
    }
}

/// A `time` or a `duration`: seconds and then nanoseconds.
fn clock(message: &MessageDescriptor, half: Builtin) -> Option<Form> {
    let slot = |name: &str| {
        let field = message.get_field_by_name(name)?;
        let form = Form::Scalar(Scalar::new(half, &field.kind())?);
        Some(Slot { name: name.into(), number: Some(field.number()), count: Count::One, form })
    };
    Some(Form::Message(Codec { slots: vec![slot("sec")?, slot("nanosec")?] }))
}
