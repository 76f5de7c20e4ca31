//! `broker --routes FILE`: starts the broker and the threads around it, and obeys signals.

mod service;
mod tuning;

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use self::tuning::Tuning;
use super::{Globals, logging};
use crate::control::{self, Socket};
use crate::error::{During, refused};
use crate::loader::short;
use crate::runtime::Watcher;
use crate::{Broker, Clock, Handle, Options, Reload, Result, Table, Text, Wiring};

/// How long a shutdown may take before the process just ends.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(20);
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

impl Run {
    pub fn run(self, globals: &Globals) -> Result {
        // Registered first, so that a signal during the start is obeyed after it.
        let signals = Signals::new([SIGINT, SIGTERM, SIGHUP]).during("handle signals")?;
        let routes = self.routes.ok_or_else(|| refused!("name a table with --routes"))?;
        let loader = globals.loader();
        let wiring = Wiring::check(Table::read(&routes)?, &loader)?;
        let watcher = self.watch.then(|| Watcher::new(&wiring));
        let socket = Socket::claim(&globals.control_path())?;
        self.tuning.check()?;
        let latch_file = Some(latch_file(self.state_dir.as_deref(), &globals.control_path())?);
        let broker = Broker::start_with(wiring, loader, Clock::System, Options { latch_file })?;
        let serve = || {
            let handle = broker.handle();
            spawn("signals", &handle, |handle| obey(signals, handle))?;
            if let Some(watcher) = watcher {
                spawn("watch", &handle, |handle| watcher.run(handle))?;
            }
            if let Some(feed) = service::watchdog() {
                spawn("watchdog", &handle, feed)?;
            }
            let server = control::serve(&socket, handle)?;
            self.tuning.apply()?;
            announce(broker.wiring(), globals);
            service::notify(NotifyState::Ready);
            Ok(server)
        };
        match serve() {
            Ok(server) => broker.run(self.tuning.busy_poll).map(|()| server.finish())?,
            Err(error) => return broker.shut_down().and(Err(error)),
        }
        tracing::info!("stopped");
        Ok(())
    }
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

fn obey(mut signals: Signals, handle: &Handle) {
    // One reload may wait behind another; a third would read the same file.
    let (reloads, wanted) = crossbeam_channel::bounded(1);
    let mut reloader = Some(wanted);
    let mut shutting_down = false;
    for signal in signals.forever() {
        let started = match signal {
            SIGHUP => {
                let _ = reloads.try_send(());
                reloader.take().map_or(Ok(()), |wanted| {
                    // A reload logs its own outcome.
                    spawn("reload", handle, |handle| {
                        wanted.into_iter().for_each(|()| drop(handle.reload(Reload::default())));
                    })
                })
            }
            _ if std::mem::replace(&mut shutting_down, true) => Ok(()),
            _ => {
                tracing::info!("stopping");
                handle.shut_down();
                service::notify(NotifyState::Stopping);
                spawn("deadline", handle, give_up)
            }
        };
        if let Err(error) = started {
            tracing::error!("{error}");
        }
    }
}

/// Ends the process if a plugin keeps the shutdown from ending.
fn give_up(handle: &Handle) {
    let began = std::time::Instant::now();
    let why = loop {
        std::thread::sleep(Duration::from_secs(1));
        match handle.ask(|_| ()) {
            Err(error @ crate::Error::Refused(_)) => break error,
            _ if began.elapsed() > SHUTDOWN_PATIENCE => {
                break refused!("the shutdown takes too long");
            }
            _ => {}
        }
    };
    tracing::error!("ending without a clean stop: {why}");
    logging::flush();
    signal_hook::low_level::exit(1);
}
