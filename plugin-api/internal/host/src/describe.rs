//! Creating an instance, which is also how it is described.

#![allow(unsafe_code)]

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::NonNull;

use robot_broker_abi::plugin_ext::About;
use robot_broker_abi::safety_ext::Stop;
use robot_broker_abi::{self as abi, Bytes, Extension, host_ext};
use robot_broker_messages::{Typed, std_msgs::Empty};
use robot_broker_reflect::{describe, is_standard};
use robot_broker_text::Problem;

use crate::plugin_host::PluginObject;
use crate::settings::Settings;
use crate::{Description, Endpoint, MessageType, PluginHost, Port, StopRole, is_name, log};

const MAX_PORTS: usize = 4096;

/// A plugin's table of functions, in code that is never unloaded.
#[derive(Clone, Copy)]
pub struct Code(pub(crate) &'static abi::Plugin);

/// What an instance is created from.
pub struct Recipe<'a> {
    /// Its name in the table.
    pub instance: &'a str,
    /// Its config, as RON.
    pub config: &'a str,
    /// The table's folder.
    pub folder: &'a Path,
    /// Gives the descriptor for a message name.
    pub find_type: &'a mut dyn FnMut(&str) -> Option<Vec<u8>>,
    /// Tells this instance's call ids from those of every other. Not 0.
    pub serial: u32,
}

impl Code {
    /// # Safety
    /// The table's functions must keep the contracts that the ABI states for them.
    pub const unsafe fn new(table: &'static abi::Plugin) -> Self {
        Self(table)
    }

    /// The plugin's name.
    pub fn name(self) -> String {
        // SAFETY: the name is static.
        unsafe { self.0.name.as_text() }.into_owned()
    }

    /// The plugin's own version.
    pub fn version(self) -> String {
        // SAFETY: the version is static.
        unsafe { self.0.version.as_text() }.into_owned()
    }

    /// What the plugin says of itself under `key`: see [`About`].
    pub fn about(self, key: &str) -> String {
        // SAFETY: callable on any thread, and the answer is static.
        let ask = |about: &About| unsafe { (about.get)(key.into()).as_text() }.into_owned();
        self.extension().map(ask).unwrap_or_default()
    }

    /// One of the plugin's extensions.
    pub fn extension<E: Extension>(self) -> Option<&'static E> {
        // SAFETY: promised to `Code::new`.
        unsafe { E::find(self.0.get_extension) }
    }

    /// Creates an instance, which has done nothing yet. The problems' spans are in the config.
    pub fn create(self, recipe: Recipe<'_>) -> Result<PluginHost, Vec<Problem>> {
        let counters = vec!["publish_refused".to_owned()];
        let mut draft = Draft {
            description: Description { counters, ..Description::default() },
            problems: Vec::new(),
            find_type: recipe.find_type,
            held: Vec::new(),
            settings: Settings::new(recipe.config),
        };
        let setup = abi::Setup {
            context: (&raw mut draft).cast(),
            instance: recipe.instance.into(),
            config: recipe.config.into(),
            folder: Bytes::new(recipe.folder.as_os_str().as_bytes()),
            add_port,
            error,
            get_extension: crate::extensions::get,
        };
        // SAFETY: `setup` and all that it points at outlive the call.
        let pointer = log::speaking_as(recipe.instance, || unsafe { (self.0.create)(&setup) });
        let instance =
            NonNull::new(pointer).map(|pointer| PluginObject::new(self, pointer, recipe.instance));
        draft.check_ports();
        draft.problems.extend(draft.settings.problems(instance.is_some()));
        match instance {
            Some(instance) if draft.problems.is_empty() => {
                Ok(PluginHost::new(instance, draft.description, recipe.serial))
            }
            None if draft.problems.is_empty() => Err(vec![Problem::new(
                0..0,
                "the plugin refused the config and gave no reason",
                "",
            )]),
            _ => Err(draft.problems),
        }
    }
}

pub(crate) struct Draft<'a> {
    description: Description,
    problems: Vec<Problem>,
    find_type: &'a mut dyn FnMut(&str) -> Option<Vec<u8>>,
    /// Descriptors that the plugin may still be looking at.
    held: Vec<Vec<u8>>,
    pub settings: Settings<'a>,
}

impl Draft<'_> {
    /// A standard message must give way to another instance's type of the same name, which the
    /// broker may not have seen yet. It asks an instance again only after a failed lookup, so one
    /// is made here. And the answer is the shared set, which the broker always searches last.
    fn look_up(&mut self, name: &str) -> Option<Vec<u8>> {
        let found = (self.find_type)(name)?;
        if name.contains("_msgs.") && describe(name, &found).is_ok_and(|it| is_standard(&it)) {
            (self.find_type)("");
            return Some(Empty::DESCRIPTOR.to_vec());
        }
        Some(found)
    }

    fn check_ports(&mut self) {
        let ports = &self.description.ports;
        let mut refuse =
            |message: String, help| self.problems.push(Problem::new(0..0, message, help));
        if ports.len() > MAX_PORTS {
            return refuse(format!("more than {MAX_PORTS} ports"), "split the instance");
        }
        let mut names = HashSet::new();
        for port @ Port { name, .. } in ports {
            if !is_name(name) {
                refuse(
                    format!("`{name}` cannot name a port"),
                    "use up to 64 letters, digits, `_` and `-`",
                );
            } else if !names.insert(name) {
                refuse(format!("two ports are called `{name}`"), "rename one");
            }
            match &port.message_type {
                None if port.is_output() => refuse(format!("the output `{name}` has no type"), ""),
                Some(found) if found.descriptor.is_empty() => refuse(
                    format!("the port `{name}` has the unknown type `{}`", found.name),
                    "add its .proto file to the table's `schemas`",
                ),
                _ => {}
            }
            let is_output =
                |reply: &&String| ports.iter().any(|p| p.is_output() && p.name == **reply);
            if let Some(reply) = port.reply.as_ref().filter(|reply| !is_output(reply)) {
                refuse(format!("`{name}` replies on `{reply}`, which is no output"), "");
            }
        }
    }
}

/// # Safety
/// `setup` is the one that [`Code::create`] is lending to the plugin.
pub(crate) unsafe fn draft<'a>(setup: *const abi::Setup) -> &'a mut Draft<'a> {
    // SAFETY: its context is the draft, which nothing else touches during the call.
    unsafe { &mut *(*setup).context.cast() }
}

unsafe extern "C" fn add_port(setup: *const abi::Setup, port: *const abi::Port) -> u32 {
    // SAFETY: the ABI keeps the arguments valid for this call.
    let (draft, port) = unsafe { (draft(setup), &*port) };
    // SAFETY: likewise.
    let [name, type_name, reply] =
        [port.name, port.type_name, port.reply].map(|text| unsafe { text.as_text() }.into_owned());
    // SAFETY: likewise.
    let mut descriptor = unsafe { port.descriptor.as_slice() }.to_vec();
    if descriptor.is_empty() && !type_name.is_empty() {
        descriptor = draft.look_up(&type_name).unwrap_or_default();
    }
    let message_type =
        (!type_name.is_empty()).then_some(MessageType { name: type_name, descriptor });
    let reply = (!reply.is_empty()).then_some(reply);
    draft.description.ports.push(Port { name, flags: port.flags, message_type, reply, stop: None });
    draft.description.ports.len() as u32 - 1
}

unsafe extern "C" fn error(setup: *const abi::Setup, span: abi::Span, message: Bytes, help: Bytes) {
    // SAFETY: the ABI keeps the arguments valid for this call.
    unsafe {
        draft(setup).problems.push(Problem::new(span.into(), message.as_text(), help.as_text()))
    }
}

pub(crate) unsafe extern "C" fn find_type(setup: *const abi::Setup, name: Bytes) -> Bytes {
    // SAFETY: the ABI keeps the arguments valid for this call.
    let (draft, name) = unsafe { (draft(setup), name.as_text()) };
    let Some(descriptor) = draft.look_up(&name) else { return Bytes::EMPTY };
    draft.held.push(descriptor);
    Bytes::new(&draft.held[draft.held.len() - 1])
}

pub(crate) unsafe extern "C" fn declare_timer(setup: *const abi::Setup, name: Bytes) -> u32 {
    // SAFETY: the ABI keeps the arguments valid for this call.
    unsafe { index_of(&mut draft(setup).description.timers, &name.as_text()) }
}

pub(crate) unsafe extern "C" fn declare_counter(setup: *const abi::Setup, name: Bytes) -> u32 {
    // SAFETY: the ABI keeps the arguments valid for this call.
    unsafe { index_of(&mut draft(setup).description.counters, &name.as_text()) }
}

pub(crate) unsafe extern "C" fn declare_endpoint(
    setup: *const abi::Setup,
    endpoint: *const host_ext::Endpoint,
) {
    // SAFETY: the ABI keeps the arguments valid for this call.
    unsafe {
        let host_ext::Endpoint { flags, address, note, span } = *endpoint;
        let (address, note) = (address.as_text().into_owned(), note.as_text().into_owned());
        draft(setup).description.endpoints.push(Endpoint {
            flags,
            address,
            note,
            span: span.into(),
        });
    }
}

pub(crate) unsafe extern "C" fn declare_stop_role(
    setup: *const abi::Setup,
    port: u32,
    role: u32,
    message: Bytes,
) {
    // SAFETY: the ABI keeps the arguments valid for this call.
    let (draft, message) = unsafe { (draft(setup), message.as_slice()) };
    let declared = match draft.description.ports.get_mut(port as usize) {
        Some(port) => stop_role(port, role, message).map(|role| port.stop = Some(role)),
        None => {
            Err(format!("the plugin gave port {port}, which it does not have, a part in the stop"))
        }
    };
    draft.problems.extend(declared.err().map(|why| Problem::new(0..0, why, "mend the plugin")));
}

/// A mistake here refuses the instance, since its author believes that the stop binds the port.
fn stop_role(port: &Port, role: u32, message: &[u8]) -> Result<StopRole, String> {
    let type_name = port.message_type.as_ref().map(|of| of.name.as_str());
    let found = match (role, port.is_output()) {
        (Stop::SEND, false) if type_name.is_some() && message.len() <= abi::MAX_MESSAGE_BYTES => {
            StopRole::Motion(Some(message.to_vec()))
        }
        (Stop::HOLD, false) => StopRole::Motion(None),
        (Stop::STOP_INPUT, false) => StopRole::StopInput,
        (Stop::RELEASE_INPUT, false) => StopRole::ReleaseInput,
        (Stop::STOPPED_OUTPUT, true) if type_name == Some("std_msgs.Bool") => {
            StopRole::StoppedOutput
        }
        _ => {
            let name = &port.name;
            return Err(format!(
                "the direction or type of `{name}` does not fit its part in the stop"
            ));
        }
    };
    Ok(found)
}

fn index_of(names: &mut Vec<String>, name: &str) -> u32 {
    let index = names.iter().position(|known| known == name).unwrap_or_else(|| {
        names.push(name.to_owned());
        names.len() - 1
    });
    index as u32
}
