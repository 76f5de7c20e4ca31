//! A serial adapter. Only some acknowledge commands, so nothing here waits for an answer.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use robot_broker_plugin::{Context, Interest, Named, Time};
use rustix::termios::{self, ControlModes, InputModes, OptionalActions, QueueSelector};
use serde::{Deserialize, Serialize};

use super::slcan_wire::{self, MAX_LINE, Parsed};
use super::{Outage, Reading};
use crate::Frame;

const BELL: u8 = 7;
const READS_PER_TURN: usize = 4;
/// Adapters have no flow control and small buffers, so frames are paced to the bus's own speed,
/// and at most this many are ahead of it.
const BURST: u32 = 16;
/// A full extended frame with the usual stuffing.
const BITS_PER_FRAME: u32 = 140;

/// The state of the serial line.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Line {
    unread: Vec<u8>,
    unwritten: Vec<u8>,
    /// Whether the adapter has said anything yet.
    answered: bool,
    busy_until: Time,
}

pub(super) struct Slcan {
    pub line: Line,
    port: Named<File>,
    path: PathBuf,
    frame_time: Duration,
    awaits_room: bool,
}

impl Slcan {
    pub fn open(
        cx: &mut Context,
        path: &Path,
        bitrate: u32,
        baud: u32,
        inherited: Option<Line>,
    ) -> Result<Self, Outage> {
        let failed = |error| outage(path, error);
        let name = format!("slcan {} {bitrate} {baud}", path.display());
        let fresh = Line { unwritten: slcan_wire::opening(bitrate), ..Line::default() };
        // The first write waits for the loop, so that a start that fails has said nothing.
        let (port, line) = match cx.find(&name, Interest::ReadWrite).map_err(failed)? {
            // A crashed instance may have left half a line.
            Some(port) => (port, inherited.unwrap_or(Line { unwritten: vec![b'\r'], ..fresh })),
            None => {
                let port = open_raw(path, baud).map_err(failed)?;
                (cx.keep(&name, port, Interest::ReadWrite).map_err(failed)?, fresh)
            }
        };
        let frame_time = Duration::from_secs(1) * BITS_PER_FRAME / bitrate;
        Ok(Self { line, port, path: path.to_owned(), frame_time, awaits_room: true })
    }

    pub fn close(self, cx: &mut Context) {
        // Closing a terminal would wait for its output. This fails only on a port that is gone.
        let _ = termios::tcflush(&*self.port, QueueSelector::OFlush);
        cx.close(self.port);
    }

    /// Returns false if the frame must wait.
    pub fn send(&mut self, cx: &mut Context, frame: &Frame) -> Result<bool, Outage> {
        if !self.flush(cx)? || self.line.busy_until - cx.now() >= self.frame_time * BURST {
            return Ok(false);
        }
        slcan_wire::emit(frame, &mut self.line.unwritten);
        let whole = self.line.unwritten.len();
        self.flush(cx)?;
        if self.line.unwritten.len() == whole {
            // The frame stays with its package, where it can still go stale.
            self.line.unwritten.clear();
            return Ok(false);
        }
        self.line.busy_until = self.line.busy_until.max(cx.now()) + self.frame_time;
        Ok(true)
    }

    /// Returns whether everything is written.
    pub fn flush(&mut self, cx: &mut Context) -> Result<bool, Outage> {
        if !self.line.unwritten.is_empty() {
            match self.port.write(&self.line.unwritten) {
                Ok(count) => drop(self.line.unwritten.drain(..count)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(outage(&self.path, error)),
            }
        }
        let blocked = !self.line.unwritten.is_empty();
        if std::mem::replace(&mut self.awaits_room, blocked) != blocked {
            cx.watch(&self.port, if blocked { Interest::ReadWrite } else { Interest::Read });
        }
        Ok(!blocked)
    }

    pub fn receive(
        &mut self,
        cx: &mut Context,
        mut each: impl FnMut(&mut Context, Reading),
    ) -> Result<(), Outage> {
        let mut buffer = [0; 1024];
        for _ in 0..READS_PER_TURN {
            match self.port.read(&mut buffer) {
                Ok(0) => return Err(outage(&self.path, io::Error::from_raw_os_error(libc::EIO))),
                Ok(count) => {
                    for byte in &buffer[..count] {
                        self.line.take(*byte, |reading| each(cx, reading));
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(outage(&self.path, error)),
            }
        }
        cx.again(&self.port);
        Ok(())
    }
}

impl Line {
    fn take(&mut self, byte: u8, each: impl FnOnce(Reading)) {
        match byte {
            b'\r' | b'\n' => match slcan_wire::parse(&self.unread) {
                Parsed::Frame(frame) => each(Reading::Frame(&frame)),
                Parsed::Garbled if self.answered => {
                    each(Reading::Trouble("the adapter sends garbled lines; check `baud`"));
                }
                Parsed::Garbled | Parsed::Other => {}
            },
            BELL if self.answered => {
                each(Reading::Trouble("the adapter refused a command or a frame"))
            }
            // The first command closes the channel, which is refused if it is closed already.
            BELL => {}
            _ if self.unread.len() > MAX_LINE => return,
            _ => return self.unread.push(byte),
        }
        self.unread.clear();
        self.answered = true;
    }
}

fn open_raw(path: &Path, baud: u32) -> io::Result<File> {
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
    let port = File::options().read(true).write(true).custom_flags(flags).open(path)?;
    let mut settings = termios::tcgetattr(&port)?;
    settings.make_raw();
    settings.set_speed(baud)?;
    settings.control_modes.insert(ControlModes::CLOCAL | ControlModes::CREAD);
    settings.control_modes.remove(ControlModes::CRTSCTS | ControlModes::CSTOPB);
    settings.input_modes.remove(InputModes::IXOFF);
    termios::tcsetattr(&port, OptionalActions::Now, &settings)?;
    // Whatever came before anyone listened is stale.
    termios::tcflush(&port, QueueSelector::IFlush)?;
    Ok(port)
}

fn outage(path: &Path, error: io::Error) -> Outage {
    let path = path.display();
    Outage::from(match error.raw_os_error() {
        Some(libc::ENOENT) => format!("there is no {path}; is the adapter plugged in?"),
        Some(libc::EIO | libc::ENXIO | libc::ENODEV) => {
            format!("the adapter at {path} is unplugged")
        }
        Some(libc::EACCES) => {
            format!("no permission for {path}; join its group, usually `dialout`")
        }
        Some(libc::ENOTTY) => format!("{path} is no serial port"),
        _ => format!("cannot use {path}: {error}"),
    })
}
