//! `broker inspect` and `broker plugins`.

use std::path::Path;

use robot_broker_reflect::MessageDescriptor;
use robot_broker_reflect::prost_reflect::{FieldDescriptor, Kind};

use super::settings;
use super::subject::{Subject, identify};
use crate::cli::Globals;
use crate::cli::live::messages::kind;
use crate::cli::output::{columns, say};
use crate::wiring::Spec;
use crate::{Result, Text};

pub(crate) fn plugins(globals: &Globals) -> Result {
    let loader = globals.loader();
    let rows = loader.names().into_iter().map(|name| match identify(&loader, &name) {
        Ok((build, about)) => [name, about.version, about.description, build.shown_path()],
        Err(error) => [name, String::new(), "(unusable)".to_owned(), error.to_string()],
    });
    say(columns(["PLUGIN", "VERSION", "DOES", "FROM"], rows))
}

pub(crate) fn inspect(subject: &Subject, globals: &Globals) -> Result {
    let loader = globals.loader();
    let (build, about) = identify(&loader, &subject.plugin)?;
    let facts = [
        ("plugin", about.name.clone()),
        ("does", about.description.clone()),
        ("version", about.version.clone()),
        ("ABI", robot_broker_abi::VERSION.to_string()),
        ("compiler", about.compiler.clone()),
        ("path", build.shown_path()),
        ("build", build.hash.clone()),
    ];
    for (key, value) in facts.iter().filter(|(_, value)| !value.is_empty()) {
        say(format_args!("{key:<10}{}", Text(value)))?;
    }
    match serde_json::from_str(&about.schema) {
        Ok(schema) => say(format_args!(
            "\n{}",
            columns(["SETTING", "TYPE", "DEFAULT", "MEANING"], settings::rows(&schema))
        ))?,
        Err(_) => say("\nIt gives no schema of its settings.")?,
    }
    if subject.config.is_none() && !about.example.is_empty() {
        say("\nWith its example config:")?;
        about.example.lines().try_for_each(|line| say(format_args!("    {}", Text(line))))?;
    }
    let wiring = subject.wiring(&loader, &build, &about, Path::new(""))?;
    wiring.instances.iter().try_for_each(|entry| declarations(&entry.spec))
}

fn declarations(spec: &Spec) -> Result {
    let description = &spec.description;
    let ports = description.ports.iter().map(|port| {
        let kind =
            kind(port.is_output(), port.is_retained(), port.is_urgent(), port.reply.as_deref());
        [
            port.name.clone(),
            port.message_type.as_ref().map_or("any", |of| &of.name).to_owned(),
            kind,
        ]
    });
    say(format_args!("\n{}", columns(["PORT", "TYPE", "KIND"], ports)))?;
    say(format_args!("\nCounters: {}", Text(description.counters.join(", "))))?;

    let types = description.ports.iter().filter_map(|port| port.message_type.as_ref());
    let mut pending: Vec<MessageDescriptor> = types
        .filter_map(|of| robot_broker_reflect::describe(&of.name, &of.descriptor).ok())
        .rev()
        .collect();
    let mut shown = Vec::new();
    while let Some(message) = pending.pop() {
        if shown.iter().any(|name| name == message.full_name()) {
            continue;
        }
        shown.push(message.full_name().to_owned());
        pending.extend(message.fields().filter_map(|field| field.kind().as_message().cloned()));
        if !message.is_map_entry() {
            say(format_args!("\nmessage {} {{", Text(message.full_name())))?;
            for field in message.fields() {
                say(Text(format_args!(
                    "    {} {} = {};",
                    type_of(&field),
                    field.name(),
                    field.number()
                )))?;
            }
            say("}")?;
        }
    }
    Ok(())
}

fn type_of(field: &FieldDescriptor) -> String {
    let one = match field.kind() {
        Kind::Message(entry) if field.is_map() => {
            return format!(
                "map<{}, {}>",
                type_of(&entry.map_entry_key_field()),
                type_of(&entry.map_entry_value_field())
            );
        }
        Kind::Enum(choices) => {
            format!(
                "enum({})",
                choices
                    .values()
                    .map(|value| value.name().to_owned())
                    .collect::<Vec<_>>()
                    .join(", ")
            )
        }
        other => format!("{other:?}"),
    };
    if field.is_list() { format!("repeated {one}") } else { one }
}
