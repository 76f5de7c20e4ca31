//! The plugin on real loopback sockets and a virtual clock.

use std::net::UdpSocket;
use std::time::Duration;

use plugin_udp_module::wire::Frame;
use plugin_udp_module::{Packet, UdpModule};
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::{Health, MessageType};
use robot_broker_testing::{TestHost, hex};

/// An instance and the socket of its module.
fn pair(listen: &str, module: &str, settings: &str) -> (TestHost, UdpSocket) {
    let module = UdpSocket::bind((module, 0)).unwrap();
    module.set_nonblocking(true).unwrap();
    let config =
        format!(r#"(listen: "{listen}:0", peer: "{}", {settings})"#, module.local_addr().unwrap());
    (TestHost::start::<UdpModule>(&config).unwrap(), module)
}

fn local(settings: &str) -> (TestHost, UdpSocket) {
    pair("127.0.0.1", "127.0.0.1", settings)
}

fn datagram(code: u8) -> Vec<u8> {
    let mut bytes = Vec::new();
    Frame { header: *b"MSG", ids: [0, 0, code, 0], data: b"hi" }.emit(32, &mut bytes).unwrap();
    bytes
}

fn packet(code: u32) -> Packet {
    Packet {
        header: "MSG".into(),
        code,
        data: b"hi".into(),
        checksum_ok: true,
        ..Packet::default()
    }
}

/// The next `count` datagrams that reach the module.
fn arrivals(host: &mut TestHost, module: &UdpSocket, count: usize) -> Vec<Vec<u8>> {
    let (mut found, mut buffer) = (Vec::new(), [0; 100]);
    host.run_until(|_| {
        while let Ok(length) = module.recv(&mut buffer) {
            found.push(buffer[..length].to_vec());
        }
        found.len() >= count
    });
    found
}

#[test]
fn packets_go_both_ways_in_either_family() {
    for (listen, peer) in [("127.0.0.1", "127.0.0.1"), ("[::1]", "::1")] {
        let (mut host, module) = pair(listen, peer, "");
        module.send_to(&datagram(1), host.listen_address()).unwrap();
        host.run_until(|host| host.published("rx") == 1);
        assert_eq!(host.take::<Packet>("rx"), [packet(1)]);
        host.send("tx", &packet(2));
        assert_eq!(arrivals(&mut host, &module, 1), [datagram(2)]);
    }
}

#[test]
fn the_peer_may_be_in_the_other_family() {
    let (mut host, module) = pair("127.0.0.1", "::1", "");
    host.send("tx", &packet(2));
    assert_eq!(arrivals(&mut host, &module, 1), [datagram(2)]);
}

#[test]
fn packets_wait_while_a_host_name_is_resolved() {
    let (mut host, module) = local("");
    let port = module.local_addr().unwrap().port();
    host.queue("tx", &MessageType::of::<Packet>(), None, &packet(3).encode_to_vec());
    host.reload(&format!(r#"(listen: "localhost:0", peer: "localhost:{port}")"#)).unwrap();
    assert_eq!(arrivals(&mut host, &module, 1), [datagram(3)]);
}

#[test]
fn bad_datagrams_are_counted_and_the_next_good_one_passes() {
    let (mut host, module) = local("checksum: Enforce");
    let mut wrong_checksum = datagram(1);
    wrong_checksum[41] ^= 1;
    for bytes in [vec![], vec![0; 41], vec![0; 2000], vec![0x80; 42], wrong_checksum, datagram(9)] {
        module.send_to(&bytes, host.listen_address()).unwrap();
    }
    host.run_until(|host| host.counter("received") == 6);
    assert_eq!(host.take::<Packet>("rx"), [packet(9)]);
    assert_eq!(
        ["bad_size", "bad_header", "bad_checksum"].map(|name| host.counter(name)),
        [3, 1, 1]
    );
}

#[test]
fn what_cannot_be_sent_whole_is_refused() {
    let (mut host, module) = local("");
    host.send("tx", &Packet { data: vec![1; 33], ..packet(1) });
    host.send("tx", &packet(256));
    host.send("tx", &Packet { header: "né".into(), ..packet(1) });
    host.queue("tx", &MessageType::of::<Packet>(), None, &[0x32, 0x05]);
    host.send("tx", &packet(7));
    assert_eq!(arrivals(&mut host, &module, 1), [datagram(7)]);
    assert_eq!(["too_long", "bad_field", "malformed"].map(|name| host.counter(name)), [1, 2, 1]);
}

#[test]
fn the_header_setting_wins_and_an_empty_header_is_req() {
    for (settings, header, expected) in [(r#"header: "CMD""#, "MSG", b"CMD"), ("", "", b"REQ")] {
        let (mut host, module) = local(settings);
        host.send("tx", &Packet { header: header.into(), ..packet(1) });
        assert_eq!(arrivals(&mut host, &module, 1)[0][..3], *expected);
    }
}

#[test]
fn the_gap_holds_across_a_swap() {
    let (mut host, module) = local("min_gap_ms: 100");
    (1..=3).for_each(|code| host.send("tx", &packet(code)));
    host.advance(Duration::from_millis(99));
    host.swap().unwrap();
    assert_eq!(host.counter("sent"), 1);
    host.advance(Duration::from_millis(1));
    assert_eq!(host.counter("sent"), 2);
    host.advance(Duration::from_millis(100));
    assert_eq!(arrivals(&mut host, &module, 3), [1, 2, 3].map(datagram));
}

#[test]
fn more_than_a_batch_passes_in_order_both_ways() {
    let (mut host, module) = local("");
    for code in 0..150 {
        module.send_to(&datagram(code), host.listen_address()).unwrap();
        host.queue("tx", &MessageType::of::<Packet>(), None, &packet(code.into()).encode_to_vec());
    }
    assert_eq!(arrivals(&mut host, &module, 150), (0..150).map(datagram).collect::<Vec<_>>());
    host.run_until(|host| host.published("rx") == 150);
    assert_eq!(host.take::<Packet>("rx"), (0..150).map(packet).collect::<Vec<_>>());
}

#[test]
fn under_backpressure_datagrams_wait_in_the_kernel() {
    let (mut host, module) = local("");
    host.set_room("rx", 2);
    for code in 0..5 {
        module.send_to(&datagram(code), host.listen_address()).unwrap();
    }
    host.run_until(|host| host.published("rx") == 2);
    host.swap().unwrap();
    host.set_room("rx", 10);
    host.run_until(|host| host.published("rx") == 5);
    assert_eq!(host.take::<Packet>("rx"), (0..5).map(packet).collect::<Vec<_>>());
}

#[test]
fn traffic_resumes_when_a_peer_comes_back() {
    // An address of its own, so that no other test can take the port meanwhile.
    let (mut host, module) = pair("127.0.0.1", "127.0.9.9", "");
    let address = module.local_addr().unwrap();
    drop(module);
    (0..5).for_each(|code| {
        host.queue("tx", &MessageType::of::<Packet>(), None, &packet(code).encode_to_vec())
    });
    host.run_until(|host| host.counter("peer_unreachable") == 5);
    assert!(matches!(host.health(), Health::Warning(text) if text.contains("refused")));

    let module = UdpSocket::bind(address).unwrap();
    module.set_nonblocking(true).unwrap();
    module.send_to(&datagram(6), host.listen_address()).unwrap();
    host.send("tx", &packet(7));
    host.advance(Duration::from_secs(1));
    host.send("tx", &packet(8));
    assert_eq!(arrivals(&mut host, &module, 2), [7, 8].map(datagram));
    assert_eq!((host.take::<Packet>("rx"), host.health()), (vec![packet(6)], Health::Ok));
}

#[test]
fn every_bad_setting_is_pointed_at() {
    let config = r#"(listen: "127.0.0.1:1", peer: "0.0.0.0:2", buffer_size: 0, header: "LONG")"#;
    let problems = TestHost::builder::<UdpModule>(config).problems();
    let places: Vec<_> = problems.into_iter().map(|problem| &config[problem.span]).collect();
    assert_eq!(places, ["0", r#""LONG""#, r#""0.0.0.0:2""#]);
}

/// Sends `bytes` three times, and returns whether the health then points to `device`.
fn warns(host: &mut TestHost, module: &UdpSocket, bytes: &[u8]) -> bool {
    let before = host.counter("received");
    (0..3).for_each(|_| _ = module.send_to(bytes, host.listen_address()).unwrap());
    host.run_until(|host| host.counter("received") == before + 3);
    matches!(host.health(), Health::Warning(why) if why.contains("`device`"))
}

#[test]
fn a_customised_struct_is_warned_of_whatever_the_buffer_size() {
    let buffer = format!("0000803f 00000040 {}", "00".repeat(24));
    let more_floats = hex(&format!("4d5347 00d40102 {buffer} 0800 0000c03f 00002040 81"));
    let length_first = hex(&format!("4d5347 00d40102 0800 {buffer} 81"));
    let position = hex("504f53 0000803f 00000040 00004040");
    for (bytes, size) in [(more_floats, 40), (length_first, 32), (position, 5)] {
        for size in [32, size] {
            let (mut host, module) = local(&format!("buffer_size: {size}"));
            assert!(warns(&mut host, &module, &bytes), "{size}: {bytes:02x?}");
            assert_eq!(host.counter("no_length") + host.counter("bad_size"), 3);
        }
    }
}

#[test]
fn stock_packets_bring_no_warning_and_end_one() {
    let garbage = "0080819adbd4550000404936b1fd7f000068fc9276ed7f000001840000000000";
    let (mut host, module) = local("");
    assert!(!warns(&mut host, &module, &hex(&format!("4d5347 00d40102 {garbage} 0080 81"))));
    assert!(warns(&mut host, &module, b"not a packet"));
    assert!(!warns(&mut host, &module, &datagram(1)));
    let larger = hex(&format!("4d5347 00d40102 {garbage} {garbage} 0080 81"));
    let (mut host, module) = local("buffer_size: 64, stock_layout: true");
    assert!(!warns(&mut host, &module, &larger));
}

#[test]
fn broadcast_and_mapped_addresses_work_both_ways() {
    for (listen, peer) in [("127.255.255.255", "127.255.255.255"), ("[::ffff:127.0.0.1]", "::1")] {
        let (mut host, module) = pair(listen, peer, "");
        host.send("tx", &packet(2));
        assert_eq!(arrivals(&mut host, &module, 1), [datagram(2)]);
        let (sender, mut to) = (UdpSocket::bind("127.0.0.1:0").unwrap(), host.listen_address());
        to.set_ip(to.ip().to_canonical());
        sender.set_broadcast(true).unwrap();
        sender.send_to(&datagram(1), to).unwrap();
        host.run_until(|host| host.published("rx") == 1);
    }
}

#[test]
fn what_waited_through_a_stall_or_for_room_is_as_old_as_that() {
    let (mut host, module) = local("");
    for backpressure in [false, true] {
        host.set_room("rx", if backpressure { 0 } else { 100 });
        (0..100).for_each(|code| _ = module.send_to(&datagram(code), host.listen_address()));
        let sent = host.now();
        if backpressure {
            host.advance(Duration::from_secs(4));
            host.set_room("rx", 101);
        } else {
            host.stall(Duration::from_secs(4));
        }
        host.run_until(|host| host.published("rx") == 100);
        assert!(host.take_raw("rx").iter().all(|packet| packet.time <= sent), "{backpressure}");
    }
    module.send_to(&datagram(0), host.listen_address()).unwrap();
    host.run_until(|host| host.published("rx") == 1);
    assert_eq!(host.take_raw("rx")[0].time, host.now());
}
