//! The distributor on a pseudo-terminal that stands for a serial adapter.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::time::Duration;

use plugin_can_distributor::CanDistributor;
use robot_broker_can::can::Package;
use robot_broker_plugin::Health;
use robot_broker_testing::{TestHost, hex};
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

fn start(folder: &Path) -> TestHost {
    let config = r#"(bus: Slcan(path: "tty", bitrate: 500000), devices: {"base": (tx_id: 0x10, rx_id: 0x11)})"#;
    TestHost::builder::<CanDistributor>(config).folder(folder).start().unwrap()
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
