//! Each link on real descriptors, and a virtual clock.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::path::Path;
use std::time::Duration;

use plugin_device::{Device, Frame};
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::messages::std_msgs::{Bool, Int32};
use robot_broker_plugin::{Health, MessageType};
use robot_broker_testing::TestHost;
use rustix::pty::{self, OpenptFlags};

const MOTOR: &str = r#"framing: Lines(), on_connect: ["hi"],
    receive: {"ticks": (text: "e {data:i32}", message: "std_msgs.Int32")},
    send: {"speed": (text: "m {data:i32}", message: "std_msgs.Int32", at_stop: Zero)}"#;
const RETRY: Duration = Duration::from_millis(250);

fn start(link: &str) -> TestHost {
    TestHost::start::<Device>(&format!("(link: {link}, {MOTOR})")).unwrap()
}

fn serial(folder: &Path, baud: u32, more: &str) -> TestHost {
    let config = format!(r#"(link: Serial(path: "tty", baud: {baud}), {MOTOR}, {more})"#);
    TestHost::builder::<Device>(&config).folder(folder).start().unwrap()
}

fn plug_in(folder: &Path) -> File {
    let device = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    pty::unlockpt(&device).unwrap();
    rustix::io::ioctl_fionbio(&device, true).unwrap();
    let name = pty::ptsname(&device, Vec::new()).unwrap();
    std::os::unix::fs::symlink(name.to_str().unwrap(), folder.join("tty")).unwrap();
    device.into()
}

fn expect(host: &mut TestHost, mut device: impl Read, text: &str) {
    let mut bytes = Vec::new();
    host.run_until(|_| device.read_to_end(&mut bytes).is_ok() || bytes.len() >= text.len());
    assert_eq!(String::from_utf8_lossy(&bytes), text);
}

fn is_down(host: &TestHost, reason: &str) -> bool {
    matches!(host.health(), Health::Unhealthy(why) if why.contains(reason))
}

/// Both ways, with a swap in the middle of a frame.
fn converse(host: &mut TestHost, mut device: impl Read + Write) {
    expect(host, &mut device, "hi\n");
    device.write_all(b"e 1\ne -2").unwrap();
    host.run_until(|host| host.published("ticks") == 1);
    host.swap().unwrap();
    device.write_all(b"3\n").unwrap();
    host.run_until(|host| host.published("ticks") == 2);
    assert_eq!(host.take::<Int32>("ticks"), [1, -23].map(|data| Int32 { data }));
    host.send("speed", &Int32 { data: 5 });
    expect(host, &mut device, "m 5\n");
    assert_eq!(host.health(), Health::Ok);
}

#[test]
fn a_serial_device_comes_late_leaves_and_returns_and_gets_nothing_old() {
    let folder = tempfile::tempdir().unwrap();
    let mut host = serial(folder.path(), 57600, "");
    assert!(is_down(&host, "plugged in"));
    for round in 1..=2 {
        host.send("speed", &Int32 { data: 9 });
        assert_eq!(host.counter("dropped"), round);
        let mut device = plug_in(folder.path());
        host.advance(RETRY);
        converse(&mut host, &mut device);
        std::fs::remove_file(folder.path().join("tty")).unwrap();
        drop(device);
        host.run_until(|host| is_down(host, "unplugged"));
    }
    assert_eq!(
        host.take::<Bool>("connected"),
        [false, true, false, true, false].map(|data| Bool { data })
    );
}

#[test]
fn a_command_that_waited_for_a_crashed_instance_is_dropped() {
    let folder = tempfile::tempdir().unwrap();
    let (device, mut host) = (plug_in(folder.path()), serial(folder.path(), 57600, ""));
    host.queue("speed", &MessageType::of::<Int32>(), None, &Int32 { data: 9 }.encode_to_vec());
    host.stall(Duration::from_secs(1));
    host.restart().unwrap();
    host.send("speed", &Int32 { data: 1 });
    expect(&mut host, &device, "hi\nhi\nm 1\n");
}

#[test]
fn commands_wait_for_a_slow_line_and_the_stop_overtakes_them() {
    let folder = tempfile::tempdir().unwrap();
    let (device, mut host) = (plug_in(folder.path()), serial(folder.path(), 1200, ""));
    host.advance(Duration::from_secs(1));
    (1..=9).for_each(|data| host.send("speed", &Int32 { data }));
    // Each takes 33 ms.
    host.advance(Duration::from_millis(40));
    host.latch();
    host.send("tx", &Frame { data: b"m 7".into() });
    host.advance(Duration::from_secs(1));
    expect(&mut host, &device, "hi\nm 1\nm 2\nm 0\n");
    assert_eq!(host.counter("sent"), 4);
}

#[test]
fn a_device_that_was_away_at_the_stop_gets_zero_and_so_does_one_at_shutdown() {
    let folder = tempfile::tempdir().unwrap();
    let mut host = serial(folder.path(), 57600, "");
    host.latch();
    let device = plug_in(folder.path());
    host.advance(RETRY);
    expect(&mut host, &device, "hi\nm 0\n");
    host.release();
    host.send("speed", &Int32 { data: 5 });
    host.stop();
    let mut bytes = Vec::new();
    rustix::io::ioctl_fionbio(&device, false).unwrap();
    device.take(8).read_to_end(&mut bytes).unwrap();
    assert_eq!(bytes, b"m 5\nm 0\n");
}

#[test]
fn polls_that_are_due_together_take_turns() {
    let folder = tempfile::tempdir().unwrap();
    let polls = r#"poll: [(frame: "a?", every_ms: 200), (frame: "b?", every_ms: 200)]"#;
    let (device, mut host) = (plug_in(folder.path()), serial(folder.path(), 1200, polls));
    host.advance(Duration::from_millis(300));
    host.swap().unwrap();
    host.advance(Duration::from_millis(200));
    expect(&mut host, &device, "hi\na?\nb?\na?\nb?\n");
}

#[test]
fn a_tcp_client_connects_again_for_ever() {
    // An address of its own, so that no other test can take the port meanwhile.
    let address = TcpListener::bind("127.0.9.19:0").unwrap().local_addr().unwrap();
    let mut host = start(&format!(r#"TcpClient(peer: "{address}")"#));
    host.run_until(|host| is_down(host, "refused"));
    let listener = TcpListener::bind(address).unwrap();
    for _ in 0..2 {
        host.send("speed", &Int32 { data: 9 });
        host.advance(RETRY);
        let (mut device, _) = listener.accept().unwrap();
        device.set_nonblocking(true).unwrap();
        converse(&mut host, &mut device);
        device.write_all(b"e 4").unwrap();
        drop(device);
        host.run_until(|host| is_down(host, "closed"));
    }
    assert_eq!(["dropped", "broken"].map(|name| host.counter(name)), [2, 1]);
}

#[test]
fn a_tcp_client_resolves_a_name() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let mut host = start(&format!(r#"TcpClient(peer: "localhost:{port}")"#));
    host.run_until(|host| {
        // The name may have an IPv6 address too, where nothing listens.
        if is_down(host, "no connection") {
            host.advance(RETRY);
        }
        host.health() == Health::Ok
    });
    let (device, _) = listener.accept().unwrap();
    device.set_nonblocking(true).unwrap();
    converse(&mut host, device);
}

#[test]
fn a_tcp_server_serves_the_newest_connection_and_dates_what_waited() {
    let mut host = start(r#"TcpServer(listen: "127.0.0.1:0")"#);
    assert!(is_down(&host, "waiting for the device"));
    let [mut old, mut new] = [(); 2].map(|()| {
        let mut device = TcpStream::connect(host.listen_address()).unwrap();
        device.set_nonblocking(true).unwrap();
        device.set_nodelay(true).unwrap();
        converse(&mut host, &mut device);
        device
    });
    host.run_until(|_| matches!(old.read(&mut [0]), Ok(0)));
    new.write_all(b"e 1\n").unwrap();
    let sent = host.now();
    host.stall(Duration::from_secs(4));
    host.run_until(|host| host.published("ticks") == 1);
    assert_eq!(host.take_raw("ticks")[0].time, sent);
}

fn socket(address: &str) -> UdpSocket {
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_nonblocking(true).unwrap();
    socket
}

fn datagram(host: &mut TestHost, device: &UdpSocket) -> Vec<u8> {
    let (mut buffer, mut length) = ([0; 100], 0);
    host.run_until(|_| device.recv(&mut buffer).map(|count| length = count).is_ok());
    buffer[..length].into()
}

#[test]
fn udp_answers_the_sender_of_the_latest_good_frame() {
    let mut host = start(r#"Udp(listen: "127.0.0.1:0")"#);
    let [device, stranger] = [(); 2].map(|()| socket("127.0.0.1:0"));
    device.send_to(b"e 1\ne 2\ne 3", host.listen_address()).unwrap();
    stranger.send_to(b"4\n", host.listen_address()).unwrap();
    stranger.send_to(&[b'e'; 9000], host.listen_address()).unwrap();
    host.run_until(|host| host.counter("too_long") == 1);
    assert_eq!(host.take::<Int32>("ticks"), [1, 2].map(|data| Int32 { data }));
    host.swap().unwrap();
    host.send("speed", &Int32 { data: 5 });
    assert_eq!(datagram(&mut host, &device), b"m 5\n");
}

#[test]
fn udp_reaches_a_name_or_a_broadcast_and_tells_of_a_peer_that_is_gone() {
    for (bound, name) in [("127.0.0.1", "localhost"), ("127.255.255.255", "127.255.255.255")] {
        let device = socket(&format!("{bound}:0"));
        let mut host =
            start(&format!(r#"Udp(peer: "{name}:{}")"#, device.local_addr().unwrap().port()));
        assert_eq!(datagram(&mut host, &device), b"hi\n");
    }
    let address = socket("127.0.9.19:0").local_addr().unwrap();
    let mut host = start(&format!(r#"Udp(peer: "{address}")"#));
    host.run_until(|host| matches!(host.health(), Health::Warning(why) if why.contains("refused")));
    let device = socket(&address.to_string());
    host.advance(Duration::from_secs(1));
    host.send("speed", &Int32 { data: 5 });
    assert_eq!((datagram(&mut host, &device), host.health()), (b"m 5\n".to_vec(), Health::Ok));
}
