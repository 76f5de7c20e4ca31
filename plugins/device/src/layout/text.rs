//! A line of text to values and back, by a template such as `m {left:i32} {right:f32.2}`.

use std::io::Write;

use memchr::memmem;

use super::record::{Datum, Field, Item, Kind, Leaf, Record, is_name};

const TYPES: &str = "the types are i8 to i64, u8 to u64, x8 to x64 for hex, f32, f64, bool and str";
const MAX_DEPTH: usize = 16;

pub(super) struct Template {
    prefix: String,
    /// One for each leaf.
    holes: Vec<Hole>,
    /// What no `str` may hold, since the device could take it for the start of another command.
    reserved: Vec<u8>,
}

struct Hole {
    kind: Kind,
    hex: bool,
    /// For sending a float.
    decimals: Option<usize>,
    /// The text up to the next hole.
    after: String,
}

impl Template {
    pub fn new(mut rest: &str) -> Result<(Self, Vec<Leaf>, Vec<Field>), String> {
        let prefix = literal(&mut rest)?;
        let (mut holes, mut leaves, mut fields) = (Vec::new(), Vec::new(), Vec::new());
        while let Some(opened) = rest.strip_prefix('{') {
            let inner;
            (inner, rest) =
                opened.split_once('}').ok_or("a `{` is never closed; `{{` is a brace")?;
            let (path, own) =
                inner.split_once(':').ok_or(format!("write `{{{inner}:TYPE}}`; {TYPES}"))?;
            let hole = Hole::new(own, literal(&mut rest)?)
                .ok_or(format!("`{own}` is no type; {TYPES}"))?;
            if hole.after.is_empty() && !rest.is_empty() {
                return Err(format!("nothing shows where `{path}` ends; put text after it"));
            } else if !path.split('.').all(is_name) || path.split('.').count() > MAX_DEPTH {
                return Err(format!("`{path}` is no name for a field"));
            }
            insert(&mut fields, path, leaves.len()).ok_or(format!("`{path}` is there twice"))?;
            leaves.push(Leaf::new(path.into(), hole.kind));
            holes.push(hole);
        }
        let literals = holes.iter().flat_map(|hole| hole.after.bytes()).chain(prefix.bytes());
        let reserved = literals.filter(u8::is_ascii_punctuation).chain([b';']).collect();
        Ok((Self { prefix, holes, reserved }, leaves, fields))
    }

    /// `None` if the frame does not follow the template.
    pub fn read(&self, frame: &[u8], record: &mut Record) -> Option<()> {
        let is_end = |rest: &[u8]| rest.iter().all(|byte| b"\r\n".contains(byte));
        let mut rest = frame.strip_prefix(self.prefix.as_bytes())?;
        for hole in &self.holes {
            // A number may be padded, and its sign is not the text that follows it.
            let start = if hole.kind.is_number() {
                rest.len() - rest.trim_ascii_start().len() + 1
            } else {
                0
            };
            let end = match hole.after.as_bytes() {
                [] => rest.iter().rposition(|byte| !is_end(&[*byte])).map_or(0, |last| last + 1),
                after => start + memmem::find(rest.get(start..)?, after)?,
            };
            let datum = match hole.kind {
                Kind::Text => record.store(&rest[..end]),
                _ => hole.number(str::from_utf8(&rest[..end]).ok()?.trim())?,
            };
            record.data.push(datum);
            rest = &rest[end + hole.after.len()..];
        }
        is_end(rest).then_some(())
    }

    /// An error is the leaf that does not fit.
    pub fn write(&self, record: &Record, frame: &mut Vec<u8>) -> Result<(), usize> {
        frame.extend_from_slice(self.prefix.as_bytes());
        for (leaf, hole) in self.holes.iter().enumerate() {
            let start = frame.len();
            match record.bytes_of(leaf) {
                Some(text) => frame.extend_from_slice(text),
                None => hole.write_number(&record.data[leaf], frame).ok_or(leaf)?,
            }
            let length = frame.len() - start;
            frame.extend_from_slice(hole.after.as_bytes());
            let is_reserved = |byte: &u8| byte.is_ascii_control() || self.reserved.contains(byte);
            let ends_early = || {
                !hole.after.is_empty()
                    && memmem::find(&frame[start..], hole.after.as_bytes()) != Some(length)
            };
            if hole.kind == Kind::Text
                && (frame[start..][..length].iter().any(is_reserved) || ends_early())
            {
                return Err(leaf);
            }
        }
        Ok(())
    }
}

impl Hole {
    fn new(name: &str, after: String) -> Option<Self> {
        let (name, decimals) = match name.split_once('.') {
            Some((name @ ("f32" | "f64"), digits)) => {
                (name, Some(digits.parse::<u8>().ok()?.into()))
            }
            _ => (name, None),
        };
        let size = |bits| Some(1 << ["8", "16", "32", "64"].iter().position(|own| *own == bits)?);
        let kind = match name.split_at_checked(1)? {
            _ if name == "bool" => Kind::Bool,
            _ if name == "str" => Kind::Text,
            ("f", bits @ ("32" | "64")) => Kind::Float { size: size(bits)? },
            (sign @ ("i" | "u" | "x"), bits) => {
                Kind::Integer { signed: sign == "i", size: size(bits)? }
            }
            _ => return None,
        };
        Some(Self { kind, hex: name.starts_with('x'), decimals, after })
    }

    fn number(&self, text: &str) -> Option<Datum> {
        let integer =
            || i128::from_str_radix(text, if self.hex { 16 } else { 10 }).ok().map(Datum::Integer);
        match self.kind {
            Kind::Integer { signed, size } => {
                integer().filter(|it| it.integer(signed, size).is_some())
            }
            Kind::Float { size } => Datum::Float(text.parse().ok()?)
                .float(size)
                .filter(|it| it.is_finite())
                .map(Datum::Float),
            _ => integer().filter(|it| it.boolean().is_some()),
        }
    }

    fn write_number(&self, datum: &Datum, out: &mut Vec<u8>) -> Option<()> {
        let written = match self.kind {
            Kind::Integer { size, .. } if self.hex => {
                write!(out, "{:0digits$X}", datum.integer(false, size)?, digits = 2 * size)
            }
            Kind::Integer { signed, size } => write!(out, "{}", datum.integer(signed, size)?),
            Kind::Float { size } => {
                // Adding 0 takes the sign off a zero.
                let number = datum.float(size).filter(|it| it.is_finite())? + 0.0;
                match self.decimals {
                    Some(decimals) => write!(out, "{number:.decimals$}"),
                    None if size == 4 => write!(out, "{}", number as f32),
                    None => write!(out, "{number}"),
                }
            }
            _ => write!(out, "{}", u8::from(datum.boolean()?)),
        };
        written.ok()
    }
}

/// Takes the text up to the next hole off `rest`.
fn literal(rest: &mut &str) -> Result<String, String> {
    let mut text = String::new();
    while let Some(next) = rest.chars().next() {
        let doubled = rest.starts_with("{{") || rest.starts_with("}}");
        match next {
            '{' if !doubled => break,
            '}' if !doubled => return Err("a `}` closes nothing; `}}` is a brace".into()),
            _ => text.push(next),
        }
        *rest = &rest[next.len_utf8() + usize::from(doubled)..];
    }
    Ok(text)
}

/// `None` if the place is taken.
fn insert(fields: &mut Vec<Field>, path: &str, leaf: usize) -> Option<()> {
    let (name, inner) =
        path.split_once('.').map_or((path, None), |(name, rest)| (name, Some(rest)));
    let known = fields.iter().position(|field| field.name == name);
    if known.is_none() {
        let item = if inner.is_some() { Item::Group(Vec::new()) } else { Item::Leaf(leaf) };
        fields.push(Field { name: name.into(), repeated: false, items: vec![item] });
    }
    let at = known.unwrap_or(fields.len() - 1);
    match (&mut fields[at].items[0], inner) {
        (Item::Group(group), Some(inner)) => insert(group, inner, leaf),
        _ => known.is_none().then_some(()),
    }
}
