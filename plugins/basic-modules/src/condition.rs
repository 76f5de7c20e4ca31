//! Whether a result satisfies a step's `success`.

use robot_broker_module::descriptor::Function;
use robot_broker_plugin::text::suggest;
use robot_broker_plugin::values::{Lists, Types};
use serde_json::{Value, json};

use crate::Condition;

impl Condition {
    /// The output's name, and the path inside it.
    fn target(&self) -> (&str, Vec<&str>) {
        let (Self::IsTrue(path)
        | Self::IsFalse(path)
        | Self::Equals(path, _)
        | Self::Between(path, ..)) = self;
        let mut parts = path.split('.');
        (parts.next().unwrap_or_default(), parts.collect())
    }

    /// What the field is when a result leaves it out.
    fn default_value(&self) -> Value {
        match self {
            Self::IsTrue(_) | Self::IsFalse(_) => json!(false),
            Self::Equals(..) => json!(""),
            Self::Between(..) => json!(0),
        }
    }

    /// Checks that the function has such a field, of the right kind.
    pub(crate) fn check(&self, function: &Function, types: &Types) -> Result<(), String> {
        let (output, path) = self.target();
        let Some(declared) = function.outputs.iter().find(|known| known.name == output) else {
            let help = suggest(output, function.outputs.iter().map(|known| &*known.name));
            return Err(format!("`{}` returns no {output:?}; {help}", function.name));
        };
        if path.is_empty() {
            return Err(format!("name a field of {output:?}, as in \"{output}.data\""));
        }
        let sample = path.iter().rfold(self.default_value(), |inner, key| json!({ *key: inner }));
        types.check(&declared.rostype, &sample.to_string())
    }

    /// Says why `values` do not satisfy it.
    pub(crate) fn test(&self, values: &Lists) -> Result<(), String> {
        let (output, path) = self.target();
        let found = values.iter().find(|(name, ..)| *name == output);
        let (.., text) = found.ok_or_else(|| format!("the result has no {output:?}"))?;
        let message = robot_broker_plugin::values::parse(text)?;
        let field = path.iter().try_fold(&message, |outer, key| outer.get(key));
        let field = field.cloned().unwrap_or_else(|| self.default_value());
        let holds = match self {
            Self::IsTrue(_) => field == true,
            Self::IsFalse(_) => field == false,
            Self::Equals(_, text) => field == **text,
            Self::Between(_, min, max) => {
                field.as_f64().is_some_and(|n| (*min..=*max).contains(&n))
            }
        };
        if holds { Ok(()) } else { Err(format!("{self:?} does not hold: it is {field}")) }
    }
}
