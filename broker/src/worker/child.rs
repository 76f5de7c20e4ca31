//! What a child process does: describe instances and end, or run one.

use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;

use robot_broker_host::{Code, Description, MessageType, PluginHost, Recipe};
use robot_broker_text::Problem;
use rustix::process::{Pid, Signal, getppid, set_parent_process_death_signal};
use serde::{Deserialize, Serialize};

use super::serve::Server;
use crate::link::{Link, Stream};
use crate::loader::{About, Image, ImageFacts, Loader, check_layout};
use crate::types::Catalog;

/// The first argument of the `broker` program when it runs as a child.
pub const CHILD_COMMAND: &str = "__child";

/// The first frame to a child. The library's private copy comes beside it.
#[derive(Serialize, Deserialize)]
pub(super) struct Instructions {
    pub parent: u32,
    /// The plugin's name, if it is linked in.
    pub linked: Option<String>,
    pub image: Option<ImageFacts>,
    pub catalog: Catalog,
    pub requests: Vec<CreateRequest>,
    /// Whether to run the one request, as opposed to describing them all.
    pub run: bool,
}

/// An instance to create.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CreateRequest {
    pub instance: String,
    pub config: String,
    pub folder: OsString,
    pub serial: u32,
    /// Answers to its look-ups, which come before the catalog's.
    pub types: Vec<MessageType>,
}

/// What came of a [`CreateRequest`].
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Created {
    pub description: Result<Description, Vec<Problem>>,
    /// The types that it looked up, and whether any was unknown.
    pub found: Vec<MessageType>,
    pub missed: bool,
}

/// Creates an instance in this process.
pub(crate) fn create(
    code: Code,
    request: &CreateRequest,
    catalog: &mut Catalog,
) -> (Option<PluginHost>, Created) {
    let (mut found, mut missed) = (Vec::<MessageType>::new(), false);
    let mut find_type = |name: &str| {
        let given = request.types.iter().find(|known| known.name == name);
        let descriptor = given.map(|known| known.descriptor.clone()).or_else(|| catalog.find(name));
        missed |= descriptor.is_none();
        if found.iter().all(|known| known.name != name) {
            found.push(MessageType { name: name.to_owned(), descriptor: descriptor.clone()? });
        }
        descriptor
    };
    let created = code.create(Recipe {
        instance: &request.instance,
        config: &request.config,
        folder: Path::new(&request.folder),
        find_type: &mut find_type,
        serial: request.serial,
    });
    let description = created.as_ref().map(|host| host.description().clone()).map_err(Vec::clone);
    (created.ok(), Created { description, found, missed })
}

/// The life of a child, whose standard input is its link to the broker.
pub fn child_main() -> io::Result<()> {
    set_parent_process_death_signal(Some(Signal::KILL))?;
    // The plugin, and programs that it starts, must not get at the link.
    let mut stream = Stream::new(UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?))?;
    rustix::stdio::dup2_stdin(std::fs::File::open("/dev/null")?)?;
    let (mut instructions, image) = stream.hear::<Instructions>(None)?;
    if Pid::as_raw(getppid()) as u32 != instructions.parent {
        return Ok(()); // The broker died before the death signal was set.
    }
    let _ = rustix::thread::set_name(c"broker-child"); // Only for `ps`.
    crate::system::outlast_stop_signals()?;
    crate::guard::keep_core_readable()?;

    // It stays open, since a debugger reads the library through it.
    let image = image.zip(instructions.image.take()).map(|(file, facts)| Image { file, facts });
    let loaded = match (&image, &instructions.linked) {
        (Some(image), _) => image.load().map_err(|error| error.why),
        (None, name) => Loader::new("broker".into(), Vec::new())
            .linked(name.as_deref().unwrap_or_default())
            .and_then(|build| Some((build.code().ok()?, Vec::new())))
            .ok_or_else(|| "it is not linked into the broker program".to_owned()),
    };
    let checked = loaded.and_then(|(code, helpers)| {
        (!instructions.run).then(|| check_layout(code)).transpose().map(|_| (code, helpers))
    });
    stream.tell(&checked.clone().map(|(code, helpers)| About::of(code, helpers)), None, None)?;
    let Ok((code, _)) = checked else { return Ok(()) };
    for request in &instructions.requests {
        let (host, answer) = create(code, request, &mut instructions.catalog);
        // A probe destroys the instance first, so that a crash there is found too.
        let host = host.filter(|_| instructions.run);
        stream.tell(&answer, None, None)?;
        if let Some(host) = host {
            Server::new(host, Link::Stream(stream))?.run();
            break;
        }
    }
    Ok(())
}
