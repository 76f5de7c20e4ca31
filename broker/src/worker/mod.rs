//! Instances away from the main loop: on a thread, or in a child process, which also probes.

mod child;
mod process;
mod serve;

use std::thread::JoinHandle;
use std::time::Duration;

pub(crate) use child::{Answer, Order, create};
pub use child::{CHILD_COMMAND, child_main};
pub(crate) use process::{Process, probe, start_process};
use robot_broker_host::PluginHost;

use crate::Result;
use crate::error::During;
use crate::link::{Channel, Link};

/// How long a child may take to destroy its instance before it is killed.
const EXIT_PATIENCE: Duration = Duration::from_secs(2);

/// The main loop's hold on an instance that runs elsewhere.
pub(crate) struct Worker {
    pub link: Link,
    pub place: Place,
}

pub(crate) enum Place {
    Thread(JoinHandle<()>),
    Process(Process),
}

impl Worker {
    /// Gives `cell` a thread with a loop of its own.
    pub fn start_thread(instance: &str, cell: PluginHost) -> Result<Self> {
        let action = format!("start a thread for `{instance}`");
        let (main, own) = Channel::pair().during(&action)?;
        let server = serve::Server::new(cell, Link::Channel(own)).during(&action)?;
        let thread = std::thread::Builder::new().name(instance.to_owned()).spawn(|| server.run());
        Ok(Self { link: Link::Channel(main), place: Place::Thread(thread.during(&action)?) })
    }

    /// Ends it and waits until its instance is destroyed.
    pub fn end(self) {
        drop(self.link);
        match self.place {
            // A panic there has been printed, and was reported as the link's end.
            Place::Thread(thread) => drop(thread.join()),
            Place::Process(mut process) => drop(process.wait(EXIT_PATIENCE)),
        }
    }
}
