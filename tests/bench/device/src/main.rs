//! A datagram through two `device` instances, beside the bare relay; and the hunt for a frame in noise.

use std::io::Write;
use std::net::TcpStream;
use std::process::Command;
use std::time::Instant;

use rig::{Broker, Middle, Series, Target, quantile, report};

const ROUNDS: usize = 15;
const HOPS: usize = 3000;
/// All 42 bytes of [`rig::packet`].
const LAYOUT: &str = r#"c: "char header[3]; uint8_t module, host, code, option; uint64_t number;
    float values[6]; uint16_t length; uint8_t checksum;", is: {"header": "MSG"}"#;

fn two_devices(decoded: bool, adjust: impl FnOnce(&mut Command)) -> Middle<Broker> {
    let receive = format!(r#"receive: {{"packet": ({LAYOUT})}}"#);
    let send = format!(r#"send: {{"packet": ({LAYOUT}, message: "a.Packet")}}"#);
    let [receive, send, from, to] =
        if decoded { [&receive, &send, "packet", "packet"] } else { ["", "", "rx", "tx"] };
    Middle::broker(|peer| {
        let table = format!(
            r#"Robot(plugins: {{
                "a": (plugin: "device", config: (link: Udp(listen: "127.0.0.1:0"), {receive})),
                "b": (plugin: "device", config: (link: Udp(peer: "{peer}"), {send})),
            }}, routes: [(from: "a.{from}", to: "b.{to}")])"#
        );
        Broker::start_with(&table, adjust)
    })
}

fn main() {
    rig::begin();
    for (name, decoded) in [("as frames", false), ("through a `c` layout", true)] {
        let allocations = allocations(decoded);
        let met =
            report(&format!("allocations {name}"), &Series(vec![allocations]), Target::AtMost(0.0));
        assert!(met, "a hop allocates");
    }
    rig::pin(0);
    let (relay, brokers) = (Middle::relay(false), [false, true].map(|it| two_devices(it, |_| {})));
    let mut medians = [(); 3].map(|()| Series::default());
    for _ in 0..ROUNDS {
        let hops = [relay.hops(HOPS), brokers[0].hops(HOPS), brokers[1].hops(HOPS)];
        medians.iter_mut().zip(hops).for_each(|(series, hops)| series.0.push(quantile(&hops, 0.5)));
    }
    report("as frames, over the relay", &medians[1].over(&medians[0]), Target::AtMost(1.1));
    report(
        "through a `c` layout, over the relay",
        &medians[2].over(&medians[0]),
        Target::AtMost(1.25),
    );
    hunt();
}

/// For each hop, once the buffers have grown.
fn allocations(decoded: bool) -> f64 {
    let (tally, file) =
        (rig::part("tally", "libtally.so"), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, [0; 8]).unwrap();
    let count = || u64::from_ne_bytes(std::fs::read(&file).unwrap().try_into().unwrap());
    let middle = two_devices(decoded, |broker| {
        broker.env("LD_PRELOAD", &tally).env("TALLY_FILE", file.path());
    });
    middle.hops(10 * HOPS);
    let before = count();
    assert!(before > 100, "the allocations of the start were not counted");
    middle.hops(HOPS);
    (count() - before) as f64 / HOPS as f64
}

/// The noise is all false starts, each of which claims 64 bytes and has its checksum tried.
fn hunt() {
    const FALSE_START: [u8; 4] = [0xb5, 0x62, 0x3f, 0x00];
    const FRAME: &[u8] = b"\xb5\x62\x08\0\0\0\0\0\0\0\0\x08\x48";
    let middle = Middle::broker(|peer| {
        Broker::start(&format!(
            r#"Robot(plugins: {{
                "a": (plugin: "device", config: (link: TcpServer(listen: "127.0.0.1:0"),
                    framing: Length(start: [0xb5, 0x62]), checksum: (kind: "fletcher8", from: 2))),
                "b": (plugin: "device", config: (link: Udp(peer: "{peer}"))),
            }}, routes: [(from: "a.rx", to: "b.tx")])"#
        ))
    });
    let mut line = TcpStream::connect(middle.address).unwrap();
    line.set_nodelay(true).unwrap();
    let mut seconds = [(); 2].map(|()| Series::default());
    for (index, kibibytes) in (0..5).flat_map(|_| [256, 4096].into_iter().enumerate()) {
        let bytes = [&FALSE_START.repeat(kibibytes << 8), &[0; 80][..], FRAME].concat();
        let began = Instant::now();
        line.write_all(&bytes).unwrap();
        assert_eq!(middle.client.recv(&mut [0; 100]).unwrap(), FRAME.len() - 2);
        seconds[index].0.push(began.elapsed().as_secs_f64() / kibibytes as f64);
    }
    report(
        "time for each byte of noise, 4 MiB over 256 KiB",
        &seconds[1].over(&seconds[0]),
        Target::AtMost(1.5),
    );
}
