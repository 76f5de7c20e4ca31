//! The JSON file that says what a module can do.

use std::collections::BTreeSet;
use std::path::Path;

use robot_broker_plugin::text::{self, suggest};
use robot_broker_plugin::values::{Lists, ros_name};
use serde::{Deserialize, Serialize};

/// A module's descriptor. Keys that it does not know are ignored.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Descriptor {
    /// The name that calls use.
    #[serde(rename = "Basic Module")]
    pub name: String,
    /// What it is for.
    #[serde(rename = "Brief Description", default)]
    pub description: String,
    /// The devices that it needs.
    #[serde(rename = "Hardware Required", default)]
    pub hardware: Vec<String>,
    /// What can be called.
    #[serde(rename = "Functions")]
    pub functions: Vec<Function>,
    /// What it reports unasked.
    #[serde(rename = "Events", default, skip_serializing_if = "Vec::is_empty")]
    pub events: Vec<Event>,
}

/// One function of a module.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Function {
    /// The name that calls use.
    #[serde(rename = "Name")]
    pub name: String,
    /// What must hold before it is called, in words.
    #[serde(rename = "Exec-condition", default)]
    pub condition: String,
    /// What it does.
    #[serde(rename = "Description", default)]
    pub description: String,
    /// Its arguments, in order.
    #[serde(rename = "Input-params", default)]
    pub inputs: Vec<Parameter>,
    /// What it returns.
    #[serde(rename = "Output-params", default)]
    pub outputs: Vec<Parameter>,
}

/// One event of a module.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    /// Its name.
    #[serde(rename = "Name")]
    pub name: String,
    /// When it happens.
    #[serde(rename = "Description", default)]
    pub description: String,
    /// The values that come with it.
    #[serde(rename = "Event-params", default)]
    pub values: Vec<Parameter>,
}

/// A named, typed value.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Parameter {
    /// Its name.
    #[serde(rename = "Name")]
    pub name: String,
    /// Its type, such as `geometry_msgs/Point`.
    #[serde(rename = "Data-type")]
    pub rostype: String,
    /// What it means.
    #[serde(rename = "Description", default)]
    pub description: String,
}

impl Descriptor {
    /// Reads a file, however an editor saved it. The error starts with the file's name.
    pub fn load(path: &Path) -> Result<Self, String> {
        let text = text::read(path).map_err(|error| error.to_string());
        text.and_then(|text| Self::parse(&text)).map_err(|why| format!("{}: {why}", path.display()))
    }

    /// Reads and checks JSON text.
    pub fn parse(json: &str) -> Result<Self, String> {
        let parsed = serde_json::from_str::<Self>(json)
            .or_else(|_| serde_json::from_str(&text::plain_spaces(json)));
        parsed.map_err(|error| error.to_string())?.checked()
    }

    /// Checks the names, and tidies away what forms and editors leave: spaces around names, and
    /// rows that are wholly blank.
    pub fn checked(mut self) -> Result<Self, String> {
        self.name = self.name.trim().to_owned();
        if self.name.is_empty() {
            return Err("`Basic Module` is empty; give the module a name".to_owned());
        }
        self.hardware.retain(|device| !device.trim().is_empty());
        for function in &mut self.functions {
            tidy(&mut function.name, [&mut function.inputs, &mut function.outputs])?;
        }
        for event in &mut self.events {
            tidy(&mut event.name, [&mut event.values])?;
        }
        self.functions.retain(|function| *function != Function::default());
        self.events.retain(|event| *event != Event::default());
        distinct("function", self.functions.iter().map(|function| &function.name))?;
        distinct("event", self.events.iter().map(|event| &event.name))?;
        Ok(self)
    }

    /// The file's text.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("strings and lists can be written") + "\n"
    }

    /// The function of that name.
    pub fn function(&self, name: &str) -> Result<&Function, String> {
        self.functions.iter().find(|function| function.name == name).ok_or_else(|| {
            let help = suggest(name, self.functions.iter().map(|function| &*function.name));
            format!("{} has no function {name:?}; {help}", self.name)
        })
    }

    /// Every parameter, with the name of its function or event.
    pub fn parameters(&self) -> impl Iterator<Item = (&str, &Parameter)> {
        let functions = self.functions.iter().flat_map(|function| {
            function.inputs.iter().chain(&function.outputs).map(|p| (&*function.name, p))
        });
        functions.chain(self.events.iter().flat_map(|e| e.values.iter().map(|p| (&*e.name, p))))
    }
}

/// How `values` differ from the `declared` ones. Empty if they do not.
pub fn departures(declared: &[Parameter], values: &Lists) -> Vec<String> {
    let given = values.iter().filter_map(|(name, rostype, _)| {
        match declared.iter().find(|parameter| parameter.name == name) {
            None => Some(format!("{name:?} is not declared")),
            Some(parameter) => (parameter.rostype != ros_name(rostype))
                .then(|| format!("{name:?} is declared as {}, not {rostype:?}", parameter.rostype)),
        }
    });
    let absent = declared.iter().filter(|parameter| !values.names.contains(&parameter.name));
    given.chain(absent.map(|parameter| format!("{:?} is missing", parameter.name))).collect()
}

fn tidy<const N: usize>(owner: &mut String, lists: [&mut Vec<Parameter>; N]) -> Result<(), String> {
    *owner = owner.trim().to_owned();
    for list in lists {
        list.retain(|parameter| *parameter != Parameter::default());
        for Parameter { name, rostype, .. } in list.iter_mut() {
            (*name, *rostype) = (name.trim().to_owned(), ros_name(rostype));
            let is_word = |part: &str| {
                !part.is_empty()
                    && part.chars().all(|c| c.is_ascii_alphanumeric() || "_.".contains(c))
            };
            if !rostype.split_once('/').is_some_and(|(package, t)| is_word(package) && is_word(t)) {
                let why = "is no message type; write it as in std_msgs/Bool";
                return Err(format!("{owner:?}, parameter {name:?}: {rostype:?} {why}"));
            }
        }
        distinct("parameter", list.iter().map(|parameter| &parameter.name))
            .map_err(|why| format!("{owner:?}: {why}"))?;
    }
    Ok(())
}

fn distinct<'a>(what: &str, names: impl Iterator<Item = &'a String>) -> Result<(), String> {
    let mut seen = BTreeSet::new();
    (1..).zip(names).try_for_each(|(number, name)| match seen.insert(name) {
        _ if name.is_empty() => Err(format!("{what} {number} has no `Name`")),
        false => Err(format!("the {what} {name:?} is there twice")),
        true => Ok(()),
    })
}
