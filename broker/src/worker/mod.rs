//! The far side of a `Thread` or `Process` execution, and the probe that describes a build in a
//! child. It owns those threads and processes. `execution` starts them, and `wiring` probes.

mod child;
mod process;
mod serve;

use std::thread::JoinHandle;
use std::time::Duration;

pub use child::{CHILD_COMMAND, child_main};
pub(crate) use child::{CreateRequest, Created, create};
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
    /// Gives `host` a thread with a loop of its own.
    pub fn start_thread(instance: &str, host: PluginHost) -> Result<Self> {
        let action = format!("start a thread for `{instance}`");
        let (main, own) = Channel::pair().during(&action)?;
        let server = serve::Server::new(host, Link::Channel(own)).during(&action)?;
        let thread = crate::system::thread(instance).spawn(|| server.run());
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
