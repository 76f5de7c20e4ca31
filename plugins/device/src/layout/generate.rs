//! The protobuf message that a layout stands for: its fields by their own names, numbered from 1.

use robot_broker_plugin::reflect::prost_reflect::prost_types::field_descriptor_proto::{
    Label, Type,
};
use robot_broker_plugin::reflect::prost_reflect::prost_types::{
    DescriptorProto, FieldDescriptorProto, FileDescriptorProto,
};
use robot_broker_plugin::reflect::prost_reflect::{DescriptorPool, MessageDescriptor};

use super::record::{Field, Item, Kind, Leaf};

/// The type `INSTANCE.Port`.
pub(super) fn generate(
    instance: &str,
    port: &str,
    fields: &[Field],
    leaves: &[Leaf],
) -> Result<MessageDescriptor, String> {
    let (package, name) = (identifier(instance), identifier(&camel_case(port)));
    let file = FileDescriptorProto {
        name: Some(format!("device/{package}/{name}.proto")),
        package: Some(package.clone()),
        message_type: vec![message(&format!(".{package}"), name.clone(), fields, leaves)],
        syntax: Some("proto3".into()),
        ..FileDescriptorProto::default()
    };
    let mut pool = DescriptorPool::new();
    pool.add_file_descriptor_proto(file)
        .map_err(|why| format!("it has no protobuf form: {why}"))?;
    pool.get_message_by_name(&format!("{package}.{name}")).ok_or("its name is not valid".into())
}

fn message(scope: &str, name: String, fields: &[Field], leaves: &[Leaf]) -> DescriptorProto {
    let scope = format!("{scope}.{name}");
    let mut built = DescriptorProto { name: Some(name), ..DescriptorProto::default() };
    for (number, field) in (1..).zip(fields) {
        let (own, type_name) = match &field.items[0] {
            Item::Leaf(leaf) => (scalar(&leaves[*leaf]), None),
            Item::Group(inner) => {
                let name = identifier(&format!("{}Struct", camel_case(&field.name)));
                built.nested_type.push(message(&scope, name.clone(), inner, leaves));
                (Type::Message, Some(format!("{scope}.{name}")))
            }
        };
        built.field.push(FieldDescriptorProto {
            name: Some(field.name.clone()),
            number: Some(number),
            label: Some(if field.repeated { Label::Repeated } else { Label::Optional }.into()),
            r#type: Some(own.into()),
            type_name,
            ..FieldDescriptorProto::default()
        });
    }
    built
}

fn scalar(leaf: &Leaf) -> Type {
    match leaf.kind {
        _ if leaf.scale.is_some() => Type::Double,
        Kind::Bool => Type::Bool,
        Kind::Integer { signed: true, size: 8 } => Type::Int64,
        Kind::Integer { signed: true, .. } => Type::Int32,
        Kind::Integer { size: 8, .. } => Type::Uint64,
        Kind::Integer { .. } => Type::Uint32,
        Kind::Float { size: 4 } => Type::Float,
        Kind::Float { .. } => Type::Double,
        Kind::Text => Type::String,
        Kind::Bytes => Type::Bytes,
    }
}

fn camel_case(name: &str) -> String {
    let words = name.split(['_', '-']).filter_map(|word| word.split_at_checked(1));
    words.map(|(first, rest)| first.to_ascii_uppercase() + rest).collect()
}

/// The names of instances and ports may have dashes, and may begin with a digit.
fn identifier(name: &str) -> String {
    let prefix = if name.starts_with(|c: char| c.is_ascii_alphabetic()) { "" } else { "_" };
    format!("{prefix}{}", name.replace('-', "_"))
}
