//! `broker --routes FILE`: starts the broker, or resumes it from a hand-over, and starts the threads
//! around it.

mod init;
mod process;
mod service;
mod signals;
mod tuning;

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use clap::Args;

pub(super) use self::process::Beginning;
use self::signals::Signals;
use self::tuning::Tuning;
use super::Globals;
use crate::control::{self, Socket};
use crate::error::{During, refused};
use crate::handover::{HandOver, Journal, Leftovers, Records, write_specs};
use crate::loader::short;
use crate::runtime::{Clients, Watcher};
use crate::{Broker, Clock, Handle, Options, Result, Table, Text, Wiring, guard};

const LISTED_INSTANCES: usize = 50;

#[derive(Args)]
pub(crate) struct Run {
    /// The routing table
    #[arg(long, value_name = "FILE", required = true)]
    routes: Option<PathBuf>,
    /// Reload when the table is saved, and swap when a library is rebuilt
    #[arg(long)]
    watch: bool,
    /// Keep the latch of the stop in this folder [default: beside the control socket]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    tuning: Tuning,
}

/// A broker that has started or resumed, and what the threads around it need.
struct Running {
    broker: Broker,
    socket: Socket,
    signals: Signals,
    watcher: Option<Watcher>,
    clients: Clients,
}

impl Run {
    pub fn run(self, globals: &Globals, beginning: Beginning) -> Result {
        let Running { broker, socket, signals, watcher, clients } = match beginning {
            Beginning::Trial { process, journal } => {
                return try_taking_over(globals, process, journal);
            }
            Beginning::Start(_) if std::process::id() == 1 => return init::run(),
            Beginning::Start(leftovers) => self.start(globals, &leftovers)?,
            Beginning::Resume { leftovers, journal, reports } => self.resume(
                globals,
                HandOver::read(leftovers, journal, reports).during("read the hand-over")?,
            )?,
        };
        let serve = || {
            let handle = broker.handle();
            spawn("signals", &handle, |handle| signals.obey(handle))?;
            if let Some(watcher) = watcher {
                spawn("watch", &handle, |handle| watcher.run(handle))?;
            }
            if let Some(feed) = service::watchdog() {
                spawn("watchdog", &handle, feed)?;
            }
            let server = control::serve_on(&socket, handle, clients)?;
            self.tuning.apply()?;
            service::notify("READY=1");
            Ok(server)
        };
        match serve() {
            Ok(server) => broker.run(self.tuning.busy_poll).map(|()| server.finish())?,
            Err(error) => return broker.shut_down().and(Err(error)),
        }
        tracing::info!("stopped");
        Ok(())
    }

    fn start(&self, globals: &Globals, leftovers: &Leftovers) -> Result<Running> {
        let mut origin = process::origin(leftovers);
        // Registered first, so that a signal during the start is obeyed after it.
        let signals = Signals::new(&mut origin, leftovers)?;
        let routes = self.routes.as_ref().ok_or_else(|| refused!("name a table with --routes"))?;
        let loader = globals.loader();
        let wiring = Wiring::check(Table::read(routes)?, &loader)?;
        let watcher = self.watch.then(|| Watcher::new(&wiring));
        let socket = Socket::claim(&globals.control_path())?;
        self.tuning.check()?;
        let latch_file = Some(latch_file(self.state_dir.as_deref(), &globals.control_path())?);
        let journal = Journal::new(origin, &loader.program).during("prepare the hand-over")?;
        let broker = Broker::start_journaled(
            wiring,
            loader,
            Clock::System,
            Options { latch_file },
            journal,
        )?;
        announce(broker.wiring(), globals);
        Ok(Running { broker, socket, signals, watcher, clients: Clients::default() })
    }

    /// During an upgrade, an error leads back to the old program.
    fn resume(&self, globals: &Globals, mut hand_over: HandOver) -> Result<Running> {
        let go_back = |error: &crate::Error| guard::give_up(&error.to_string());
        process::restore(&hand_over.origin);
        let mut prepare = || {
            let signals = Signals::new(&mut hand_over.origin, &hand_over.leftovers)?;
            self.tuning.check()?;
            let latch_file = latch_file(self.state_dir.as_deref(), &globals.control_path())?;
            let socket = Socket::take_over(
                &globals.control_path(),
                &hand_over.leftovers,
                hand_over.clients_unread_since(),
            )?;
            Ok((signals, latch_file, socket))
        };
        let (signals, latch_file, socket) = prepare().inspect_err(go_back)?;
        let (broker, clients) =
            Broker::resume(hand_over, globals.loader(), latch_file).inspect_err(go_back)?;
        let watcher = self.watch.then(|| Watcher::new(broker.wiring()));
        Ok(Running { broker, socket, signals, watcher, clients })
    }
}

/// Checks that this program could take over from `process`, and writes the specs that it would use
/// to standard output.
fn try_taking_over(globals: &Globals, process: u32, journal: i32) -> Result {
    let leftovers = Leftovers::in_process(process);
    let blueprint = HandOver::read_blueprint(&leftovers, journal).during("read the hand-over")?;
    let wiring = blueprint.wiring(None, &leftovers, &globals.loader())?;
    let out =
        std::io::stdout().as_fd().try_clone_to_owned().and_then(|out| Records::begin(out.into()));
    out.and_then(|out| write_specs(&wiring, out)).map(drop).during("write the specs")
}

/// A folder that cannot keep the latch is refused now, not at the first stop.
fn latch_file(state_dir: Option<&Path>, control: &Path) -> Result<PathBuf> {
    let Some(folder) = state_dir else {
        return std::path::absolute(control.with_added_extension("latch"))
            .during("find the current folder");
    };
    let action = format!("keep the latch in {}", Text(folder.display()));
    std::fs::create_dir_all(folder).during(&action)?;
    rustix::fs::access(folder, rustix::fs::Access::WRITE_OK).during(&action)?;
    std::path::absolute(folder.join("latch")).during(&action)
}

fn spawn(name: &str, handle: &Handle, work: impl FnOnce(&Handle) + Send + 'static) -> Result {
    let handle = handle.clone();
    let thread = crate::system::thread(name).spawn(move || work(&handle));
    thread.map(drop).during("start a thread")
}

fn announce(wiring: &Wiring, globals: &Globals) {
    for entry in wiring.instances.iter().take(LISTED_INSTANCES) {
        let (build, name) = (&entry.spec.build, entry.name());
        tracing::info!("{name}: build {} from {}", short(&build.hash), Text(build.shown_path()));
    }
    tracing::info!(
        "running {} instances and {} routes; the control socket is {}",
        wiring.instances.len(),
        wiring.written_routes().count(),
        Text(globals.control_path().display())
    );
}
