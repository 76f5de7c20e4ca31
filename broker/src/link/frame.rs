//! What crosses a link. Both ends are the same program, so the format has no version.

use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use robot_broker_host::{Command, Delivery, Descriptor, Report, Snapshot, Source, Time};
use serde::{Deserialize, Serialize};

/// From the main loop to a worker.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Down {
    /// Part of a batch: this many messages follow, for [`Frame::read_message`]. No other batch comes
    /// until this one is answered by [`Up::Handled`].
    Messages {
        count: usize,
        max_age: Option<Duration>,
    },
    EndOfBatch,
    /// What a message's `source` stands for.
    Source(u32, Box<Source>),
    Allow(u32, Allowance),
    Command(Box<Command>),
    /// Begins a frame that tells of the stop. No batch that is still unread may be delivered.
    Overtake,
    Ping,
}

/// From a worker to the main loop.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Up<'a> {
    Publish {
        port: u32,
        time: Time,
        call: u64,
        #[serde(with = "serde_bytes")]
        payload: &'a [u8],
    },
    Pause(u32, bool),
    Count(u32, u64),
    Checkpoint(u32, #[serde(with = "serde_bytes")] &'a [u8]),
    Report(Box<Report>),
    /// The first `count` of the batch were handled. With `fatal`, the next failed the instance.
    Handled {
        count: usize,
        fatal: bool,
    },
    /// Nanoseconds that a run of callbacks took.
    Busy(u64),
    Pong,
}

/// An amount published on an output since the worker began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Volume {
    pub messages: u64,
    pub bytes: u64,
}

impl Volume {
    pub fn add(&mut self, payload: &[u8]) {
        self.messages += 1;
        self.bytes += payload.len() as u64;
    }
}

/// The [`Volume`] that an output may reach, if it has a `Backpressure` route.
pub(crate) type Allowance = Option<Volume>;

/// Records end to end, and the descriptors that they name.
#[derive(Default)]
pub(crate) struct Frame {
    pub bytes: Vec<u8>,
    pub fds: VecDeque<Arc<OwnedFd>>,
}

impl Frame {
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    #[inline]
    pub fn push(&mut self, record: &impl Serialize) {
        postcard::serialize_with_flavor(record, Append(&mut self.bytes))
            .expect("records hold only plain data, and a vector always has room");
    }

    /// Each is five words and its payload, which is quicker to write and read than a record.
    #[inline]
    pub fn push_messages<'a>(
        &mut self,
        messages: impl ExactSizeIterator<Item = Delivery<'a>>,
        max_age: Option<Duration>,
    ) {
        self.push(&Down::Messages { count: messages.len(), max_age });
        for Delivery { port, source, time, sequence, call, payload } in messages {
            let ends = u64::from(source) << 32 | u64::from(port);
            let words = [ends, time.0, sequence, call, payload.len() as u64];
            self.bytes.extend_from_slice(words.map(u64::to_ne_bytes).as_flattened());
            self.bytes.extend_from_slice(payload);
        }
    }

    /// Reads the message at `at` in `bytes`, and moves `at` past it.
    #[inline]
    pub fn read_message<'a>(bytes: &'a [u8], at: &mut usize) -> Option<Delivery<'a>> {
        let words: &[[u8; 8]; 5] = bytes[*at..].as_chunks().0.first_chunk()?;
        let [ends, time, sequence, call, size] = words.map(u64::from_ne_bytes);
        let payload = bytes[*at + size_of_val(words)..].get(..size as usize)?;
        *at += size_of_val(words) + payload.len();
        Some(Delivery {
            port: ends as u32,
            source: (ends >> 32) as u32,
            time: Time(time),
            sequence,
            call,
            payload,
        })
    }

    pub fn push_command(&mut self, command: Command) {
        if let Command::Start(inheritance) = &command {
            self.push_file_of(&inheritance.snapshot);
            self.fds.extend(inheritance.descriptors.iter().filter_map(|named| named.fd.clone()));
        }
        self.push(&Down::Command(Box::new(command)));
    }

    pub fn push_report(&mut self, report: Report) {
        match &report {
            Report::Kept(named) => self.fds.extend(named.fd.clone()),
            Report::Held(_, Ok(snapshot)) => self.push_file_of(snapshot),
            _ => {}
        }
        self.push(&Up::Report(Box::new(report)));
    }

    fn push_file_of(&mut self, snapshot: &Snapshot) {
        self.fds.extend(snapshot.state.as_ref().and_then(|state| state.file()).cloned());
    }

    /// Reads the record at `at` in `bytes`, and moves `at` past it.
    #[inline]
    pub fn read<'a, T: Deserialize<'a>>(bytes: &'a [u8], at: &mut usize) -> io::Result<T> {
        let (record, rest) = postcard::take_from_bytes(&bytes[*at..]).map_err(io::Error::other)?;
        *at = bytes.len() - rest.len();
        Ok(record)
    }

    /// Gives a descriptor that was just read what came beside the bytes.
    pub fn attach(fds: &mut VecDeque<Arc<OwnedFd>>, named: &mut Descriptor) -> io::Result<()> {
        named.fd = Some(next_descriptor(fds)?);
        Ok(())
    }

    /// The same for a snapshot, whose state may be in a file.
    pub fn attach_state(fds: &mut VecDeque<Arc<OwnedFd>>, of: &mut Snapshot) -> io::Result<()> {
        of.state.iter_mut().try_for_each(|state| state.attach(|| next_descriptor(fds)))
    }
}

fn next_descriptor(fds: &mut VecDeque<Arc<OwnedFd>>) -> io::Result<Arc<OwnedFd>> {
    fds.pop_front().ok_or_else(|| io::Error::other("a descriptor is missing"))
}

struct Append<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Append<'_> {
    type Output = ();

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}
