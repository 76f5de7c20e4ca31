//! Functions and descriptors as people type and read them:
//! `posicion(meta: geometry_msgs/Point) -> exito: std_msgs/Bool`.

use std::fmt;
use std::str::FromStr;

use crate::descriptor::{Descriptor, Event, Function, Parameter};

fn parameters(text: &str) -> Result<Vec<Parameter>, String> {
    let one = |text: &str| match text.split_once(':') {
        Some((name, rostype)) => Ok(Parameter {
            name: name.trim().to_owned(),
            rostype: rostype.trim().to_owned(),
            description: String::new(),
        }),
        None => Err(format!("{:?} needs a type, as in `exito: std_msgs/Bool`", text.trim())),
    };
    text.split(',').filter(|text| !text.trim().is_empty()).map(one).collect()
}

impl FromStr for Function {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (head, outputs) = text.split_once("->").unwrap_or((text, ""));
        let (name, inputs) = (head.trim().strip_suffix(')').and_then(|head| head.split_once('(')))
            .ok_or("write it as in `name(argument: pkg/Type) -> result: pkg/Type`")?;
        let outputs = parameters(outputs.trim().trim_start_matches('(').trim_end_matches(')'))?;
        let (name, inputs) = (name.trim().to_owned(), parameters(inputs)?);
        Ok(Self { name, inputs, outputs, ..Self::default() })
    }
}

impl FromStr for Event {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Function { name, inputs, outputs, .. } = text.parse()?;
        match outputs.is_empty() {
            true => Ok(Self { name, values: inputs, description: String::new() }),
            false => Err("an event returns nothing; write `name(value: pkg/Type)`".to_owned()),
        }
    }
}

/// Text from a file, without the characters that a terminal would obey.
fn plain(text: &str) -> String {
    text.replace(char::is_control, " ")
}

fn list(parameters: &[Parameter]) -> String {
    let each = parameters.iter().map(|p| plain(&format!("{}: {}", p.name, p.rostype)));
    each.collect::<Vec<_>>().join(", ")
}

impl fmt::Display for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let arrow = if self.outputs.is_empty() { "" } else { " -> " };
        write!(f, "{}({}){arrow}{}", plain(&self.name), list(&self.inputs), list(&self.outputs))
    }
}

fn note(f: &mut fmt::Formatter<'_>, label: &str, text: &str) -> fmt::Result {
    if text.is_empty() { Ok(()) } else { writeln!(f, "    {}{}", plain(label), plain(text)) }
}

impl fmt::Display for Descriptor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let explain = |f: &mut fmt::Formatter<'_>, parameters: &[Parameter]| {
            parameters.iter().try_for_each(|p| note(f, &format!("{}: ", p.name), &p.description))
        };
        writeln!(f, "{}", plain(&self.name))?;
        note(f, "", &self.description)?;
        note(f, "Hardware: ", &self.hardware.join(", "))?;
        for function in &self.functions {
            writeln!(f, "\n{function}")?;
            note(f, "", &function.description)?;
            note(f, "Condition: ", &function.condition)?;
            explain(f, &function.inputs)?;
            explain(f, &function.outputs)?;
        }
        for event in &self.events {
            writeln!(f, "\nevent {}({})", plain(&event.name), list(&event.values))?;
            note(f, "", &event.description)?;
            explain(f, &event.values)?;
        }
        Ok(())
    }
}
