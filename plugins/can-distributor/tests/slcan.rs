//! The distributor on a pseudo-terminal that stands for a serial adapter.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::time::Duration;

use plugin_can_distributor::CanDistributor;
use robot_broker_can::can::Package;
use robot_broker_plugin::Health;
use robot_broker_testing::{TestHost, hex};
use rustix::event::{PollFd, PollFlags};
use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};

const OPENING: &str = "C\rS6\rO\r";
const SENT: &str = "t010899FB000000000007\rt01080003A14E95A00896\rt010101\r";

fn plug_in(folder: &Path) -> File {
    let adapter = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    pty::unlockpt(&adapter).unwrap();
    rustix::io::ioctl_fionbio(&adapter, true).unwrap();
    let name = pty::ptsname(&adapter, Vec::new()).unwrap();
    std::os::unix::fs::symlink(name.to_str().unwrap(), folder.join("tty")).unwrap();
    adapter.into()
}

fn config(bitrate: u32) -> String {
    let devices = r#"{"base": (tx_id: 0x10, rx_id: 0x11)}"#;
    format!(r#"(bus: Slcan(path: "tty", bitrate: {bitrate}), devices: {devices})"#)
}

fn start(folder: &Path) -> TestHost {
    TestHost::builder::<CanDistributor>(&config(500_000)).folder(folder).start().unwrap()
}

fn package() -> Package {
    Package { message_type: 7, content: hex("089601"), max_age_ms: 0 }
}

fn expect(host: &mut TestHost, mut adapter: &File, text: &str) {
    let mut bytes = Vec::new();
    host.run_until(|_| {
        adapter.read_to_end(&mut bytes).unwrap_err();
        bytes.len() >= text.len()
    });
    assert_eq!(String::from_utf8_lossy(&bytes), text);
}

#[test]
fn adapters_may_or_may_not_acknowledge() {
    for answers in ["", "\x07\r\rz\rz\rz\r"] {
        let folder = tempfile::tempdir().unwrap();
        let (mut adapter, mut host) = (plug_in(folder.path()), start(folder.path()));
        host.send("base_tx", &package());
        expect(&mut host, &adapter, &format!("{OPENING}{SENT}"));
        let reply = format!("{answers}{}", SENT.replace("t010", "t011"));
        let (first, second) = reply.split_at(reply.len() - 15);
        adapter.write_all(first.as_bytes()).unwrap();
        host.run_until(|host| host.counter("rx_frames") == 1);
        host.swap().unwrap();
        adapter.write_all(second.as_bytes()).unwrap();
        host.run_until(|host| host.published("base_rx") == 1);
        assert_eq!(host.take::<Package>("base_rx"), [package()]);
        assert_eq!((host.health(), host.counter("bus_errors")), (Health::Ok, 0));
    }
}

#[test]
fn an_adapter_may_come_late_leave_and_return() {
    let folder = tempfile::tempdir().unwrap();
    let mut host = start(folder.path());
    assert!(matches!(host.health(), Health::Unhealthy(why) if why.contains("plugged in")));
    for round in 1..=2 {
        host.send("base_tx", &package());
        assert_eq!(host.counter("tx_dropped"), round);
        let adapter = plug_in(folder.path());
        host.advance(Duration::from_millis(250));
        expect(&mut host, &adapter, OPENING);
        assert_eq!(host.health(), Health::Ok);
        std::fs::remove_file(folder.path().join("tty")).unwrap();
        drop(adapter);
        host.run_until(
            |host| matches!(host.health(), Health::Unhealthy(why) if why.contains("unplugged")),
        );
    }
}

#[test]
fn refusals_and_endless_lines_are_counted() {
    let folder = tempfile::tempdir().unwrap();
    let (mut adapter, mut host) = (plug_in(folder.path()), start(folder.path()));
    expect(&mut host, &adapter, OPENING);
    adapter.write_all(format!("\r\x07t{}\r", "1".repeat(3000)).as_bytes()).unwrap();
    host.run_until(|host| host.counter("bus_errors") == 2);
    assert!(matches!(host.health(), Health::Warning(why) if why.contains("garbled")));
}

#[test]
fn frames_are_paced_to_the_bit_rate() {
    let folder = tempfile::tempdir().unwrap();
    let (_adapter, mut host) = (plug_in(folder.path()), start(folder.path()));
    host.send("base_tx", &Package { content: vec![0; 786], ..package() });
    assert_eq!(host.counter("tx_frames"), 16);
    host.advance(Duration::from_millis(28));
    assert_eq!((host.counter("tx_frames"), host.counter("tx_packages")), (100, 1));
}

/// The frames that a CANable puts on the bus for `text`. It never clears its line buffer, so an
/// empty line repeats the last command.
fn canable(text: &str) -> String {
    let mut buffer = "";
    let commands = text.split_inclusive('\r').map(|line| {
        buffer = if line == "\r" { buffer } else { line };
        buffer
    });
    commands.filter(|command| command.starts_with(['t', 'T'])).collect()
}

#[test]
fn a_restart_makes_no_canable_repeat_its_last_frame() {
    let folder = tempfile::tempdir().unwrap();
    let (mut adapter, mut host) = (plug_in(folder.path()), start(folder.path()));
    host.send("base_tx", &package());
    host.restart().unwrap();
    host.send("raw_tx", &robot_broker_can::can::Frame { id: 0x7ff, ..Default::default() });
    let mut bytes = Vec::new();
    host.run_until(|_| adapter.read_to_end(&mut bytes).is_ok() || bytes.ends_with(b"t7FF0\r"));
    assert_eq!(canable(&String::from_utf8_lossy(&bytes)), format!("{SENT}t7FF0\r"));
}

#[test]
fn a_second_broker_is_unhealthy_and_leaves_the_adapter_alone() {
    let folder = tempfile::tempdir().unwrap();
    let (mut adapter, mut first) = (plug_in(folder.path()), start(folder.path()));
    let mut second = start(folder.path());
    adapter.write_all(SENT.replace("t010", "t011").as_bytes()).unwrap();
    second.advance(Duration::from_secs(1));
    second.send("base_tx", &package());
    assert!(matches!(second.health(), Health::Unhealthy(why) if why.contains("in use")));
    first.run_until(|host| host.published("base_rx") == 1);
    expect(&mut first, &adapter, OPENING);
    drop(first);
    second.advance(Duration::from_millis(250));
    expect(&mut second, &adapter, OPENING);
    assert_eq!((second.health(), second.counter("tx_dropped")), (Health::Ok, 1));
}

#[test]
fn a_reload_changes_the_bit_rate_and_both_meanings_of_s7_are_taken() {
    let folder = tempfile::tempdir().unwrap();
    let (adapter, mut host) = (plug_in(folder.path()), start(folder.path()));
    expect(&mut host, &adapter, OPENING);
    for (bitrate, code) in [(750_000, 7), (800_000, 7), (1_000_000, 8)] {
        host.reload(&config(bitrate)).unwrap();
        host.advance(Duration::from_millis(250));
        expect(&mut host, &adapter, &format!("C\rS{code}\rO\r"));
    }
}

#[test]
fn the_traffic_of_a_shared_bus_is_no_fault() {
    let folder = tempfile::tempdir().unwrap();
    let (mut adapter, mut host) = (plug_in(folder.path()), start(folder.path()));
    adapter.write_all(b"t1230\rT1234567812A\r").unwrap();
    host.run_until(|host| host.published("raw_rx") == 2);
    assert_eq!((host.counter("unknown_id"), host.counter("other_frames")), (0, 2));
}

#[test]
fn what_waited_through_a_stall_is_as_old_as_it() {
    let folder = tempfile::tempdir().unwrap();
    let (mut adapter, mut host) = (plug_in(folder.path()), start(folder.path()));
    adapter.write_all(SENT.replace("t010", "t011").as_bytes()).unwrap();
    // A pseudo-terminal passes bytes on in a kernel thread, for which a poll waits.
    let line = rustix::fs::open(folder.path().join("tty"), OFlags::NOCTTY, Mode::empty());
    rustix::event::poll(&mut [PollFd::new(&line.unwrap(), PollFlags::IN)], None).unwrap();
    let stalled = host.now();
    host.stall(Duration::from_secs(4));
    host.run_until(|host| host.published("base_rx") == 1);
    let messages = [host.take_raw("base_rx"), host.take_raw("raw_rx")].concat();
    assert_eq!(messages.iter().map(|message| message.time).collect::<Vec<_>>(), [stalled; 4]);
}
