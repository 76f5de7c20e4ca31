//! The commands that deal in messages: `list`, `echo`, `hz`, `pub` and `call`.

use std::io::{BufWriter, Read, Write, stdin, stdout};
use std::time::{Duration, Instant};

use clap::Args;
use serde_json::Value;

use crate::cli::Globals;
use crate::cli::output::{columns, complain, say};
use crate::control::{Client, MAX_LINE_BYTES, PortInfo, Published, Request};
use crate::error::{During, refused};
use crate::{Result, Text};

pub(crate) fn list(globals: &Globals) -> Result {
    let ports: Vec<PortInfo> = globals.client()?.ask(&Request::Ports { descriptors: false })?;
    let rows = ports.into_iter().map(|port| {
        let kind = kind(port.output, port.retained, port.urgent, port.reply.as_deref());
        [port.port, port.message_type.unwrap_or("any".to_owned()), kind]
    });
    say(columns(["PORT", "TYPE", "KIND"], rows))
}

/// What sort of port one is, in words.
pub(crate) fn kind(output: bool, retained: bool, urgent: bool, reply: Option<&str>) -> String {
    let traits = [
        Some(if output { "output" } else { "input" }.to_owned()),
        retained.then(|| "retained".to_owned()),
        urgent.then(|| "urgent".to_owned()),
        reply.map(|reply| format!("replies on {reply}")),
    ];
    traits.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn subscribe(globals: &Globals, port: String, envelopes_only: bool) -> Result<Client> {
    let mut client = globals.client()?;
    client.ask::<Value>(&Request::Subscribe {
        ports: vec![port],
        envelopes_only,
        encoded: false,
    })?;
    Ok(client)
}

#[derive(Args)]
pub(crate) struct Echo {
    /// An output or an input, as INSTANCE.PORT
    port: String,
    /// Stop after this many messages
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<u64>,
    /// Print each message inside its envelope: source, type, time, sequence and call id
    #[arg(long)]
    envelope: bool,
}

impl Echo {
    pub fn run(self, globals: &Globals) -> Result {
        let mut client = subscribe(globals, self.port, false)?;
        let (mut out, mut printed) = (BufWriter::new(stdout().lock()), 0);
        while Some(printed) != self.count {
            let Some(published) = client.next::<Published>(None)? else { continue };
            if published.dropped > 0 {
                complain(format_args!(
                    "skipped {} messages: the reader is behind",
                    published.dropped
                ));
            }
            match (&published.message, &published.error) {
                (Some(_), _) if self.envelope => writeln!(out, "{}", serde_json::json!(published)),
                (Some(message), _) => writeln!(out, "{message}"),
                (None, why) => {
                    complain(format_args!(
                        "skipped a message: {}",
                        why.as_deref().unwrap_or_default()
                    ));
                    continue;
                }
            }
            .and_then(|()| if client.has_more() { Ok(()) } else { out.flush() })
            .during("write the output")?;
            printed += 1;
        }
        out.flush().during("write the output")
    }
}

#[derive(Args)]
pub(crate) struct Hz {
    /// An output or an input, as INSTANCE.PORT
    port: String,
    /// Stop after this many lines
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<u64>,
}

impl Hz {
    pub fn run(self, globals: &Globals) -> Result {
        const WINDOW: Duration = Duration::from_secs(1);
        let mut client = subscribe(globals, self.port, true)?;
        let mut meter = Meter::default();
        for _ in 0..self.count.unwrap_or(u64::MAX) {
            let end = Instant::now() + WINDOW;
            while let Some(left) =
                end.checked_duration_since(Instant::now()).filter(|left| !left.is_zero())
            {
                client.next(Some(left))?.into_iter().for_each(|published| meter.add(&published));
            }
            say(meter.read())?;
        }
        Ok(())
    }
}

/// Works from the times of publication, so the rate does not depend on when lines arrive.
#[derive(Default)]
struct Meter {
    /// The time of the message before this window's gaps, and of the latest.
    span: Option<(u64, u64)>,
    gaps: u64,
    messages: u64,
    bytes: u64,
    shortest_and_longest: Option<(u64, u64)>,
}

impl Meter {
    fn add(&mut self, message: &Published) {
        self.messages += 1;
        self.bytes += message.size as u64;
        let Some((first, last)) = self.span else {
            return self.span = Some((message.time_ns, message.time_ns));
        };
        self.span = Some((first, last.max(message.time_ns)));
        self.gaps += 1 + message.dropped;
        if message.dropped == 0 {
            let gap = message.time_ns.saturating_sub(last);
            let (shortest, longest) = self.shortest_and_longest.unwrap_or((gap, gap));
            self.shortest_and_longest = Some((shortest.min(gap), longest.max(gap)));
        }
    }

    fn read(&mut self) -> String {
        let next = Self { span: self.span.map(|(_, last)| (last, last)), ..Self::default() };
        let Self { span, gaps, messages, bytes, shortest_and_longest } =
            std::mem::replace(self, next);
        match (span.filter(|(first, last)| last > first), shortest_and_longest) {
            (Some((first, last)), Some((shortest, longest))) => format!(
                "{:.1} Hz, {} bytes each, gaps from {:.1?} to {:.1?}",
                gaps as f64 * 1e9 / (last - first) as f64,
                bytes / messages,
                Duration::from_nanos(shortest),
                Duration::from_nanos(longest)
            ),
            _ if messages == 0 => "0 Hz: no messages".to_owned(),
            _ => format!("{messages} at one moment; no rate yet"),
        }
    }
}

fn parse(json: &str) -> Result<Value> {
    let read = || {
        let mut bytes = Vec::new();
        stdin().take(MAX_LINE_BYTES).read_to_end(&mut bytes).during("read standard input")?;
        if bytes.len() as u64 == MAX_LINE_BYTES {
            return Err(refused!(
                "standard input is past the limit of {} MiB",
                MAX_LINE_BYTES >> 20
            ));
        }
        robot_broker_text::decode(&bytes)
            .map_err(|error| refused!("cannot read standard input: {error}"))
    };
    let json = if json == "-" { read()? } else { json.to_owned() };
    robot_broker_text::check_json_size(json.as_bytes())
        .map_err(|why| refused!("the message is refused: {why}"))?;
    serde_json::from_str(&json).map_err(|error| {
        refused!("the message is not JSON: {}; quote it as in '{{\"data\": 1}}'", Text(error))
    })
}

#[derive(Args)]
pub(crate) struct Pub {
    /// An input, as INSTANCE.PORT
    port: String,
    /// The message as protobuf JSON, or - to read it from standard input
    json: String,
    /// The message's type, for an input that takes any
    #[arg(long = "type", value_name = "NAME")]
    message_type: Option<String>,
    /// Repeat it this many times a second, until interrupted
    #[arg(long, value_name = "HZ", value_parser = period)]
    rate: Option<Duration>,
    /// Send it this many times
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<u32>,
}

fn period(rate: &str) -> Result<Duration, &'static str> {
    let rate = rate.parse::<f64>().ok().filter(|rate| (0.001..=100_000.0).contains(rate));
    rate.map(|rate| Duration::from_secs_f64(1.0 / rate)).ok_or("give a number from 0.001 to 100000")
}

impl Pub {
    pub fn run(self, globals: &Globals) -> Result {
        let Self { port, json, message_type, rate, count } = self;
        let request = Request::Pub { port, message: parse(&json)?, message_type };
        let (mut client, mut due) = (globals.client()?, Instant::now());
        for _ in 0..count.unwrap_or(if rate.is_some() { u32::MAX } else { 1 }) {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            client.ask::<Value>(&request)?;
            due = (due + rate.unwrap_or_default()).max(Instant::now());
        }
        Ok(())
    }
}

#[derive(Args)]
pub(crate) struct Call {
    /// An input that replies, as INSTANCE.PORT
    port: String,
    /// The request as protobuf JSON, or - to read it from standard input
    json: String,
    /// How long to wait for the reply
    #[arg(long, value_name = "MS", default_value_t = 30_000)]
    timeout_ms: u32,
}

impl Call {
    pub fn run(self, globals: &Globals) -> Result {
        let request = Request::Call {
            port: self.port,
            message: parse(&self.json)?,
            timeout_ms: self.timeout_ms,
        };
        say(globals.client()?.ask::<Value>(&request)?)
    }
}
