//! The descriptors and tasks of the table, and the checks of a call against them.

use std::collections::BTreeMap;
use std::time::Duration;

use robot_broker_module::descriptor::{Descriptor, Function, Parameter};
use robot_broker_plugin::Setup;
use robot_broker_plugin::messages::basic_modules::{self as proto, Call, Catalogue};
use robot_broker_plugin::text::suggest;
use robot_broker_plugin::values::{Types, read, ros_name, write};

use crate::ros_line::Names;
use crate::{Argument, Config, Step};

pub(crate) const MAX_ARGUMENT_BYTES: usize = 1 << 20;

pub(crate) struct Skill {
    /// Its key in the table, which names its ports.
    pub key: String,
    pub ros: bool,
    pub descriptor: Descriptor,
}

pub(crate) struct Library {
    pub skills: Vec<Skill>,
    pub tasks: BTreeMap<String, Vec<Step>>,
    pub types: Types,
    pub store_ros_results: bool,
    timeout_ms: u32,
}

impl Library {
    pub fn load(config: Config, setup: &mut Setup) -> Self {
        let Config { modules, tasks, timeout_ms, store_ros_results, unchecked_types } = config;
        if timeout_ms == 0 {
            setup.error("timeout_ms", "`timeout_ms` must be above 0", "every call has to end");
        }
        let types = Types::new(&unchecked_types);
        let mut library = Self { skills: Vec::new(), tasks, types, store_ros_results, timeout_ms };
        let expected = modules.len();
        for (key, module) in modules {
            let setting = format!("modules.{key}.descriptor");
            let loaded = Descriptor::load(&setup.path(&module.descriptor));
            match loaded.and_then(|descriptor| library.admit(descriptor, setup)) {
                Ok(descriptor) => library.skills.push(Skill { key, ros: module.ros, descriptor }),
                Err(why) => setup.error(&setting, why, ""),
            }
        }
        for (name, steps) in library.tasks.iter().filter(|_| library.skills.len() == expected) {
            if steps.is_empty() {
                setup.error(&format!("tasks.{name}"), "a task needs at least one step", "");
            }
            for (index, step) in steps.iter().enumerate() {
                if let Err((setting, why)) = library.check_step(step) {
                    setup.error(&format!("tasks.{name}.{index}.{setting}"), why, "");
                }
            }
        }
        library
    }

    fn admit(&mut self, descriptor: Descriptor, setup: &mut Setup) -> Result<Descriptor, String> {
        if self.skill(&descriptor.name).is_ok() {
            return Err(format!("two descriptors name the module {:?}", descriptor.name));
        }
        for (owner, Parameter { name, rostype, .. }) in descriptor.parameters() {
            self.types.find(setup, rostype);
            let known = self.types.definition(rostype);
            known.map_err(|why| format!("{owner:?}, parameter {name:?}: {why}"))?;
        }
        Ok(descriptor)
    }

    pub fn skill(&self, name: &str) -> Result<&Skill, String> {
        self.skills.iter().find(|skill| skill.descriptor.name == name).ok_or_else(|| {
            let help = suggest(name, self.skills.iter().map(|skill| &*skill.descriptor.name));
            format!("there is no module {name:?}; {help}")
        })
    }

    /// Whether a function of a ROS module declares any of these outputs.
    pub fn is_declared_by_ros(&self, names: &Names) -> bool {
        let skills = self.skills.iter().filter(|skill| skill.ros);
        let functions = skills.flat_map(|skill| &skill.descriptor.functions);
        functions.flat_map(|function| &function.outputs).any(|output| names.contains(&output.name))
    }

    pub fn timeout(&self, timeout_ms: u32) -> Duration {
        Duration::from_millis(if timeout_ms == 0 { self.timeout_ms } else { timeout_ms }.into())
    }

    /// Checks a call, and fills in its types as the descriptor has them.
    pub fn check_call(&self, call: &mut Call) -> Result<&Skill, String> {
        let skill = self.skill(&call.basic_mod)?;
        let function = skill.descriptor.function(&call.function)?;
        check_count(function, call.msgs.len())?;
        let (msgs, rostypes) = (call.msgs.len(), call.rostypes.len());
        if rostypes != 0 && rostypes != msgs {
            return Err(format!("the lists differ in length: {msgs} msgs, {rostypes} rostypes"));
        }
        if call.msgs.iter().map(String::len).sum::<usize>() > MAX_ARGUMENT_BYTES {
            return Err(format!("the arguments are larger than {MAX_ARGUMENT_BYTES} bytes"));
        }
        for (at, (text, input)) in call.msgs.iter_mut().zip(&function.inputs).enumerate() {
            let Parameter { name, rostype, .. } = input;
            if let Some(given) = call.rostypes.get(at).filter(|given| ros_name(given) != *rostype) {
                return Err(format!(
                    "rostypes[{at}] ({name:?}): expected {rostype}, not {given:?}"
                ));
            }
            let place = |why| format!("msgs[{at}] ({name:?}): {why}");
            // A module gets every field, in one spelling, whatever the caller left out.
            match self.types.definition(rostype)? {
                Some(definition) => *text = write(&read(definition, text).map_err(place)?),
                None => self.types.check(rostype, text).map_err(place)?,
            }
        }
        call.rostypes = function.inputs.iter().map(|input| input.rostype.clone()).collect();
        Ok(skill)
    }

    /// The error has the setting that is at fault.
    fn check_step(&self, step: &Step) -> Result<(), (String, String)> {
        let at = |setting: &str| {
            let setting = setting.to_owned();
            |why| (setting, why)
        };
        let skill = self.skill(&step.module).map_err(at("module"))?;
        let function = skill.descriptor.function(&step.function).map_err(at("function"))?;
        check_count(function, step.args.len()).map_err(at("args"))?;
        for (index, (argument, input)) in step.args.iter().zip(&function.inputs).enumerate() {
            if let Argument::Json(text) = argument {
                self.types.check(&input.rostype, text).map_err(at(&format!("args.{index}")))?;
            }
        }
        let mut success = step.success.iter();
        success.try_for_each(|success| success.check(function, &self.types)).map_err(at("success"))
    }

    pub fn catalogue(&self) -> Catalogue {
        let parameters = |list: Vec<Parameter>| {
            let each = |Parameter { name, rostype, description }| proto::Parameter {
                name,
                rostype,
                description,
            };
            list.into_iter().map(each).collect()
        };
        let function = |Function { name, condition, description, inputs, outputs }| {
            let (inputs, outputs) = (parameters(inputs), parameters(outputs));
            proto::Function { name, description, condition, inputs, outputs }
        };
        let module = |skill: &Skill| {
            let Descriptor { name, description, hardware, functions, events } =
                skill.descriptor.clone();
            let events = events.into_iter().map(|event| Function {
                name: event.name,
                description: event.description,
                outputs: event.values,
                ..Function::default()
            });
            let events = events.map(function).collect();
            let functions = functions.into_iter().map(function).collect();
            proto::Module { name, description, hardware, functions, events, ros: skill.ros }
        };
        let tasks = self.tasks.keys().cloned().collect();
        Catalogue { modules: self.skills.iter().map(module).collect(), tasks }
    }
}

fn check_count(function: &Function, given: usize) -> Result<(), String> {
    match function.inputs.len() {
        wanted if wanted == given => Ok(()),
        wanted => Err(format!("`{function}` takes {wanted} arguments, not {given}")),
    }
}
