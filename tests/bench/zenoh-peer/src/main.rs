//! `zenoh-peer router PORT`, `zenoh-peer client PORT` or `zenoh-peer session`.
//!
//! The last two read a count from each line of their input. A client answers with the
//! microseconds of that many hops, a session with the rate at which that many messages passed.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use zenoh::bytes::ZBytes;
use zenoh::qos::CongestionControl;
use zenoh::{Config, Session, Wait};

const KEY: &str = "bench/hop";
const SIZE: usize = 64;

/// With the low-latency transport, which needs QoS off, and with no scouting.
fn open(mode: &str, listen: &str, connect: &str) -> Session {
    let config = format!(
        r#"{{mode: "{mode}", listen: {{endpoints: [{listen}]}}, connect: {{endpoints: [{connect}]}},
            scouting: {{multicast: {{enabled: false}}, gossip: {{enabled: false}}}},
            timestamping: {{enabled: false}},
            transport: {{unicast: {{lowlatency: true, qos: {{enabled: false}}}}}}}}"#
    );
    zenoh::open(Config::from_json5(&config).unwrap()).wait().unwrap()
}

fn counts() -> impl Iterator<Item = usize> {
    std::io::stdin().lines().map(|line| line.unwrap().parse().unwrap())
}

fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    let endpoint = || format!(r#""tcp/127.0.0.1:{}""#, arguments[2]);
    match arguments[1].as_str() {
        "router" => {
            let _router = open("router", &endpoint(), "");
            counts().count();
        }
        "client" => client(&endpoint()),
        _ => session(),
    }
}

/// It has two sessions, since within one a message would never reach the router.
fn client(endpoint: &str) {
    let (sending, receiving) = (open("client", "", endpoint), open("client", "", endpoint));
    let (arrived, arrivals) = mpsc::channel();
    let subscriber = receiving.declare_subscriber(KEY).callback(move |sample| {
        arrived.send((Instant::now(), sample.payload().len())).unwrap();
    });
    let _subscriber = subscriber.wait().unwrap();
    let publisher = sending.declare_publisher(KEY).express(true);
    let publisher = publisher.congestion_control(CongestionControl::Block).wait().unwrap();
    while !publisher.matching_status().wait().unwrap().matching() {
        std::thread::sleep(Duration::from_millis(5));
    }
    let payload = ZBytes::from(vec![0; SIZE]);
    let hop = |_| {
        let began = Instant::now();
        publisher.put(payload.clone()).wait().unwrap();
        let (time, size) =
            arrivals.recv_timeout(Duration::from_secs(10)).expect("a message was lost");
        assert_eq!(size, SIZE);
        ((time - began).as_secs_f64() * 1e6).to_string()
    };
    counts().for_each(|count| println!("{}", (0..count).map(hop).collect::<Vec<_>>().join(" ")));
}

fn session() {
    let (session, bytes) = (open("peer", "", ""), Arc::new(AtomicUsize::new(0)));
    let seen = bytes.clone();
    let subscriber = session.declare_subscriber(KEY).callback(move |sample| {
        seen.fetch_add(sample.payload().len(), Ordering::Relaxed);
    });
    let _subscriber = subscriber.wait().unwrap();
    let (publisher, payload) =
        (session.declare_publisher(KEY).wait().unwrap(), ZBytes::from(vec![0; SIZE]));
    for count in counts() {
        let began = Instant::now();
        (0..count).for_each(|_| publisher.put(payload.clone()).wait().unwrap());
        assert_eq!(bytes.swap(0, Ordering::Relaxed), count * SIZE, "a message was lost");
        println!("{}", count as f64 / began.elapsed().as_secs_f64());
    }
}
