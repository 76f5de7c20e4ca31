//! The text of a `.msg` file, or of one half of a `.srv` file.

use std::sync::Arc;

use crate::Error;
use crate::spec::{Count, Field, HEADER, Kind, Spec};

/// A longer fixed array would not fit a message.
const MAX_FIXED: usize = robot_broker_plugin::MAX_MESSAGE_BYTES;

/// Where a text comes from, for errors.
pub(crate) struct Origin<'a> {
    pub file: &'a str,
    pub first_line: usize,
}

pub(crate) type Find<'a> = dyn FnMut(&str) -> Result<Arc<Spec>, Error> + 'a;

/// Reads the definition of `name`. `find` is given the full names of the messages that it uses.
pub(crate) fn parse(
    name: &str,
    text: &str,
    origin: Origin,
    find: &mut Find,
) -> Result<Spec, Error> {
    let mut spec = Spec::new(name.into(), text.into());
    for (number, line) in (origin.first_line..).zip(text.lines()) {
        // A fault in a file that this one uses has its place already.
        let mut placed = false;
        let mut find =
            |name: &str| find(name).inspect_err(|Error(why)| placed = why.contains(".msg:"));
        add_line(&mut spec, line, &mut find).map_err(|Error(why)| {
            Error(if placed { why } else { format!("{}:{number}: {why}", origin.file) })
        })?;
    }
    Ok(spec)
}

/// A ROS 2 definition as ROS 1 would write it, line for line, without its constants.
pub(crate) fn from_ros2(text: &str) -> String {
    let line = |line: &str| {
        let code = line.split('#').next().unwrap_or_default().trim();
        let Some((type_name, rest)) = code.split_once(char::is_whitespace) else {
            return format!("{code}\n");
        };
        let rest = rest.trim_start();
        let (name, default) = rest.split_at(rest.find([' ', '\t', '=']).unwrap_or(rest.len()));
        if default.trim_start().starts_with('=') {
            return "\n".into();
        }
        let (base, array) = type_name.split_at(type_name.find('[').unwrap_or(type_name.len()));
        let base = match base.split('<').next().unwrap_or(base) {
            "byte" => "uint8",
            base => base,
        };
        format!("{base}{} {name}\n", if array.starts_with("[<=") { "[]" } else { array })
    };
    text.lines().map(line).collect()
}

pub(crate) fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

fn add_line(spec: &mut Spec, line: &str, find: &mut Find) -> Result<(), Error> {
    let code = line.split('#').next().unwrap_or_default().trim();
    if code.is_empty() {
        return Ok(());
    }
    let (declaration, value) = code.split_once('=').map_or((code, None), |(a, b)| (a, Some(b)));
    let [type_name, name] = declaration.split_whitespace().collect::<Vec<_>>()[..] else {
        return Err(Error(format!("`{code}` is neither `TYPE NAME` nor `TYPE NAME=VALUE`")));
    };
    if !is_name(name) {
        return Err(Error(format!(
            "`{name}` cannot name a field; use ASCII letters, digits and `_`"
        )));
    }
    if let Some(value) = value {
        if Kind::builtin(type_name).is_none() {
            return Err(Error(format!("a constant cannot have the type `{type_name}`")));
        }
        // A string constant runs to the end of its line, `#` and all.
        let whole = line.split_once('=').filter(|_| type_name == "string");
        let value = whole.map_or(value, |(_, value)| value).trim();
        spec.constants.push(format!("{type_name} {name}={value}"));
        return Ok(());
    }
    if spec.fields.iter().any(|field| field.name == name) {
        return Err(Error(format!("two fields are called `{name}`")));
    }
    let (base, count) = split_array(type_name)?;
    let package = spec.name.split('/').next().unwrap_or_default();
    let kind = match Kind::builtin(base) {
        Some(kind) => kind,
        None if base == "Header" => Kind::Message(find(HEADER)?),
        None if base.contains('/') => Kind::Message(find(base)?),
        None => Kind::Message(find(&format!("{package}/{base}"))?),
    };
    spec.push(Field { name: name.into(), kind, count })
}

fn split_array(type_name: &str) -> Result<(&str, Count), Error> {
    let Some((base, rest)) = type_name.split_once('[') else { return Ok((type_name, Count::One)) };
    match rest.strip_suffix(']').map(|digits| (digits, digits.parse())) {
        Some(("", _)) => Ok((base, Count::Variable)),
        Some((_, Ok(count @ ..=MAX_FIXED))) => Ok((base, Count::Fixed(count))),
        _ => Err(Error(format!("`{type_name}` is neither `{base}[]` nor `{base}[LENGTH]`"))),
    }
}
