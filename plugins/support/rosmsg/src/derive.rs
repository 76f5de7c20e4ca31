//! The ROS definition that a protobuf message stands for: its fields, in the order of their numbers.

use robot_broker_plugin::reflect::prost_reflect::{
    FieldDescriptor, Kind as Proto, MessageDescriptor,
};

use crate::parse::{Origin, parse};
use crate::spec::{Count, Field, HEADER, Kind, Spec};
use crate::{Error, MAX_DEPTH, standard};

pub(crate) const TIME: &str = "builtin_interfaces.Time";
pub(crate) const DURATION: &str = "builtin_interfaces.Duration";
/// The only fixed array among the shared types. Protobuf cannot say so itself.
const COVARIANCE: Count = Count::Fixed(36);

/// `geometry_msgs/Twist` for `geometry_msgs.Twist`.
pub(crate) fn ros_name(message: &MessageDescriptor) -> String {
    let package = message.package_name();
    let own = message.full_name()[package.len()..].trim_start_matches('.');
    format!("{}/{}", package.replace('.', "_"), own.replace('.', "_"))
}

pub(crate) fn derive(message: &MessageDescriptor, depth: usize) -> Result<Spec, Error> {
    if depth > MAX_DEPTH {
        return Err(Error(format!(
            "`{}` contains itself, as no ROS message can",
            message.full_name()
        )));
    }
    let name = ros_name(message);
    if let Some(text) = standard::definition(message) {
        return parse(&name, text, Origin { file: &name, first_line: 1 }, &mut |used| {
            let inner = message.parent_pool().get_message_by_name(&used.replace('/', "."));
            let inner = inner.ok_or_else(|| Error(format!("there is no type `{used}`")))?;
            derive(&inner, depth + 1).map(Into::into)
        });
    }
    // ROS 1 has a `seq`, which the shared header lacks, as ROS 2's does.
    let seq = Kind::builtin("uint32").filter(|_| name == HEADER);
    let seq = seq.map(|kind| Ok(Field { name: "seq".into(), kind, count: Count::One }));
    let own = message.fields().map(|field| derive_field(&field, depth));
    let mut spec = Spec::new(name, String::new());
    for field in seq.into_iter().chain(own) {
        let field = field?;
        spec.text += &format!("{} {}\n", field.type_name(), field.name);
        spec.push(field)?;
    }
    Ok(spec)
}

fn derive_field(field: &FieldDescriptor, depth: usize) -> Result<Field, Error> {
    let no_form =
        |what| Error(format!("`{}` is {what}, which ROS 1 has no form for", field.full_name()));
    if field.containing_oneof().is_some_and(|oneof| oneof.fields().len() > 1) {
        return Err(no_form("part of a oneof"));
    }
    let many = field.is_list() || field.is_map();
    let count = match field.name() {
        "covariance" if many && field.full_name().starts_with("geometry_msgs.") => COVARIANCE,
        _ if many || field.kind() == Proto::Bytes => Count::Variable,
        _ => Count::One,
    };
    let name = field.name().to_owned();
    let builtin = match field.kind() {
        Proto::Bool => "bool",
        Proto::Int32 | Proto::Sint32 | Proto::Sfixed32 | Proto::Enum(_) => "int32",
        Proto::Int64 | Proto::Sint64 | Proto::Sfixed64 => "int64",
        Proto::Uint32 | Proto::Fixed32 => "uint32",
        Proto::Uint64 | Proto::Fixed64 => "uint64",
        Proto::Float => "float32",
        Proto::Double => "float64",
        Proto::String => "string",
        Proto::Bytes if many => return Err(no_form("a list of bytes")),
        Proto::Bytes => "uint8",
        Proto::Message(inner) if inner.full_name() == TIME => "time",
        Proto::Message(inner) if inner.full_name() == DURATION => "duration",
        Proto::Message(inner) => {
            return Ok(Field {
                name,
                kind: Kind::Message(derive(&inner, depth + 1)?.into()),
                count,
            });
        }
    };
    Ok(Field { name, kind: Kind::builtin(builtin).ok_or_else(|| no_form(builtin))?, count })
}
