//! The first process of a container inherits every orphan, and must reap them. It could not tell
//! those from its plugins' own children, so it runs the broker as a child and does only that.

use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Pid, Signal, WaitOptions, kill_process, wait};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::Result;
use crate::error::During;

/// Passes signals on, and exits with the broker's status.
pub(super) fn run() -> Result {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP, SIGCHLD]).during("handle signals")?;
    let mut arguments = std::env::args_os();
    let mut command = Command::new(std::env::current_exe().during("find the broker program")?);
    command.arg0(arguments.next().unwrap_or_default()).args(arguments);
    let broker = Pid::from_child(&command.spawn().during("start the broker")?);
    for signal in signals.forever() {
        if let Some(signal) = Signal::from_named_raw(signal).filter(|_| signal != SIGCHLD) {
            // If it has ended, the next wait tells.
            let _ = kill_process(broker, signal);
        }
        while let Ok(Some((child, status))) = wait(WaitOptions::NOHANG) {
            if child == broker {
                let killed = status.terminating_signal().map(|signal| 128 + signal);
                std::process::exit(status.exit_status().or(killed).unwrap_or(1));
            }
        }
    }
    Ok(())
}
