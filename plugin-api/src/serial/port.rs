//! A serial port's life: absent, pausing after it was opened, or in use.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::time::Duration;

use rustix::termios::{QueueSelector, tcflush};

use super::Settings;
use super::settings::lock;
use crate::{Buffers, Context, Interest, Ready, Setup, Stream, Timer};

const REOPEN: Duration = Duration::from_millis(250);

/// A serial port that outlives swaps, and is tried every 250 ms for as long as it is absent,
/// unplugged or locked by another program.
///
/// Pass on `start` and `on_timer`, and call [`read`](Self::read) and [`write`](Self::write) in
/// `on_ready`. Nothing here fails the instance: while the port is down it has no
/// [`stream`](Self::stream), and [`why_down`](Self::why_down) is the text for the health.
///
/// ```
/// use robot_broker_plugin::messages::std_msgs::String as Text;
/// use robot_broker_plugin::serial::{SerialPort, Settings};
/// use robot_broker_plugin::{Context, Health, Output, Plugin, Ready, Result, Setup, Timer};
///
/// /// Publishes each line from a device.
/// struct Lines {
///     port: SerialPort,
///     lines: Output<Text>,
/// }
///
/// impl Plugin for Lines {
///     const NAME: &str = "lines";
///     type Config = Settings;
///
///     fn new(settings: Settings, setup: &mut Setup) -> Result<Self> {
///         Ok(Self { port: SerialPort::new(setup, "", settings), lines: setup.output("lines") })
///     }
///
///     fn start(&mut self, cx: &mut Context) -> Result {
///         self.port.start(cx, None);
///         cx.set_health(self.port.health());
///         Ok(())
///     }
///
///     fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
///         self.port.on_timer(cx, timer);
///         cx.set_health(self.port.health());
///         Ok(())
///     }
///
///     fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
///         if let Some(stream) = self.port.read(cx, Some(ready)) {
///             while let Some(end) = stream.unread().iter().position(|byte| *byte == b'\n') {
///                 let data = String::from_utf8_lossy(&stream.unread()[..end]).into();
///                 cx.publish_at(self.lines, stream.arrival(), &Text { data });
///                 stream.unread_mut().drain(..=end);
///             }
///         }
///         cx.set_health(self.port.health());
///         Ok(())
///     }
/// }
///
/// # fn main() -> Result {
/// let config = r#"(path: "/dev/serial/by-id/absent", baud: 57600, parity: Even)"#;
/// let host = robot_broker_testing::TestHost::start::<Lines>(config)?;
/// assert!(matches!(host.health(), Health::Unhealthy(why) if why.contains("plugged in")));
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct SerialPort {
    settings: Settings,
    name: String,
    timer: Timer,
    stream: Option<Stream<File>>,
    /// It has a text and a stream during the pause after opening.
    why_down: Option<String>,
}

/// How a [`SerialPort`] has come into use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opened {
    /// It was opened anew. Greet the device, if it needs that.
    Fresh,
    /// It was taken over in a swap, with its buffers.
    Inherited,
    /// It was left open by an instance that saved no buffers, as in a crash. Either direction may
    /// stand in the middle of a frame.
    Recovered,
}

impl SerialPort {
    /// Checks `settings`, which are at `setting` in the config, and declares a timer.
    pub fn new(setup: &mut Setup, setting: &str, mut settings: Settings) -> Self {
        let mut require = |holds: bool, name: &str, rule: &str, usual: &str| {
            let place = format!("{setting}.{name}");
            if !holds {
                let (message, help) =
                    (format!("`{name}` must be {rule}"), format!("{usual} is usual"));
                setup.error(place.trim_start_matches('.'), message, help);
            }
        };
        require(settings.baud > 0, "baud", "above 0", "115200");
        require((5..=8).contains(&settings.data_bits), "data_bits", "from 5 to 8", "8");
        require((1..=2).contains(&settings.stop_bits), "stop_bits", "1 or 2", "1");
        settings.path = setup.path(&settings.path);
        let Settings { path, baud, data_bits, parity, stop_bits, dtr, rts, .. } = &settings;
        let line = format!("{baud} {data_bits} {parity:?} {stop_bits} {dtr:?} {rts:?}");
        Self {
            name: format!("serial {} {line}", path.display()),
            timer: setup.timer(&format!("serial {setting}")),
            stream: None,
            why_down: Some(format!("{} is not open yet", path.display())),
            settings,
        }
    }

    /// Sets the name under which the port crosses a swap. It is opened anew when its name changes,
    /// so the name must hold the path and all settings, as the default one does.
    pub fn named(self, name: String) -> Self {
        Self { name, ..self }
    }

    /// Takes the port over from an earlier instance, with the `buffers` that this saved for a swap,
    /// or else opens it. Nothing is written. Returns how it came into use, if it did.
    pub fn start(&mut self, cx: &mut Context, buffers: Option<Buffers>) -> Option<Opened> {
        let how = if buffers.is_some() { Opened::Inherited } else { Opened::Recovered };
        match Stream::<File>::find(cx, &self.name, buffers.unwrap_or_default()) {
            Ok(None) => return self.open(cx),
            Ok(Some(stream)) => {
                let locked = lock(stream.descriptor());
                (self.stream, self.why_down) = (Some(stream), None);
                self.check(cx, locked)?;
            }
            Err(error) => self.check(cx, Err(error))?,
        }
        // The timer of an open port runs only during the pause, and it has crossed the swap.
        if cx.deadline(self.timer).is_some() {
            self.pause(cx);
            return None;
        }
        Some(how)
    }

    /// Ignores timers that are not its own. Returns [`Opened::Fresh`] if the port has come into use.
    pub fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Option<Opened> {
        if timer != self.timer || self.why_down.is_none() {
            return None;
        }
        let Some(stream) = &mut self.stream else { return self.open(cx) };
        cx.watch(stream.descriptor(), Interest::ReadWrite);
        stream.write_later(cx);
        let flushed = tcflush(&**stream.descriptor(), QueueSelector::IFlush);
        self.why_down = None;
        self.check(cx, flushed.map_err(Into::into)).map(|()| Opened::Fresh)
    }

    /// Why the port cannot be used now, and what to do about it.
    pub fn why_down(&self) -> Option<&str> {
        self.why_down.as_deref()
    }

    /// The health of an instance that has no other troubles.
    pub fn health(&self) -> crate::Health<'_> {
        self.why_down().map_or(crate::Health::Ok, crate::Health::Unhealthy)
    }

    /// What to save for the next instance's [`start`](Self::start).
    pub fn buffers(&self) -> Buffers {
        self.stream.as_ref().map(Stream::buffers).unwrap_or_default()
    }

    /// Its bytes, while it is in use.
    pub fn stream(&mut self) -> Option<&mut Stream<File>> {
        self.stream.as_mut().filter(|_| self.why_down.is_none())
    }

    /// As [`Stream::read`]. Gives the stream, unless the port is down.
    pub fn read(&mut self, cx: &mut Context, ready: Option<Ready>) -> Option<&mut Stream<File>> {
        let read = self.stream()?.read(cx, ready);
        self.check(cx, read)?;
        self.stream()
    }

    /// As [`Stream::write`].
    pub fn write(&mut self, cx: &mut Context) {
        if let Some(written) = self.stream().map(|stream| stream.write(cx)) {
            self.check(cx, written);
        }
    }

    /// As [`Stream::offer`]. A port that is down takes nothing, so nothing is played late.
    pub fn offer(&mut self, cx: &mut Context, frame: &[u8]) -> bool {
        let offered = self.stream().map(|stream| stream.offer(cx, frame));
        offered.and_then(|offered| self.check(cx, offered)).unwrap_or(false)
    }

    fn open(&mut self, cx: &mut Context) -> Option<Opened> {
        let opened = self.settings.open().and_then(|port| Stream::keep(cx, &self.name, port));
        self.stream = Some(self.check(cx, opened)?);
        if self.settings.pause_ms > 0 {
            cx.after(self.timer, Duration::from_millis(self.settings.pause_ms.into()));
            self.pause(cx);
            return None;
        }
        cx.cancel(self.timer);
        self.why_down = None;
        Some(Opened::Fresh)
    }

    fn pause(&mut self, cx: &mut Context) {
        self.stream.iter().for_each(|stream| cx.watch(stream.descriptor(), Interest::None));
        let path = self.settings.path.display();
        self.why_down = Some(format!("waiting for the device at {path} to start"));
    }

    /// Closes the port after an error, and tries again later.
    fn check<T>(&mut self, cx: &mut Context, result: io::Result<T>) -> Option<T> {
        let error = match result {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        if let Some(stream) = self.stream.take() {
            // Closing a terminal would wait for its output. This fails only on a port that is gone.
            let _ = tcflush(&**stream.descriptor(), QueueSelector::OFlush);
            stream.close(cx);
        }
        self.why_down = Some(self.explain(&error));
        cx.after(self.timer, REOPEN);
        None
    }

    fn explain(&self, error: &io::Error) -> String {
        let path = self.settings.path.display();
        let ended = (error.kind() == ErrorKind::UnexpectedEof).then_some(libc::EIO);
        match error.raw_os_error().or(ended) {
            Some(libc::ENOENT) => format!("there is no {path}; is the device plugged in?"),
            Some(libc::EIO | libc::ENXIO | libc::ENODEV) => {
                format!("the device at {path} is unplugged")
            }
            Some(libc::EWOULDBLOCK | libc::EBUSY) => {
                format!("{path} is in use: another broker, instance or program has locked it")
            }
            Some(libc::EACCES) => {
                format!("no permission for {path}; join its group, usually `dialout`")
            }
            Some(libc::ENOTTY) => format!("{path} is no serial port"),
            _ => format!("cannot use {path}: {error}"),
        }
    }
}
