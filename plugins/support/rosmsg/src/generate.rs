//! The protobuf message that a ROS definition stands for: its fields, numbered from 1.

use robot_broker_plugin::reflect::prost_reflect::prost_types::field_descriptor_proto::{
    Label, Type,
};
use robot_broker_plugin::reflect::prost_reflect::prost_types::{
    DescriptorProto, FieldDescriptorProto, FileDescriptorProto,
};
use robot_broker_plugin::reflect::prost_reflect::{DescriptorPool, MessageDescriptor};

use crate::Error;
use crate::derive::{DURATION, TIME};
use crate::spec::{Builtin, Count, Field, Kind, Spec};

/// Adds `spec` to `pool`, unless that has a message of its name.
pub(crate) fn generate(spec: &Spec, pool: &mut DescriptorPool) -> Result<MessageDescriptor, Error> {
    let full_name = spec.name.replace('/', ".");
    if let Some(known) = pool.get_message_by_name(&full_name) {
        return Ok(known);
    }
    let (package, name) = spec.name.split_once('/').unwrap_or_default();
    let mut message = DescriptorProto { name: Some(name.into()), ..DescriptorProto::default() };
    let mut dependency = Vec::new();
    for (number, field) in (1..).zip(&spec.fields) {
        let inner = match &field.kind {
            Kind::Message(inner) => Some(generate(inner, pool)?),
            Kind::Builtin(_, Builtin::Time) => pool.get_message_by_name(TIME),
            Kind::Builtin(_, Builtin::Duration) => pool.get_message_by_name(DURATION),
            Kind::Builtin(..) => None,
        };
        dependency.extend(inner.as_ref().map(|inner| inner.parent_file().name().to_owned()));
        let repeated = field.count != Count::One && !field.is_bytes();
        message.field.push(FieldDescriptorProto {
            name: Some(field.name.clone()),
            number: Some(number),
            label: Some(if repeated { Label::Repeated } else { Label::Optional }.into()),
            r#type: Some(proto_type(field).into()),
            type_name: inner.map(|inner| format!(".{}", inner.full_name())),
            ..FieldDescriptorProto::default()
        });
    }
    dependency.sort();
    dependency.dedup();
    let file = FileDescriptorProto {
        name: Some(format!("ros1/{}.proto", spec.name)),
        package: Some(package.into()),
        dependency,
        message_type: vec![message],
        syntax: Some("proto3".into()),
        ..FileDescriptorProto::default()
    };
    let failed = |why: String| Error(format!("`{}` has no protobuf form: {why}", spec.name));
    pool.add_file_descriptor_proto(file).map_err(|error| failed(error.to_string()))?;
    pool.get_message_by_name(&full_name).ok_or_else(|| failed("its name is not valid".into()))
}

fn proto_type(field: &Field) -> Type {
    match field.kind {
        _ if field.is_bytes() => Type::Bytes,
        Kind::Message(_) | Kind::Builtin(_, Builtin::Time | Builtin::Duration) => Type::Message,
        Kind::Builtin(_, Builtin::Bool) => Type::Bool,
        Kind::Builtin(_, Builtin::Signed(8)) => Type::Int64,
        Kind::Builtin(_, Builtin::Signed(_)) => Type::Int32,
        Kind::Builtin(_, Builtin::Unsigned(8)) => Type::Uint64,
        Kind::Builtin(_, Builtin::Unsigned(_)) => Type::Uint32,
        Kind::Builtin(_, Builtin::Float(4)) => Type::Float,
        Kind::Builtin(_, Builtin::Float(_)) => Type::Double,
        Kind::Builtin(_, Builtin::String) => Type::String,
    }
}
