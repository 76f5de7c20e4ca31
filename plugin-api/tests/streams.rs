//! Streams and serial ports on real descriptors.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::time::Duration;

use robot_broker_plugin::messages::std_msgs::{Empty, UInt64};
use robot_broker_plugin::net::{Address, Listener};
use robot_broker_plugin::serial::{SerialPort, Settings};
use robot_broker_plugin::{
    Buffers, Context, Counter, Health, Message, Output, Plugin, Ready, Result, Saved, Setup, State,
    Stream, Timer,
};
use robot_broker_testing::TestHost;
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, ControlModes, LocalModes};

const FRAME: usize = 1000;

/// Publishes the size of each read, and offers its client a numbered frame for each message.
struct Server {
    listener: Listener<TcpListener>,
    client: Option<Stream<TcpStream>>,
    kept: (u8, Buffers),
    sizes: Output<UInt64>,
    /// Clients that came and went, and frames that were taken and refused.
    counters: [Counter; 4],
}

impl Plugin for Server {
    const NAME: &str = "server";
    type Config = Address;

    fn new(listen: Address, setup: &mut Setup) -> Result<Self> {
        setup.input::<Empty>("offer");
        Ok(Self {
            listener: setup.tcp_listener("", &listen, ""),
            client: None,
            kept: Default::default(),
            sizes: setup.output("sizes"),
            counters: ["came", "went", "taken", "refused"].map(|name| setup.counter(name)),
        })
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        saved.read(1).map(|kept| self.kept = kept)
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.client = Stream::find(cx, "client", std::mem::take(&mut self.kept.1))?;
        self.listener.open(cx)
    }

    fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
        if ready.is(&self.listener) {
            // An accepted socket blocks, until it is kept.
            self.client = Some(Stream::keep(cx, "client", self.listener.accept()?.0)?);
            cx.count(self.counters[0]);
        } else if let Some(client) = &mut self.client {
            if client.read(cx, Some(ready)).and_then(|()| client.write(cx)).is_err() {
                self.client = None;
                cx.count(self.counters[1]);
            } else if let data @ 1.. = std::mem::take(client.unread_mut()).len() as u64 {
                cx.publish_at(self.sizes, client.arrival(), &UInt64 { data });
            }
        }
        Ok(())
    }

    fn on_message(&mut self, cx: &mut Context, _: &Message) -> Result {
        let taken = self.client.as_mut().ok_or("no client")?.offer(cx, &[self.kept.0; FRAME])?;
        self.kept.0 = self.kept.0.wrapping_add(taken.into());
        cx.count(self.counters[if taken { 2 } else { 3 }]);
        Ok(())
    }

    fn save(&self) -> Option<State> {
        Some(State::new(1, &(self.kept.0, self.client.as_ref()?.buffers())))
    }
}

fn connected() -> (TestHost, TcpStream) {
    let mut host = TestHost::start::<Server>(r#""127.0.0.1:0""#).unwrap();
    let client = TcpStream::connect(host.listen_address()).unwrap();
    host.run_until(|host| host.counter("came") == 1);
    (host, client)
}

#[test]
fn all_that_came_before_a_close_is_read_in_bounded_parts_and_keeps_its_age() {
    let (mut host, mut client) = connected();
    client.write_all(&[0; 10_000]).unwrap();
    drop(client);
    let sent = host.now();
    host.stall(Duration::from_secs(3));
    host.run_until(|host| host.counter("went") == 1);
    let reads = host.take_raw("sizes");
    assert!(reads.iter().all(|read| read.time == sent));
    let size = |payload: &[u8]| {
        <UInt64 as robot_broker_plugin::messages::prost::Message>::decode(payload).unwrap().data
    };
    let sizes: Vec<_> = reads.iter().map(|read| size(&read.payload)).collect();
    assert_eq!(sizes, [4096, 4096, 1808]);
}

#[test]
fn a_full_stream_refuses_whole_frames_and_finishes_the_last_after_a_swap() {
    let (mut host, mut client) = connected();
    while host.counter("refused") == 0 {
        host.send("offer", &Empty {});
    }
    host.swap().unwrap();
    let frames = (0..host.counter("taken")).map(|number| [number as u8; FRAME]);
    let (expected, mut bytes) = (frames.collect::<Vec<_>>().concat(), Vec::new());
    client.set_nonblocking(true).unwrap();
    host.run_until(|_| client.read_to_end(&mut bytes).is_ok() || bytes.len() >= expected.len());
    assert!(bytes == expected);
}

#[test]
fn tcp_cannot_listen_on_a_group() {
    for address in ["239.1.2.3:80", "[ff05::1]:80", "255.255.255.255:80"] {
        let problems = TestHost::builder::<Server>(&format!("{address:?}")).problems();
        assert!(problems[0].message.contains("group address"), "{problems:?}");
    }
}

/// Sends back what its device says.
struct Echo(SerialPort);

impl Plugin for Echo {
    const NAME: &str = "echo";
    type Config = Settings;

    fn new(settings: Settings, setup: &mut Setup) -> Result<Self> {
        Ok(Self(SerialPort::new(setup, "", settings)))
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.0.start(cx, None);
        cx.set_health(self.0.health());
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        self.0.on_timer(cx, timer);
        cx.set_health(self.0.health());
        Ok(())
    }

    fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
        if let Some(stream) = self.0.read(cx, Some(ready)) {
            let said = std::mem::take(stream.unread_mut());
            self.0.offer(cx, &said);
        }
        cx.set_health(self.0.health());
        Ok(())
    }
}

fn plug_in(folder: &Path) -> File {
    let device = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    pty::unlockpt(&device).unwrap();
    rustix::io::ioctl_fionbio(&device, true).unwrap();
    let name = pty::ptsname(&device, Vec::new()).unwrap();
    std::os::unix::fs::symlink(name.to_str().unwrap(), folder.join("tty")).unwrap();
    device.into()
}

fn echo(folder: &Path, settings: &str) -> TestHost {
    let config = format!(r#"(path: "tty", {settings})"#);
    TestHost::builder::<Echo>(&config).folder(folder).start().unwrap()
}

fn is_down(host: &TestHost, reason: &str) -> bool {
    matches!(host.health(), Health::Unhealthy(why) if why.contains(reason))
}

#[test]
fn a_port_is_configured_by_its_holder_alone_and_passes_on_when_that_has_gone() {
    let folder = tempfile::tempdir().unwrap();
    let device = plug_in(folder.path());
    let mut first = echo(folder.path(), "baud: 250000, stop_bits: 2");
    let mut second = echo(folder.path(), "baud: 9600");
    first.swap().unwrap();
    second.advance(Duration::from_secs(1));
    assert!(first.health() == Health::Ok && is_down(&second, "is in use"));
    let line = termios::tcgetattr(&device).unwrap();
    assert_eq!(line.output_speed(), 250_000);
    assert!(line.control_modes.contains(ControlModes::CSTOPB));
    assert!(!line.local_modes.intersects(LocalModes::ECHO | LocalModes::ICANON));
    drop(first);
    second.advance(Duration::from_millis(250));
    assert_eq!(second.health(), Health::Ok);
    assert_eq!(termios::tcgetattr(&device).unwrap().output_speed(), 9600);
    drop(device);
    second.run_until(|host| is_down(host, "unplugged"));
}

#[test]
fn what_a_board_says_while_it_starts_is_dropped_even_across_a_swap() {
    let folder = tempfile::tempdir().unwrap();
    let mut device = plug_in(folder.path());
    let mut host = echo(folder.path(), "baud: 57600, pause_ms: 2000, dtr: false");
    device.write_all(b"boot").unwrap();
    host.advance(Duration::from_secs(1));
    host.swap().unwrap();
    host.advance(Duration::from_millis(999));
    assert!(is_down(&host, "to start"));
    host.advance(Duration::from_millis(1));
    device.write_all(b"ready\r\n").unwrap();
    let mut echoed = Vec::new();
    host.run_until(|_| device.read_to_end(&mut echoed).is_ok() || echoed.len() >= 7);
    assert_eq!((&*echoed, host.health()), (&b"ready\r\n"[..], Health::Ok));
}
