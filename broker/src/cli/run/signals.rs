//! Obeys SIGINT, SIGTERM and SIGHUP, on a thread of its own, and sees that a shutdown ends.

use std::fs::File;
use std::io;
use std::time::{Duration, Instant};

use robot_broker_host::memory_file;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::{process, service, spawn};
use crate::error::{During, refused};
use crate::handover::Leftovers;
use crate::handover::format::{Fd, Origin};
use crate::{Handle, Reload, Result, guard, logging};

/// How long a shutdown may take before the process just ends.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(20);
/// A terminal's window tells its shell, and that its jobs, a moment before the terminal is gone.
const HANG_UP_DELAY: Duration = Duration::from_millis(200);

pub(super) struct Signals {
    signals: signal_hook::iterator::Signals,
    has_terminal: bool,
    ignores_hang_up: bool,
}

impl Signals {
    /// Takes the signals, and installs the guard, after which no plugin can take them away.
    pub fn new(origin: &mut Origin, leftovers: &Leftovers) -> Result<Self> {
        let signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP])
            .during("handle signals")?;
        remember_interruptions(origin, leftovers)
            .and_then(|()| guard::install())
            .during("handle signals")?;
        guard::unblock_signals();
        Ok(Self {
            signals,
            has_terminal: process::has_terminal(),
            ignores_hang_up: origin.ignores_hang_up,
        })
    }

    pub fn obey(mut self, handle: &Handle) {
        // One reload may wait behind another; a third would read the same file.
        let (reloads, wanted) = crossbeam_channel::bounded(1);
        let (mut reloader, mut shutting_down) = (Some(wanted), false);
        loop {
            let mut signals: Vec<i32> = self.signals.wait().collect();
            if signals.contains(&SIGHUP) && self.has_lost_its_terminal() {
                tracing::info!("its terminal has closed");
                // The shell and the kernel each send one.
                std::thread::sleep(HANG_UP_DELAY * u32::from(self.ignores_hang_up));
                signals.extend(self.signals.pending());
                signals.retain(|signal| *signal != SIGHUP);
                signals.extend((!self.ignores_hang_up).then_some(SIGTERM));
            }
            let started = if signals.iter().any(|signal| *signal != SIGHUP) && !shutting_down {
                shutting_down = true;
                tracing::info!("stopping");
                guard::note_shutdown();
                handle.shut_down();
                service::notify("STOPPING=1");
                spawn("deadline", handle, give_up)
            } else if signals.contains(&SIGHUP) && !shutting_down {
                let _ = reloads.try_send(());
                // A reload logs its own outcome.
                let reload = |wanted: crossbeam_channel::Receiver<()>| {
                    spawn("reload", handle, |handle| {
                        wanted.into_iter().for_each(|()| drop(handle.reload(Reload::default())))
                    })
                };
                reloader.take().map_or(Ok(()), reload)
            } else {
                Ok(())
            };
            if let Err(error) = started {
                tracing::error!("{error}");
            }
        }
    }

    /// SIGHUP asks for a reload, unless it comes from a terminal that closes.
    fn has_lost_its_terminal(&mut self) -> bool {
        if self.has_terminal && process::has_terminal() {
            std::thread::sleep(HANG_UP_DELAY);
        }
        std::mem::replace(&mut self.has_terminal, process::has_terminal()) && !self.has_terminal
    }
}

/// Has the handler itself note each signal that asks for the end, and raises one that the last
/// program has noted and not obeyed.
fn remember_interruptions(origin: &mut Origin, leftovers: &Leftovers) -> io::Result<()> {
    let inherited = origin.interruptions.and_then(|file| leftovers.take(file).ok());
    let file =
        inherited.map_or_else(|| memory_file("interruptions"), |file| Ok(File::from(file)))?;
    let (interrupted, second) = (file.metadata()?.len() > 0, file.try_clone()?);
    origin.interruptions = Some(Fd::of(&file)?);
    signal_hook::low_level::pipe::register(SIGINT, file)?;
    signal_hook::low_level::pipe::register(SIGTERM, second)?;
    if interrupted { signal_hook::low_level::raise(SIGTERM) } else { Ok(()) }
}

/// Ends the process if a plugin keeps the shutdown from ending. One that holds the loop has been
/// dealt with by the guard long before.
fn give_up(handle: &Handle) {
    let began = Instant::now();
    let why = loop {
        std::thread::sleep(Duration::from_secs(2));
        match handle.ask(|_| ()) {
            Err(error @ crate::Error::Refused(_)) => break error,
            _ if began.elapsed() > SHUTDOWN_PATIENCE => {
                break refused!("the shutdown takes too long");
            }
            _ => {}
        }
    };
    tracing::error!("ending without a clean stop: {why}");
    logging::flush(logging::FLUSH_PATIENCE);
    guard::arm(None);
    signal_hook::low_level::exit(1);
}
