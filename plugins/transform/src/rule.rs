//! One output: its condition and its fields.

use robot_broker_plugin::Setup;
use robot_broker_plugin::reflect::prost_reflect::prost::Message;
use robot_broker_plugin::reflect::prost_reflect::{DynamicMessage, Kind, MessageDescriptor, Value};

use crate::Recipe;
use crate::config::Mistake;
use crate::direct::Slot;
use crate::expression::{Expression, Times, quoted};
use crate::operand::Operand;
use crate::path::Path;

#[derive(Debug)]
enum Assignment {
    Computed {
        to: Operand,
        value: Box<Expression>,
    },
    /// Keeps what an `f64` could not hold: text, bytes, lists, messages and large integers.
    Copied {
        to: Path,
        from: Path,
    },
    Literal {
        to: Path,
        text: String,
    },
}

#[derive(Debug)]
pub(crate) struct Rule {
    /// What the output starts as, unless that is a copy of the input.
    blank: Option<Value>,
    when: Option<Expression>,
    assignments: Vec<Assignment>,
    /// An encoded output and each assignment's place in it, if all turn floats into floats.
    template: Option<(Vec<u8>, Vec<Slot>)>,
}

/// What came of a message.
pub(crate) enum Outcome {
    Skipped,
    Unchanged,
    /// The output has been encoded.
    Built,
}

impl Rule {
    /// Reports every mistake in the recipe at `setting`.
    pub fn new(
        setup: &mut Setup,
        setting: &str,
        recipe: &Recipe,
        input: &MessageDescriptor,
        output: Option<&MessageDescriptor>,
    ) -> Self {
        let mut report = |part: &str, Mistake { message, help }| {
            setup.error(&format!("{setting}.{part}"), message, help);
        };
        let when = recipe.when.as_ref().and_then(|text| {
            Expression::parse(text, input).map_err(|mistake| report("when", mistake)).ok()
        });
        let mut assignments = Vec::new();
        for (field, text) in &recipe.set {
            match Assignment::parse(field, text, input, output.unwrap_or(input)) {
                Ok(assignment) => assignments.push(assignment),
                Err(mistake) => report(&format!("set.{field}"), mistake),
            }
        }
        // A whole field is copied before parts of it are computed, and single bits come last.
        assignments.sort_by_key(|assignment| match assignment {
            Assignment::Computed { to: Operand::Bits(..), .. } => 2,
            Assignment::Computed { .. } => 1,
            _ => 0,
        });
        let blank = output.map(|output| Value::Message(DynamicMessage::new(output.clone())));
        let template = blank.as_ref().and_then(|blank| template(blank, &assignments));
        Self { blank, when, assignments, template }
    }

    pub fn reads_time(&self) -> bool {
        let values = self.assignments.iter().filter_map(|assignment| match assignment {
            Assignment::Computed { value, .. } => Some(&**value),
            _ => None,
        });
        values.chain(&self.when).any(Expression::reads_time)
    }

    /// Writes the output to `out` without decoding the input, and returns whether the condition
    /// holds. `None` if that is not possible or anything is wrong: [`Self::apply`] decides then.
    pub fn apply_in_place(&self, input: &[u8], times: Times, out: &mut Vec<u8>) -> Option<bool> {
        let (template, slots) = self.template.as_ref()?;
        if let Some(when) = &self.when
            && when.evaluate_in_place(input, times)? == 0.0
        {
            return Some(false);
        }
        out.clone_from(template);
        for (assignment, slot) in self.assignments.iter().zip(slots) {
            let Assignment::Computed { value, .. } = assignment else { return None };
            slot.write(out, value.evaluate_in_place(input, times)?)?;
        }
        Some(true)
    }

    pub fn apply(&self, input: &Value, times: Times, out: &mut Vec<u8>) -> Result<Outcome, String> {
        if self.when.as_ref().map(|when| when.evaluate(input, times)).transpose()? == Some(0.0) {
            return Ok(Outcome::Skipped);
        }
        if self.blank.is_none() && self.assignments.is_empty() {
            return Ok(Outcome::Unchanged);
        }
        let mut output = self.blank.as_ref().unwrap_or(input).clone();
        for assignment in &self.assignments {
            assignment.apply(input, times, &mut output)?;
        }
        out.clear();
        output.as_message().into_iter().for_each(|built| built.encode_raw(out));
        Ok(Outcome::Built)
    }
}

fn template(blank: &Value, assignments: &[Assignment]) -> Option<(Vec<u8>, Vec<Slot>)> {
    let (mut marked, mut sizes, mut reads) = (blank.clone(), Vec::new(), false);
    for (index, assignment) in assignments.iter().enumerate() {
        let Assignment::Computed { to, value } = assignment else { return None };
        reads |= value.reads_in_place()?;
        sizes.push(to.path().is_double()?);
        to.write(&mut marked, Slot::marker(index))?;
    }
    // An output that reads nothing would not notice an input that is no protobuf at all.
    let encoded = marked.as_message().filter(|_| reads)?.encode_to_vec();
    let slots =
        sizes.into_iter().enumerate().map(|(index, double)| Slot::locate(&encoded, index, double));
    let slots = slots.collect::<Option<_>>()?;
    Some((encoded, slots))
}

impl Assignment {
    fn parse(
        field: &str,
        text: &str,
        input: &MessageDescriptor,
        output: &MessageDescriptor,
    ) -> Result<Self, Mistake> {
        let source = Path::parse(text.trim(), input);
        match Operand::parse(field, output)? {
            Operand::Length(_) => {
                Err(Mistake::new("a length cannot be set", "set the last element"))
            }
            Operand::Field(to)
                if to.is_time() && !source.as_ref().is_ok_and(|from| from.fits(&to)) =>
            {
                let value = Expression::parse(text, input)?.into();
                Ok(Self::Computed { to: Operand::Seconds(to), value })
            }
            Operand::Field(to) if !to.is_number() => match (quoted(text), source) {
                (Some((text, rest)), _) if rest.trim().is_empty() && to.holds(&Kind::String) => {
                    Ok(Self::Literal { to, text: text.into() })
                }
                (_, Ok(from)) if from.fits(&to) => Ok(Self::Copied { to, from }),
                (_, source) => {
                    let help = "give a field of the same type, or text in single quotes, or set its \
                                numbers one by one";
                    let help = source.map_or_else(
                        |e| format!("{help} ({}; {})", e.message, e.help),
                        |_| help.into(),
                    );
                    Err(Mistake::new(
                        format!("`{field}` is no number, and `{text}` does not fit it"),
                        help,
                    ))
                }
            },
            to => match (to, source) {
                (Operand::Field(to), Ok(from))
                    if from.fits(&to) && !matches!(to.kind, Kind::Float | Kind::Double) =>
                {
                    Ok(Self::Copied { to, from })
                }
                (to, _) => Ok(Self::Computed { to, value: Expression::parse(text, input)?.into() }),
            },
        }
    }

    fn apply(&self, input: &Value, times: Times, output: &mut Value) -> Result<(), String> {
        let (to, value) = match self {
            Self::Computed { to, value } => {
                let number = value.evaluate(input, times)?;
                let fits = to.write(output, number);
                return fits.ok_or_else(|| format!("{number} does not fit `{}`", to.path().text));
            }
            Self::Copied { to, from } => {
                let value =
                    from.read(input).ok_or_else(|| format!("`{}` is missing", from.text))?;
                (to, value.into_owned())
            }
            Self::Literal { to, text } => (to, Value::String(text.clone())),
        };
        *to.place(output).ok_or_else(|| format!("`{}` cannot be set", to.text))? = value;
        Ok(())
    }
}
