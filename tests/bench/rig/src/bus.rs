//! A pseudo-terminal that stands for a serial CAN adapter, and a bare relay that writes to one.

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::process::Command;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};

use crate::Process;

pub(crate) const RELAY_MODE: &str = "--bus-relay";
/// How an slcan line to the base begins: a standard frame with the ID 0x10.
const TO_BASE: &str = "t010";
const HEADER_BYTES: usize = 14;
/// The protobuf tag of `moma.BaseVelocity.linear`.
const LINEAR: u8 = 0x0d;
const PATIENCE: Timespec = Timespec { tv_sec: 10, tv_nsec: 0 };

/// The adapter's end of the terminal. It reads the base's commands as firmware would.
pub struct Bus {
    master: File,
    /// The device for the broker or the relay to open.
    pub path: String,
    /// Held open, since reading fails while nobody has the device.
    _device: File,
    text: Vec<u8>,
    package: Vec<u8>,
}

fn open_device(path: &str) -> File {
    OpenOptions::new().read(true).write(true).open(path).unwrap()
}

impl Bus {
    /// Opens a new terminal in raw mode.
    pub fn open() -> Self {
        let master =
            openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
        let path = ptsname(&master, Vec::new()).unwrap().into_string().unwrap();
        let device = open_device(&path);
        let mut settings = tcgetattr(&device).unwrap();
        settings.make_raw();
        tcsetattr(&device, OptionalActions::Now, &settings).unwrap();
        Self { master: master.into(), path, _device: device, text: Vec::new(), package: Vec::new() }
    }

    /// A table of the quick start's chain from a phone to this bus. `plugins` and `routes` are
    /// further entries. The mux smooths nothing, so a command can be told by its speed.
    pub fn drive_table(&self, plugins: &str, routes: &str) -> String {
        let path = &self.path;
        format!(
            r#"Robot(plugins: {{
            "android": (plugin: "android_tcp", config: (listen: "127.0.0.1:0", idle_timeout_ms: 60000,
                inputs: [(name: "drive", kind: Analog), (name: "grip", kind: Slider)])),
            "joystick": (plugin: "transform", config: (inputs: {{"command": "android.Command"}}, outputs: {{
                "drive": (message: "geometry_msgs.Twist",
                          set: {{"linear.x": "0.5 * named.drive_y", "angular.z": "-1.0 * named.drive_x"}})}})),
            "mux": (plugin: "mux", config: (robot_stop: true, linear_acceleration: 1e9, angular_acceleration: 1e9,
                sources: {{"phone": (priority: 30), "web": (priority: 20), "skills": (priority: 10)}})),
            "base": (plugin: "base_driver", config: (require_feedback: false)),
            "can": (plugin: "can_distributor", config: (bus: Slcan(path: {path:?}, bitrate: 1000000),
                devices: {{"base": (tx_id: 0x10, rx_id: 0x11), "gripper": (tx_id: 0x20, rx_id: 0x21)}})),
            {plugins}
        }}, routes: [
            (from: "android.command", to: "joystick.command", max_age_ms: 200),
            (from: "joystick.drive", to: "mux.phone"),
            (from: "mux.cmd_vel", to: "base.cmd_vel", queue: Latest),
            (from: "base.can_tx", to: "can.base_tx", queue: Latest),
            {routes}
        ])"#
        )
    }

    /// Reads until a whole package has commanded this forward speed.
    pub fn await_speed(&mut self, speed: f32) {
        while self.next_speed() != speed {}
    }

    /// Starts the bare relay to this bus, which takes one client of `listener`. For each read it
    /// makes one write: the package for the [`phone_command`] that it read, or else for zero.
    pub fn relay(&self, listener: impl Into<OwnedFd>, kind: SocketKind) -> Process {
        let mut command = Command::new(std::env::current_exe().unwrap());
        Process::spawn(command.args([RELAY_MODE, &self.path, kind.name()]).stdin(listener.into()))
    }

    fn next_speed(&mut self) -> f32 {
        loop {
            let line = self.next_line();
            let Some(digits) = line.strip_prefix(TO_BASE).map(|rest| &rest[1..]) else { continue };
            let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
            self.package.extend((0..digits.len()).step_by(2).map(byte));
            assert_eq!(self.package[..2], [0x99, 0xfb], "a package is damaged");
            let Some((header, content)) = self.package.split_at_checked(HEADER_BYTES) else {
                continue;
            };
            if content.len() == usize::from(u16::from_be_bytes([header[8], header[9]])) {
                let speed = match *content {
                    [LINEAR, a, b, c, d, ..] => f32::from_le_bytes([a, b, c, d]),
                    _ => 0.0,
                };
                self.package.clear();
                return speed;
            }
        }
    }

    fn next_line(&mut self) -> String {
        loop {
            if let Some(end) = self.text.iter().position(|byte| *byte == b'\r') {
                return self.text.drain(..=end).take(end).map(char::from).collect();
            }
            let ready = poll(&mut [PollFd::new(&self.master, PollFlags::IN)], Some(&PATIENCE));
            assert_eq!(ready, Ok(1), "a command never reached the bus");
            let mut chunk = [0; 4096];
            let length = self.master.read(&mut chunk).unwrap();
            self.text.extend(&chunk[..length]);
        }
    }
}

/// The frame with which a phone asks [`Bus::drive_table`] for a forward speed.
pub fn phone_command(speed: f32) -> Vec<u8> {
    let values = [0.0, 2.0 * speed, 0.0].map(f32::to_le_bytes);
    [&[1, 0, 16, 3, 0, 0, 0], values.as_flattened()].concat()
}

/// What a relay listens on.
#[derive(Clone, Copy)]
pub enum SocketKind {
    /// As for a phone.
    Tcp,
    /// As for a command.
    Unix,
}

impl SocketKind {
    fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Unix => "unix",
        }
    }
}

/// The slcan lines of a package as long as the broker's. Its CRC is left at zero.
fn lines_for(request: &[u8], lines: &mut Vec<u8>) {
    let mut package = vec![0x99, 0xfb, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0];
    if let [1, _, _, _, _, _, _, _, _, _, _, a, b, c, d, ..] = *request {
        package.push(LINEAR);
        package.extend((f32::from_le_bytes([a, b, c, d]) / 2.0).to_le_bytes());
    }
    package[9] = (package.len() - HEADER_BYTES) as u8;
    lines.clear();
    for frame in package.chunks(8) {
        lines.extend(TO_BASE.bytes().chain([b'0' + frame.len() as u8]));
        let digits = frame.iter().flat_map(|byte| [byte >> 4, byte & 15]);
        lines.extend(digits.map(|digit| b"0123456789ABCDEF"[usize::from(digit)]));
        lines.push(b'\r');
    }
}

/// The relay's `main`. Its listener is its standard input.
pub(crate) fn relay(arguments: &[String]) -> ! {
    let mut device = open_device(&arguments[0]);
    let listener = std::os::fd::AsFd::as_fd(&std::io::stdin()).try_clone_to_owned().unwrap();
    let mut client = File::from(match arguments[1] == SocketKind::Tcp.name() {
        true => OwnedFd::from(TcpListener::from(listener).accept().unwrap().0),
        false => OwnedFd::from(UnixListener::from(listener).accept().unwrap().0),
    });
    let (mut poll, mut events) = (Poll::new().unwrap(), Events::with_capacity(8));
    let source = &mut SourceFd(&client.as_raw_fd());
    poll.registry().register(source, Token(0), Interest::READABLE).unwrap();
    let (mut request, mut lines) = ([0; 256], Vec::new());
    loop {
        poll.poll(&mut events, None).unwrap();
        match client.read(&mut request) {
            Ok(length @ 1..) => lines_for(&request[..length], &mut lines),
            _ => std::process::exit(0),
        }
        device.write_all(&lines).unwrap();
    }
}
