//! `broker replay`.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{IsTerminal, Write, stderr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::Args;
use robot_broker_host::MessageType;
use robot_broker_recording::{Channel, Entry, Reader};
use robot_broker_text::suggest;
use serde_json::Value;

use super::sources;
use crate::cli::Globals;
use crate::cli::output::{complain, say};
use crate::control::{Base64, PortInfo, Request};
use crate::error::{During, refused};
use crate::types::Comparer;
use crate::{Result, Text};

const BAR_PERIOD: Duration = Duration::from_millis(100);
const BAR_WIDTH: usize = 30;

#[derive(Args)]
pub(crate) struct Replay {
    /// The MCAP file to play
    file: PathBuf,
    /// The outputs to play, as INSTANCE.PORT. They may move the robot
    ports: Vec<String>,
    /// Play every output that is neither downstream of another that is played, nor behind a stop
    #[arg(long, conflicts_with = "ports")]
    all: bool,
    /// The pace, as a multiple of the recorded one
    #[arg(long, default_value_t = 1.0, value_parser = speed)]
    speed: f64,
    /// Begin this many seconds into the recording
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    from: Option<Duration>,
    /// End this many seconds into the recording
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    to: Option<Duration>,
}

fn speed(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|speed| (0.001..=1e6).contains(speed))
        .ok_or("give a number from 0.001 to 1000000")
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    text.parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or("give seconds, such as 2.5")
}

/// What a first reading finds.
#[derive(Default)]
struct Survey {
    channels: Vec<Arc<Channel>>,
    /// The earliest and the latest time, leaving out retained messages from before the recording.
    span: Option<(u64, u64)>,
}

impl Replay {
    pub fn run(self, globals: &Globals) -> Result {
        let mut client = globals.client()?;
        let live: Vec<PortInfo> = client.ask(&Request::Ports { descriptors: true })?;
        let survey = self.survey(&live)?;
        let chosen = self.choose(&survey, &live)?;
        for channel in
            survey.channels.iter().filter(|channel| chosen.contains(channel.port.as_str()))
        {
            check_type(channel, &live)?;
        }
        let (first, last) = survey.span.unwrap_or_default();
        let at = |offset: Duration| {
            first.saturating_add(offset.as_nanos().try_into().unwrap_or(u64::MAX))
        };
        let (from, to) = (self.from.map_or(first, at), self.to.map_or(last, at).min(last));
        if from > to {
            return Err(refused!(
                "the time range is empty; the recording lasts {:.1?}",
                Duration::from_nanos(last - first)
            ));
        }

        let (began, mut played) = (Instant::now(), 0);
        let mut bar =
            Bar { length: Duration::from_nanos(to - from).div_f64(self.speed), began, drawn: None };
        let wanted = |entry: &Entry| {
            chosen.contains(entry.channel.port.as_str())
                && (from..=to).contains(&entry.unix_ns.max(first))
        };
        self.read(|entry| {
            if wanted(&entry) {
                let due = began
                    + Duration::from_nanos(entry.unix_ns.saturating_sub(from)).div_f64(self.speed);
                while let Some(left) = due.checked_duration_since(Instant::now()) {
                    bar.draw();
                    std::thread::sleep(left.min(BAR_PERIOD));
                }
                client.ask::<Value>(&Request::Play {
                    port: entry.channel.port.clone(),
                    payload: Base64(entry.payload),
                })?;
                played += 1;
            }
            Ok(())
        })?;
        drop(bar);
        say(format_args!("played {played} messages"))
    }

    /// Tells whether the file was cut short.
    fn read(&self, mut each: impl FnMut(Entry) -> Result) -> Result<bool> {
        let shown = Text(self.file.display());
        let mut reader = Reader::new(File::open(&self.file).during(format_args!("open {shown}"))?);
        while let Some(entry) = reader
            .read()
            .map_err(|error| refused!("cannot read {shown} as a recording: {}", Text(error)))?
        {
            each(entry)?;
        }
        Ok(reader.was_cut_short())
    }

    fn survey(&self, live: &[PortInfo]) -> Result<Survey> {
        let (mut survey, mut only_retained) = (Survey::default(), 0);
        let cut_short = self.read(|Entry { channel, unix_ns, .. }| {
            let new = !survey.channels.iter().any(|known| Arc::ptr_eq(known, &channel));
            if new && live.iter().any(|port| port.retained && port.port == channel.port) {
                only_retained = unix_ns.max(only_retained);
            } else {
                let (first, last) = survey.span.unwrap_or((unix_ns, unix_ns));
                survey.span = Some((first.min(unix_ns), last.max(unix_ns)));
            }
            survey.channels.extend(new.then_some(channel));
            Ok(())
        })?;
        let (first, last) = survey.span.unwrap_or((only_retained, only_retained));
        survey.span = Some((first, last.max(only_retained)));
        if cut_short {
            complain("the recording was cut short, and is played up to its last whole chunk");
        }
        Ok(survey)
    }

    fn choose<'a>(&'a self, survey: &'a Survey, live: &[PortInfo]) -> Result<BTreeSet<&'a str>> {
        let recorded: BTreeSet<&str> =
            survey.channels.iter().map(|channel| channel.port.as_str()).collect();
        if self.all {
            let (played, skipped) = sources::choose(&recorded, live);
            skipped
                .iter()
                .try_for_each(|(port, why)| say(Text(format_args!("skipping {port}: {why}"))))?;
            played.iter().try_for_each(|port| say(Text(format_args!("playing {port}"))))?;
            return if played.is_empty() {
                Err(refused!("nothing is left to play; name the outputs"))
            } else {
                Ok(played)
            };
        } else if self.ports.is_empty() {
            let list = Text(recorded.into_iter().collect::<Vec<_>>().join(", "));
            return Err(refused!(
                "a replay can move the robot, so name the ports to play, or pass --all. The recording has: {list}"
            ));
        }
        match self.ports.iter().find(|port| !recorded.contains(port.as_str())) {
            Some(port) => Err(refused!(
                "the recording has no `{}`; {}",
                Text(port),
                Text(suggest(port, recorded))
            )),
            None => Ok(self.ports.iter().map(String::as_str).collect()),
        }
    }
}

fn check_type(channel: &Channel, live: &[PortInfo]) -> Result {
    let port = Text(&channel.port);
    let found = live.iter().find(|live| live.output && live.port == channel.port);
    let found = found.ok_or_else(|| refused!("the broker has no output `{port}`"))?;
    let recorded =
        Some(MessageType { name: channel.message.clone(), descriptor: channel.descriptor.clone() });
    let running = (found.message_type.clone().zip(found.descriptor.clone()))
        .map(|(name, descriptor)| MessageType { name, descriptor: descriptor.0 });
    (Comparer::default().check(&recorded, &running))
        .map_err(|why| refused!("the recording and the broker disagree on `{port}`: {}", Text(why)))
}

/// Shows on a terminal how far the replay has got.
struct Bar {
    length: Duration,
    began: Instant,
    drawn: Option<Instant>,
}

impl Bar {
    fn draw(&mut self) {
        if self.drawn.is_none_or(|drawn| drawn.elapsed() >= BAR_PERIOD) && stderr().is_terminal() {
            let (done, all) =
                (self.began.elapsed().min(self.length).as_secs_f64(), self.length.as_secs_f64());
            let filled = "#".repeat((BAR_WIDTH as f64 * done / all) as usize);
            let _ = write!(stderr(), "\r[{filled:-<BAR_WIDTH$}] {done:.1} of {all:.1} s");
            self.drawn = Some(Instant::now());
        }
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        if self.drawn.is_some() {
            let _ = write!(stderr(), "\r\x1b[K");
        }
    }
}
