//! How a serial line is set up, and the system calls that do it.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use rustix::fs::{FlockOperation, Mode, OFlags};
use rustix::termios::{self, ControlModes, InputModes, OptionalActions, QueueSelector};
use serde::{Deserialize, Serialize};

/// A serial port's settings. It can be a part of a plugin's config, as in
/// `(path: "/dev/ttyACM0", baud: 57600, parity: Even)`. There is no flow control.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// Its device file. One under `/dev/serial/by-id` keeps its name when it is plugged in again.
    pub path: PathBuf,
    /// Bits a second: any rate that the driver takes.
    pub baud: u32,
    /// From 5 to 8. Without it, 8.
    #[serde(default = "number::<8>")]
    pub data_bits: u8,
    /// Without it, none.
    #[serde(default)]
    pub parity: Parity,
    /// 1 or 2. Without it, 1.
    #[serde(default = "number::<1>")]
    pub stop_bits: u8,
    /// The level for DTR. Without it, the line stays as opening leaves it, which is raised.
    #[serde(default)]
    pub dtr: Option<bool>,
    /// Likewise for RTS.
    #[serde(default)]
    pub rts: Option<bool>,
    /// How long to wait after opening, for a board that then resets. What it says meanwhile is
    /// dropped.
    #[serde(default)]
    pub pause_ms: u32,
}

/// The bit that follows each character. A character with the wrong one is dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub enum Parity {
    /// There is no such bit.
    #[default]
    None,
    /// It makes the number of ones even.
    Even,
    /// It makes the number of ones odd.
    Odd,
}

fn number<const N: u8>() -> u8 {
    N
}

impl Settings {
    /// Eight data bits, no parity and one stop bit.
    pub fn new(path: impl Into<PathBuf>, baud: u32) -> Self {
        let (path, parity) = (path.into(), Parity::None);
        Self { path, baud, data_bits: 8, parity, stop_bits: 1, dtr: None, rts: None, pause_ms: 0 }
    }

    /// Opens the port, and changes nothing on it unless the lock is ours.
    pub(super) fn open(&self) -> io::Result<File> {
        let flags = OFlags::RDWR | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let port = File::from(rustix::fs::open(&self.path, flags, Mode::empty())?);
        let mut line = termios::tcgetattr(&port)?;
        lock(&port)?;
        line.make_raw();
        line.set_speed(self.baud)?;
        let control = &mut line.control_modes;
        control.remove(ControlModes::CSIZE | ControlModes::CRTSCTS | ControlModes::CMSPAR);
        control.insert(ControlModes::CLOCAL | ControlModes::CREAD);
        control.insert(match self.data_bits {
            5 => ControlModes::CS5,
            6 => ControlModes::CS6,
            7 => ControlModes::CS7,
            _ => ControlModes::CS8,
        });
        control.set(ControlModes::CSTOPB, self.stop_bits == 2);
        control.set(ControlModes::PARENB, self.parity != Parity::None);
        control.set(ControlModes::PARODD, self.parity == Parity::Odd);
        line.input_modes.set(InputModes::INPCK | InputModes::IGNPAR, self.parity != Parity::None);
        line.input_modes.remove(InputModes::IXOFF);
        termios::tcsetattr(&port, OptionalActions::Now, &line)?;
        for (bit, level) in [(libc::TIOCM_DTR, self.dtr), (libc::TIOCM_RTS, self.rts)] {
            level.map_or(Ok(()), |level| set_modem_line(&port, bit, level))?;
        }
        // Whatever came before anyone listened is stale.
        termios::tcflush(&port, QueueSelector::IFlush)?;
        Ok(port)
    }
}

/// Takes the advisory lock that pyserial and picocom also use. It belongs to the open file, so it
/// crosses a swap and ends with a killed broker. `TIOCEXCL` would not bind root, and would outlast
/// the broker on a pseudo-terminal.
pub(super) fn lock(port: &File) -> io::Result<()> {
    Ok(rustix::fs::flock(port, FlockOperation::NonBlockingLockExclusive)?)
}

/// A port that has no modem lines, such as a pseudo-terminal, is left as it is.
#[allow(unsafe_code)]
fn set_modem_line(port: &File, bit: libc::c_int, raised: bool) -> io::Result<()> {
    let request = if raised { libc::TIOCMBIS } else { libc::TIOCMBIC };
    // SAFETY: both requests only read one `int`.
    if unsafe { libc::ioctl(port.as_raw_fd(), request, &raw const bit) } == 0 {
        return Ok(());
    }
    let error = io::Error::last_os_error();
    if error.raw_os_error() == Some(libc::ENOTTY) { Ok(()) } else { Err(error) }
}
