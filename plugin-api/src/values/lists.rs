use serde::{Deserialize, Serialize};

use super::Types;

/// Named values as three lists. As JSON, this is what ROS modules publish as a result.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lists {
    /// Each value's name.
    pub names: Vec<String>,
    /// Each value's type.
    pub rostypes: Vec<String>,
    /// Each value as JSON text.
    pub msgs: Vec<String>,
}

impl Lists {
    /// Reads a ROS module's result. Other keys are ignored.
    pub fn from_json(text: &str) -> Result<Self, String> {
        crate::text::check_json_size(text.as_bytes())?;
        serde_json::from_str(text).map_err(|error| format!("malformed result: {error}"))
    }

    /// Each value's name, type and text.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str, &str)> {
        let rows = self.names.iter().zip(&self.rostypes).zip(&self.msgs);
        rows.map(|((name, rostype), text)| (&**name, &**rostype, &**text))
    }

    /// Checks that the lists are equally long.
    pub fn check_lengths(&self) -> Result<(), String> {
        let [names, rostypes, msgs] = [&self.names, &self.rostypes, &self.msgs].map(Vec::len);
        if names == rostypes && names == msgs {
            return Ok(());
        }
        Err(format!("the lists differ in length: {names} names, {rostypes} rostypes, {msgs} msgs"))
    }

    /// Checks the lengths and every value. The error names the place.
    pub fn check(&self, types: &Types) -> Result<(), String> {
        self.check_lengths()?;
        self.iter().enumerate().try_for_each(|(at, (name, rostype, text))| {
            types.definition(rostype).map_err(|why| format!("rostypes[{at}] ({name:?}): {why}"))?;
            types.check(rostype, text).map_err(|why| format!("msgs[{at}] ({name:?}): {why}"))
        })
    }
}
