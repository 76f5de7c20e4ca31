//! The distributor on a `Routed` bus, where a full route stands for a full transmit queue.

use std::time::Duration;

use plugin_can_distributor::CanDistributor;
use robot_broker_can::{Crc, Event, Format, Id, Reassembler, can, view};
use robot_broker_plugin::Health;
use robot_broker_plugin::messages::std_msgs::Int32;
use robot_broker_testing::{TestHost, hex};

const DEVICES: &str = r#"devices: {"base": (tx_id: 0x10, rx_id: 0x11), "arm": (tx_id: 0x20, rx_id: 0x11, extended: true)}"#;

fn start() -> TestHost {
    TestHost::start::<CanDistributor>(&format!("(bus: Routed, {DEVICES})")).unwrap()
}

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn package(message_type: u32, content: &[u8], max_age_ms: u32) -> can::Package {
    can::Package { message_type, content: content.into(), max_age_ms }
}

fn frames(crc: Crc, extended: bool, message_type: u16, content: &[u8]) -> Vec<can::Frame> {
    let mut frames = Vec::new();
    Format { crc, ..Format::default() }.emit(
        Id::new(0x11, extended).unwrap(),
        0,
        message_type,
        content,
        |frame| {
            frames.push(can::Frame { id: 0x11, data: frame.data().into(), extended, fd: false });
        },
    );
    frames
}

fn feed(host: &mut TestHost, frames: &[can::Frame]) {
    frames.iter().for_each(|frame| host.send("bus_rx", frame));
}

/// The contents that the base would receive, and how many faults it would see.
fn on_the_bus(host: &mut TestHost) -> (Vec<Vec<u8>>, usize) {
    let (mut reassembler, mut contents, mut faults) = (Reassembler::default(), Vec::new(), 0);
    for message in host.take_raw("bus_tx") {
        reassembler.push(&view::decode_frame(&message.payload).unwrap(), |event| match event {
            Event::Package(_, content) => contents.push(content.to_vec()),
            _ => faults += 1,
        });
    }
    (contents, faults)
}

#[test]
fn devices_interleave_and_differ_by_the_length_of_their_id() {
    let mut host = start();
    let (base, arm) =
        (frames(Crc::Ethernet, false, 2, &[1; 20]), frames(Crc::Ethernet, true, 4, &[2; 20]));
    for (base, arm) in base.into_iter().zip(arm) {
        feed(&mut host, &[base, arm, can::Frame { id: 0x55, ..can::Frame::default() }]);
    }
    assert_eq!(host.take::<can::Package>("base_rx"), [package(2, &[1; 20], 0)]);
    assert_eq!(host.take::<can::Package>("arm_rx"), [package(4, &[2; 20], 0)]);
    assert_eq!((host.counter("unknown_id"), host.published("raw_rx")), (5, 15));
}

#[test]
fn a_half_package_times_out() {
    let mut host = start();
    feed(&mut host, &frames(Crc::Ethernet, false, 2, &[1; 20])[..2]);
    host.advance(ms(99));
    assert_eq!(host.counter("timed_out"), 0);
    host.advance(ms(1));
    assert_eq!(host.counter("timed_out"), 1);
}

#[test]
fn the_wrong_crc_variant_is_named() {
    let mut host = start();
    for _ in 0..3 {
        assert_eq!(host.health(), Health::Ok);
        feed(&mut host, &frames(Crc::Stm32, false, 2, b"hello"));
    }
    assert!(matches!(host.health(), Health::Unhealthy(why) if why.contains("set `crc: Stm32`")));
    host.reload(&format!("(bus: Routed, crc: Stm32, {DEVICES})")).unwrap();
    feed(&mut host, &frames(Crc::Stm32, false, 2, b"hello"));
    assert_eq!(
        (host.health(), host.published("base_rx"), host.counter("bad_crc")),
        (Health::Ok, 1, 3)
    );
}

#[test]
fn a_full_queue_delays_packages_and_tears_none() {
    let mut host = start();
    host.set_room("bus_tx", 2);
    let contents: Vec<Vec<u8>> = (0..100).map(|byte| vec![byte; 30]).collect();
    contents.iter().for_each(|content| host.send("base_tx", &package(1, content, 0)));
    assert!(host.is_paused("base_tx"));
    host.advance(ms(300));
    assert!(matches!(host.health(), Health::Unhealthy(why) if why.contains("transmit queue")));
    host.swap().unwrap();
    for _ in 0..100 {
        host.set_room("bus_tx", 7);
    }
    assert_eq!(on_the_bus(&mut host), (contents, 0));
    assert_eq!(host.health(), Health::Ok);
}

#[test]
fn a_stale_setpoint_is_not_sent_when_the_bus_returns() {
    for taken in [0, 2] {
        let mut host = start();
        host.set_room("bus_tx", taken);
        for content in [b"fast!", b"turn!", b"back!"] {
            host.send("base_tx", &package(1, content, 200));
        }
        host.advance(ms(201));
        host.set_room("bus_tx", 100);
        host.send("base_tx", &package(1, b"stop", 200));
        assert_eq!(on_the_bus(&mut host).0, [b"stop"]);
        assert_eq!(host.counter("tx_stale"), 3);
    }
}

#[test]
fn a_long_package_does_not_hold_up_another_device() {
    let mut host = start();
    host.set_room("bus_tx", 0);
    host.send("arm_tx", &package(1, &[0; 5000], 0));
    host.send("base_tx", &package(1, b"", 200));
    host.set_room("bus_tx", 4);
    assert_eq!(
        host.take::<can::Frame>("bus_tx").iter().filter(|frame| frame.id == 0x10).count(),
        2
    );
}

#[test]
fn a_swap_keeps_half_a_package_and_the_numbers() {
    let (mut host, frames) = (start(), frames(Crc::Ethernet, false, 2, &[1; 20]));
    feed(&mut host, &frames[..2]);
    host.send("base_tx", &package(1, b"a", 0));
    host.swap().unwrap();
    feed(&mut host, &frames[2..]);
    host.send("base_tx", &package(1, b"b", 0));
    assert_eq!(host.published("base_rx"), 1);
    assert_eq!(on_the_bus(&mut host), (vec![b"a".into(), b"b".into()], 0));
}

#[test]
fn a_type_number_gets_a_typed_port() {
    let mut host = TestHost::start::<CanDistributor>(
        r#"(bus: Routed, devices: {"lift": (tx_id: 0x10, rx_id: 0x11,
            receive: {"height": (message_type: 9, message: "std_msgs.Int32")},
            send: {"goal": (message_type: 8, message: "std_msgs.Int32")})})"#,
    )
    .unwrap();
    feed(&mut host, &frames(Crc::Ethernet, false, 9, &hex("089601")));
    feed(&mut host, &frames(Crc::Ethernet, false, 5, b""));
    assert_eq!(host.take::<Int32>("lift_height"), [Int32 { data: 150 }]);
    assert_eq!(host.counter("unknown_type"), 1);
    host.send("lift_goal", &Int32 { data: 150 });
    let bytes: Vec<u8> =
        host.take::<can::Frame>("bus_tx").into_iter().flat_map(|frame| frame.data).collect();
    assert_eq!(bytes, hex("99fb 0000 0000 0008 0003 a14e95a0 089601"));
}

#[test]
fn what_does_not_fit_the_wire_is_refused() {
    let mut host = start();
    host.send("base_tx", &package(65536, b"", 0));
    host.send("base_tx", &package(1, &[0; 65536], 0));
    host.send("raw_tx", &can::Frame { data: vec![0; 9], ..can::Frame::default() });
    assert_eq!(
        (host.counter("tx_refused"), host.counter("malformed"), host.published("bus_tx")),
        (2, 1, 0)
    );
}

#[test]
fn bad_settings_are_named() {
    for (config, expected) in [
        (r#"(bus: Routed, devices: {"a": (tx_id: 1, rx_id: 1)})"#, "is also `devices.a.tx_id`"),
        (r#"(bus: Routed, devices: {"a": (tx_id: 0x20000000, rx_id: 1)})"#, "is no CAN ID"),
        (r#"(bus: Slcan(path: "tty", bitrate: 1234))"#, "no bit rate of 1234"),
        (r#"(bus: Slcan(path: "tty", bitrate: 500000), fd: true)"#, "no CAN FD"),
        (r#"(bus: SocketCan("/dev/ttyACM0"))"#, "cannot name a network interface"),
        (
            r#"(bus: Routed, devices: {"a": (tx_id: 1, rx_id: 2, send: {"x": (message_type: 1, message: "no.Such")})})"#,
            "no message type `no.Such`",
        ),
    ] {
        let problems = TestHost::builder::<CanDistributor>(config).problems();
        assert!(problems.iter().any(|p| p.message.contains(expected)), "{config}: {problems:?}");
    }
}

#[test]
fn an_absent_interface_shows_in_health() {
    let host = TestHost::start::<CanDistributor>(r#"(bus: SocketCan("absent0"))"#).unwrap();
    let Health::Unhealthy(why) = host.health() else { panic!("{:?}", host.health()) };
    assert!(why.contains("kernel has no CAN") || why.contains("no CAN interface absent0"), "{why}");
}
