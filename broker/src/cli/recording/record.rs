//! `broker record`.

use std::collections::HashMap;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use clap::Args;
use robot_broker_recording::{Channel, FLUSH_PERIOD, Writer};
use serde_json::Value;

use crate::cli::Globals;
use crate::cli::output::complain;
use crate::control::{Published, Request};
use crate::error::{During, refused};
use crate::wiring::WILDCARD;
use crate::{Clock, Result, Text};

/// How soon a signal is noticed while nothing comes.
const LOOK: Duration = Duration::from_millis(50);

#[derive(Args)]
pub(crate) struct Record {
    /// The MCAP file to write
    file: PathBuf,
    /// What to record, as INSTANCE.PORT [default: every output]
    ports: Vec<String>,
    /// Replace the file if it exists
    #[arg(long)]
    overwrite: bool,
    /// Stop after this many messages
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<u64>,
}

impl Record {
    pub fn run(self, globals: &Globals) -> Result {
        let interrupted = Arc::new(AtomicBool::new(false));
        let hang_up = Some(libc::SIGHUP).filter(|signal| !crate::system::is_ignored(*signal));
        for signal in [libc::SIGINT, libc::SIGTERM].into_iter().chain(hang_up) {
            signal_hook::flag::register(signal, interrupted.clone()).during("handle signals")?;
        }
        let mut client = globals.client()?;
        let ports = if self.ports.is_empty() { vec![WILDCARD.to_owned()] } else { self.ports };
        client.ask::<Value>(&Request::Subscribe { ports, envelopes_only: false, encoded: true })?;
        let shown = Text(self.file.display());
        let file = match if self.overwrite {
            File::create(&self.file)
        } else {
            File::create_new(&self.file)
        } {
            Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => {
                return Err(refused!("{shown} exists; choose another name, or pass --overwrite"));
            }
            other => other.during(format_args!("create {shown}"))?,
        };
        let failed = |error| {
            refused!("cannot write {shown}: {error}; it is good up to its last whole chunk")
        };
        let mut writer = Writer::new(file).map_err(failed)?;
        complain(format_args!("recording to {shown}; stop with Ctrl-C"));

        // The broker's times are on the machine's monotonic clock.
        let epoch_ns =
            (Clock::System.unix_time().as_nanos() as u64).wrapping_sub(Clock::System.now().0);
        let (mut channels, mut written, mut dropped) = (HashMap::new(), 0, 0);
        let mut flushed = Instant::now();
        while Some(written) != self.count {
            let stopping = interrupted.load(Ordering::Relaxed);
            let message = match client.next::<Published>(Some(LOOK)) {
                Ok(None) if stopping => break,
                Ok(message) => message,
                Err(error) => {
                    complain(error);
                    break;
                }
            };
            if let Some(Published {
                port,
                message_type,
                descriptor,
                payload,
                time_ns,
                sequence,
                dropped: missed,
                ..
            }) = message
            {
                if let Some(descriptor) = descriptor {
                    let channel = Channel {
                        port: port.clone(),
                        message: message_type.clone(),
                        descriptor: descriptor.0,
                    };
                    let key = (port.clone(), message_type.clone());
                    if channels.get(&key).is_none_or(|known: &Arc<Channel>| **known != channel) {
                        channels.insert(key, Arc::new(channel));
                    }
                }
                let channel = channels
                    .get(&(port, message_type))
                    .ok_or_else(|| refused!("a type is missing"))?;
                let payload = payload.unwrap_or_default().0;
                writer
                    .write(channel, epoch_ns.wrapping_add(time_ns), sequence, &payload)
                    .map_err(failed)?;
                (written, dropped) = (written + 1, dropped + missed);
            }
            // After a signal, what is on its way is taken until the next flush.
            if flushed.elapsed() >= FLUSH_PERIOD {
                writer.flush().map_err(failed)?;
                flushed = Instant::now();
                if stopping {
                    break;
                }
            }
        }
        writer.finish().map_err(failed)?;
        complain(format_args!(
            "recorded {written} messages; {dropped} were dropped because the recording was behind"
        ));
        Ok(())
    }
}
