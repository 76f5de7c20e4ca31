//! What the values of a command mean. No I/O.

use serde::{Deserialize, Serialize};

use crate::android::Inputs;
use crate::wire;

/// A joystick at its rim may be a rounding error beyond 1.
const SLACK: f32 = 1.001;

/// Why a command was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    Malformed,
    TooFew,
    NotFinite,
    OutOfRange,
}

/// The controls on the phone.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Layout {
    /// The frame that tells the phone of them.
    pub frame: Vec<u8>,
    /// Each value's name, and whether it springs back to 0.
    values: Vec<(String, bool)>,
}

impl Layout {
    /// An error names the index of the input at fault.
    pub fn new(inputs: &Inputs) -> Result<Self, (usize, String)> {
        let too_long =
            || (0, format!("the app reads at most {} bytes of inputs", wire::MAX_PAYLOAD));
        let frame = wire::inputs_frame(inputs).ok_or_else(too_long)?;
        let mut values: Vec<(String, bool)> = Vec::new();
        for (at, input) in inputs.inputs.iter().enumerate() {
            let (name, axes) = (&input.name, input.axes.as_str());
            let own = match input.r#type.as_str() {
                _ if name.is_empty() => return Err((at, "an input needs a name".into())),
                "analog" if matches!(axes, "X" | "Y" | "XY" | "YX") => {
                    vec![(format!("{name}_x"), true), (format!("{name}_y"), true)]
                }
                "analog" => {
                    return Err((
                        at,
                        format!("the axes of `{name}` must be X, Y, XY or YX, not `{axes}`"),
                    ));
                }
                "slider" => vec![(name.clone(), false)],
                other => {
                    return Err((
                        at,
                        format!("`{name}` must be an analog or a slider, not `{other}`"),
                    ));
                }
            };
            if let Some((name, _)) =
                own.iter().find(|(name, _)| values.iter().any(|(known, _)| known == name))
            {
                return Err((at, format!("two values are called `{name}`")));
            }
            values.extend(own);
        }
        Ok(Self { frame, values })
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// Replaces `values` with those in `payload`, unless any is flawed. With no controls known, all
    /// of them count; otherwise extra ones are ignored.
    pub fn read(&self, payload: &[u8], values: &mut Vec<f32>) -> Result<(), Flaw> {
        let sent = || wire::values(payload).ok_or(Flaw::Malformed);
        let wanted = if self.is_empty() { sent()?.len() } else { self.values.len() };
        if sent()?.len() < wanted {
            return Err(Flaw::TooFew);
        }
        for value in sent()?.take(wanted) {
            if !value.is_finite() {
                return Err(Flaw::NotFinite);
            } else if value.abs() > SLACK {
                return Err(Flaw::OutOfRange);
            }
        }
        values.clear();
        values.extend(sent()?.take(wanted).map(|value| value.clamp(-1.0, 1.0)));
        Ok(())
    }

    /// Each value's name, and whether it is an analog's.
    pub fn values(&self) -> impl Iterator<Item = (&str, bool)> {
        self.values.iter().map(|(name, springs)| (name.as_str(), *springs))
    }
}
