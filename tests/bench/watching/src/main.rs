//! The UDP hop while a page watches it and everything is recorded, against a table with neither.
//!
//! The page is its WebSocket alone, read as fast as it comes: a browser is another machine's load.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rig::{Broker, Middle, Series, Target, quantile, report, udp_table};

const ROUNDS: usize = 9;
const HOPS: usize = 10_000;
const PLUGINS: &str = r#"
    "web": (plugin: "web", config: (listen: "127.0.0.1:0")),
    "recorder": (plugin: "recorder", config: (path: "run.mcap")),"#;
const ROUTES: &str = r#"
    (from: "broker.status", to: "web.status", queue: Latest),
    (from: "*", to: "web.any"), (from: "*", to: "recorder.in"),"#;

/// Watches until the broker ends. The flag is set when a hop's message has been shown.
fn open_page(address: SocketAddr) -> Arc<AtomicBool> {
    let mut stream = TcpStream::connect(address).unwrap();
    let upgrade = "GET /live HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\n\
        Connection: Upgrade\r\nSec-WebSocket-Version: 13\r\n\
        Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";
    stream.write_all(upgrade.as_bytes()).unwrap();
    let mut status = [0; 12];
    stream.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 101");
    // One text frame, whose mask of zeros changes nothing.
    let watch = br#"{"watch": ["broker.status", "a.rx"]}"#;
    stream
        .write_all(&[&[0x81, 0x80 | watch.len() as u8, 0, 0, 0, 0], &watch[..]].concat())
        .unwrap();
    let shown = Arc::new(AtomicBool::new(false));
    let (flag, mut buffer) = (shown.clone(), vec![0; 1 << 16]);
    std::thread::spawn(move || {
        while let Ok(length @ 1..) = stream.read(&mut buffer) {
            flag.fetch_or(
                String::from_utf8_lossy(&buffer[..length]).contains("checksum_ok"),
                Relaxed,
            );
        }
    });
    shown
}

fn measure(cores: &str) {
    let start = |plugins, routes| {
        Middle::broker(|peer| Broker::start(&udp_table(peer, "Loop", plugins, routes)))
    };
    let [mut quiet, mut watched] = <[Series; 2]>::default();
    for _ in 0..ROUNDS {
        quiet.0.push(quantile(&start("", "").hops(HOPS), 0.5));
        let mut middle = start(PLUGINS, ROUTES);
        let shown = open_page(middle.inner.listener("web"));
        watched.0.push(quantile(&middle.hops(HOPS), 0.5));
        rig::until("the page has seen a hop", || shown.load(Relaxed).then_some(()));
        let status = middle.inner.status();
        let mut routes = status["routes"].as_array().unwrap().iter();
        let recorded = routes.find(|route| route["to"] == "recorder.in").unwrap();
        assert!(recorded["published"].as_u64() >= Some(HOPS as u64) && recorded["dropped"] == 0);
    }
    report(&format!("{cores}: quiet hop, µs"), &quiet, Target::None);
    report(
        &format!("{cores}: watched and recorded / quiet"),
        &watched.over(&quiet),
        Target::AtMost(1.25),
    );
}

fn main() {
    rig::begin();
    measure("two cores");
    rig::pin(0);
    measure("one core");
}
