//! A port's layout: from a frame to an encoded message, and back. No I/O.
//!
//! [`binary`] and [`text`] turn a frame into a [`Record`] of values, and [`mapping`] turns that into
//! protobuf. Constants and scales are applied here, in between.

mod binary;
mod c_syntax;
mod c_tokens;
mod generate;
mod mapping;
mod record;
mod text;

use binary::Binary;
use mapping::Mapping;
pub(crate) use record::Record;
use record::{Datum, Kind, Leaf};
use robot_broker_plugin::text::suggest;
use robot_broker_plugin::{MessageType, Setup, reflect};
use text::Template;

use crate::config::{Constant, LayoutConfig};

/// The most bytes in a `c` or a `text`.
const MAX_SOURCE: usize = 32 << 10;

pub(crate) struct Layout {
    pub message_type: MessageType,
    form: Form,
    leaves: Vec<Leaf>,
    constants: Vec<(usize, Constant)>,
    mapping: Mapping,
}

enum Form {
    Binary(Binary),
    Text(Template),
}

/// Why values cannot pass between a frame and a message.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Misfit {
    /// The message is no protobuf of its type.
    Broken,
    /// A list has another length than its array.
    Count,
    Leaf(usize),
}

/// The setting within the layout, and what is wrong with it.
type Mistake = (String, String);

impl Layout {
    /// Checks the layout at `setting`. `own` are the types of the instance's ports so far.
    pub fn new(
        setup: &mut Setup,
        setting: &str,
        port: &str,
        config: &LayoutConfig,
        own: &mut Vec<MessageType>,
    ) -> Option<Self> {
        let named = match &config.message {
            Some(name) => {
                let known = own.iter().find(|known| known.name == **name).cloned();
                Some(known.or_else(|| setup.require_type(&format!("{setting}.message"), name))?)
            }
            None => None,
        };
        let built = Self::build(&setup.instance(), port, config, named);
        let report = |(place, why): Mistake| {
            let (message, help) = why.split_once("; ").unwrap_or((&why, ""));
            setup.error(format!("{setting}.{place}").trim_end_matches('.'), message, help);
        };
        built.map_err(report).ok().inspect(|layout| own.push(layout.message_type.clone()))
    }

    fn build(
        instance: &str,
        port: &str,
        config: &LayoutConfig,
        named: Option<MessageType>,
    ) -> Result<Self, Mistake> {
        let at = |place: &'static str| move |why: String| (place.to_owned(), why);
        let (form, mut leaves, mut fields) = match (&config.c, &config.text) {
            (Some(source), _) | (_, Some(source)) if source.len() > MAX_SOURCE => {
                return Err(at("")(format!("a layout has at most {MAX_SOURCE} bytes")));
            }
            (Some(source), None) => {
                let (binary, leaves, fields) =
                    Binary::new(source, config.order, config.aligned).map_err(at("c"))?;
                (Form::Binary(binary), leaves, fields)
            }
            (None, Some(source)) => {
                let (template, leaves, fields) = Template::new(source).map_err(at("text"))?;
                (Form::Text(template), leaves, fields)
            }
            _ => return Err(at("")("a layout needs either `c` or `text`".into())),
        };
        let constants = constants(config, &form, &mut leaves)?;
        for path in &config.skip {
            named_by(&leaves, path)
                .map_err(at("skip"))?
                .into_iter()
                .for_each(|leaf| leaves[leaf].hidden = true);
        }
        apply_scales(config, &mut leaves)?;
        record::prune(&mut fields, &leaves);
        let message = match &named {
            Some(own) => reflect::describe(&own.name, &own.descriptor)
                .map_err(|why| at("message")(why.to_string()))?,
            None => generate::generate(instance, port, &fields, &leaves).map_err(at(""))?,
        };
        let mapping = Mapping::new(&fields, &leaves, &message).map_err(at("message"))?;
        let message_type = named.unwrap_or_else(|| MessageType {
            name: message.full_name().to_owned().into(),
            descriptor: reflect::descriptor_of(&message).into(),
        });
        Ok(Self { message_type, form, leaves, constants, mapping })
    }

    /// The length of its frames, if it is a struct.
    pub fn size(&self) -> Option<usize> {
        if let Form::Binary(binary) = &self.form { Some(binary.size) } else { None }
    }

    /// Replaces `message` with what `frame` says. `None` if the frame has another layout.
    pub fn decode(
        &self,
        frame: &[u8],
        record: &mut Record,
        message: &mut Vec<u8>,
    ) -> Option<Result<(), Misfit>> {
        record.clear();
        match &self.form {
            Form::Binary(binary) => binary.read(frame, record)?,
            Form::Text(template) => template.read(frame, record)?,
        }
        let holds = |(leaf, constant): &(usize, Constant)| match constant {
            Constant::Number(number) => record.data[*leaf] == Datum::Integer((*number).into()),
            Constant::Bytes(bytes) => record.bytes_of(*leaf) == Some(bytes),
        };
        self.constants.iter().all(holds).then_some(())?;
        self.rescale(record, |raw, scale, offset| raw * scale + offset);
        message.clear();
        Some(self.mapping.encode(record, message))
    }

    /// Replaces `frame` with what `message` says.
    pub fn encode(
        &self,
        message: &[u8],
        record: &mut Record,
        frame: &mut Vec<u8>,
    ) -> Result<(), Misfit> {
        record.clear();
        record.data.extend(self.leaves.iter().map(Leaf::zero));
        self.mapping.decode(message, record)?;
        self.rescale(record, |value, scale, offset| (value - offset) / scale);
        for (leaf, constant) in &self.constants {
            record.data[*leaf] = match constant {
                Constant::Number(number) => Datum::Integer((*number).into()),
                Constant::Bytes(bytes) => record.store(bytes),
            };
        }
        frame.clear();
        let written = match &self.form {
            Form::Binary(binary) => binary.write(record, frame),
            Form::Text(template) => template.write(record, frame),
        };
        written.map_err(Misfit::Leaf)
    }

    pub fn explain(&self, misfit: Misfit) -> String {
        match misfit {
            Misfit::Broken => "its protobuf encoding is broken".into(),
            Misfit::Count => "a list must be empty, or as long as its array".into(),
            Misfit::Leaf(leaf) => match &self.leaves[leaf] {
                Leaf { path, kind: Kind::Text, .. } => {
                    format!("`{path}` is too long, is no UTF-8, or holds a separator")
                }
                Leaf { path, .. } => format!("the value of `{path}` does not fit"),
            },
        }
    }

    fn rescale(&self, record: &mut Record, convert: fn(f64, f64, f64) -> f64) {
        for (leaf, datum) in self.leaves.iter().zip(&mut record.data) {
            if let Some((scale, offset)) = leaf.scale
                && let Some(number) = datum.float(8)
            {
                *datum = Datum::Float(convert(number, scale, offset));
            }
        }
    }
}

/// The leaves at `path` or within it.
fn named_by(leaves: &[Leaf], path: &str) -> Result<Vec<usize>, String> {
    let is_named = |leaf: &Leaf| {
        leaf.path.strip_prefix(path).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    };
    let found: Vec<usize> = (0..leaves.len()).filter(|leaf| is_named(&leaves[*leaf])).collect();
    if found.is_empty() {
        let mut paths: Vec<&str> = leaves.iter().map(|leaf| leaf.path.as_str()).collect();
        paths.dedup();
        return Err(format!("the layout has no field `{path}`; {}", suggest(path, paths)));
    }
    Ok(found)
}

fn constants(
    config: &LayoutConfig,
    form: &Form,
    leaves: &mut [Leaf],
) -> Result<Vec<(usize, Constant)>, Mistake> {
    let mut constants = Vec::new();
    for (path, constant) in &config.is {
        let mistake = |why| (format!("is.{path}"), why);
        for leaf in named_by(leaves, path).map_err(mistake)? {
            let room =
                if let Form::Binary(binary) = form { binary.size_of(leaf) } else { usize::MAX };
            let fits = match (constant, leaves[leaf].kind) {
                (Constant::Number(number), Kind::Integer { signed, size }) => {
                    Datum::Integer((*number).into()).integer(signed, size).is_some()
                }
                (Constant::Number(number), Kind::Bool) => matches!(number, 0 | 1),
                (Constant::Bytes(bytes), Kind::Text) => bytes.len() <= room && !bytes.contains(&0),
                (Constant::Bytes(bytes), Kind::Bytes) => bytes.len() == room,
                _ => false,
            };
            if !fits {
                let help =
                    "give an integer a number in its range, and text or bytes their own length";
                return Err(mistake(format!("`{path}` cannot hold this; {help}")));
            }
            leaves[leaf].hidden = true;
            constants.push((leaf, constant.clone()));
        }
    }
    Ok(constants)
}

fn apply_scales(config: &LayoutConfig, leaves: &mut [Leaf]) -> Result<(), Mistake> {
    for (setting, all) in [("scale", &config.scale), ("offset", &config.offset)] {
        for (path, number) in all {
            let mistake = |why| (format!("{setting}.{path}"), why);
            for leaf in named_by(leaves, path).map_err(mistake)? {
                let leaf = &mut leaves[leaf];
                let (scale, offset) = leaf.scale.get_or_insert((1.0, 0.0));
                *(if setting == "scale" { &mut *scale } else { offset }) = *number;
                if !number.is_finite() || *scale == 0.0 {
                    return Err(mistake(
                        "a scale must be finite and not 0, and an offset finite".into(),
                    ));
                } else if leaf.hidden
                    || !matches!(leaf.kind, Kind::Integer { .. } | Kind::Float { .. })
                {
                    return Err(mistake(format!("`{}` is no number of the message", leaf.path)));
                }
            }
        }
    }
    Ok(())
}
