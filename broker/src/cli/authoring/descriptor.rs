//! Writes, checks and prints the descriptors of basic modules.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use clap::Subcommand;
use robot_broker_module::descriptor::{Descriptor, Event, Function};
use robot_broker_plugin::values::Types;

use crate::cli::output::{complain, say};
use crate::error::{During, refused};
use crate::{Result, Text};

#[derive(Subcommand)]
pub(crate) enum Action {
    /// Write a new descriptor; an existing file is left alone
    New {
        /// The JSON file to create
        file: PathBuf,
        /// The module's name [default: the file's]
        #[arg(long)]
        name: Option<String>,
        /// What the module is for
        #[arg(long, default_value = "", hide_default_value = true)]
        description: String,
        /// A device that it needs; may be repeated
        #[arg(long, value_name = "DEVICE")]
        hardware: Vec<String>,
        /// As in 'go(goal: geometry_msgs/Point) -> ok: std_msgs/Bool'; may be repeated
        #[arg(long = "function", value_name = "SIGNATURE")]
        functions: Vec<Function>,
        /// As in 'bumped(at: geometry_msgs/Point)'; may be repeated
        #[arg(long = "event", value_name = "SIGNATURE")]
        events: Vec<Event>,
    },
    /// Find the faults in descriptors
    Check {
        #[arg(required = true)]
        files: Vec<PathBuf>,
    },
    /// Print what a module can do
    Show {
        file: PathBuf,
        /// Print the descriptor itself, tidied and in UTF-8
        #[arg(long)]
        json: bool,
    },
}

impl Action {
    pub fn run(self) -> Result {
        match self {
            Self::New { file, name, description, hardware, functions, events } => {
                let stem = file.file_stem().unwrap_or_default().to_string_lossy();
                let name = name.unwrap_or_else(|| stem.into_owned());
                let descriptor = Descriptor { name, description, hardware, functions, events };
                let descriptor = descriptor.checked().map_err(|why| refused!("{}", Text(why)))?;
                check_types(&file, &descriptor)?;
                let json = descriptor.to_json();
                let written =
                    File::create_new(&file).and_then(|mut f| f.write_all(json.as_bytes()));
                written.during(format_args!("create {}", Text(file.display())))?;
                say(format_args!("wrote {}", Text(file.display())))
            }
            Self::Check { files } => {
                let results = files.iter().map(|file| check(file));
                let faults = results.filter_map(Result::err);
                match faults.inspect(|why| complain(format_args!("error: {why}"))).count() {
                    0 => Ok(()),
                    faulty => Err(refused!("{faulty} of {} descriptors have faults", files.len())),
                }
            }
            Self::Show { file, json: true } => say(load(&file)?.to_json().trim_end()),
            Self::Show { file, json: false } => say(load(&file)?.to_string().trim_end()),
        }
    }
}

fn load(file: &Path) -> Result<Descriptor> {
    Descriptor::load(file).map_err(|why| refused!("{}", Text(why)))
}

fn check(file: &Path) -> Result {
    let descriptor = load(file)?;
    check_types(file, &descriptor)?;
    let (functions, events) = (descriptor.functions.len(), descriptor.events.len());
    let (file, name) = (Text(file.display()), Text(&descriptor.name));
    say(format_args!("{file}: {name} is sound (functions: {functions}, events: {events})"))
}

/// Only a table can tell whether a type of the user's own package exists, so that is a warning.
fn check_types(file: &Path, descriptor: &Descriptor) -> Result {
    let types = Types::new(&[]);
    for (owner, parameter) in descriptor.parameters() {
        let Err(why) = types.definition(&parameter.rostype) else { continue };
        let place = format!("{}: {owner:?}, parameter {:?}", file.display(), parameter.name);
        if Types::is_stock_package(&parameter.rostype) {
            return Err(refused!("{}: {}", Text(place), Text(why)));
        }
        complain(format_args!("warning: {}: {}", Text(place), Text(why)));
    }
    Ok(())
}
