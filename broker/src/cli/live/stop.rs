//! `broker stop` and `broker release`, and the line in which other commands show the latch.

use std::time::{Duration, UNIX_EPOCH};

use clap::Args;

use crate::cli::Globals;
use crate::cli::output::{complain, say};
use crate::control::Request;
use crate::status::StopStatus;
use crate::{Result, Text};

#[derive(Args)]
pub(crate) struct Stop {
    /// Why, for whoever finds the robot stopped
    reason: Vec<std::ffi::OsString>,
}

impl Stop {
    pub fn run(self, globals: &Globals) -> Result {
        let words: Vec<_> = self.reason.iter().map(|word| word.to_string_lossy()).collect();
        // The broker keeps less, and a long request would not get a reserved seat.
        let reason = words.join(" ").chars().take(1000).collect();
        report(&globals.client()?.ask(&Request::Stop { reason })?)
    }
}

pub(crate) fn release(globals: &Globals) -> Result {
    report(&globals.client()?.ask(&Request::Release)?)
}

fn report(stop: &StopStatus) -> Result {
    if !stop.warning.is_empty() {
        complain(format_args!("warning: {}", Text(&stop.warning)));
    }
    say(describe(stop))
}

/// The latch in one line.
pub(crate) fn describe(stop: &StopStatus) -> String {
    if !stop.latched {
        return "the stop is released".to_owned();
    }
    let since = UNIX_EPOCH + Duration::from_nanos(stop.unix_time_ns);
    let ago = match since.elapsed().unwrap_or_default().as_secs() {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds => format!("{} h", seconds / 3600),
    };
    format!("STOPPED {ago} ago by {}: {}", Text(&stop.by), Text(&stop.reason))
}
