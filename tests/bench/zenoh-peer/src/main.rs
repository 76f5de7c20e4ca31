//! `zenoh-peer router PORT` and `client PORT`, `zenoh-peer pong PORT` and `ping PORT`, or
//! `zenoh-peer session`.
//!
//! It reads a count from each line of its input. `client` and `ping` answer with the microseconds
//! of that many hops, and `session` with the rate at which that many messages passed.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use zenoh::bytes::ZBytes;
use zenoh::qos::CongestionControl;
use zenoh::{Config, Session, Wait};

const KEY: &str = "bench/hop";
const BACK: &str = "bench/back";
const SIZE: usize = 64;

/// With no scouting. All but peers have the low-latency transport, which needs QoS off; peers have
/// the default one, as the broker's plugin does.
fn open(mode: &str, listen: &str, connect: &str) -> Session {
    let (quick, qos) = (mode != "peer", mode == "peer");
    let config = format!(
        r#"{{mode: "{mode}", listen: {{endpoints: [{listen}]}}, connect: {{endpoints: [{connect}]}},
            scouting: {{multicast: {{enabled: false}}, gossip: {{enabled: false}}}},
            timestamping: {{enabled: false}},
            transport: {{unicast: {{lowlatency: {quick}, qos: {{enabled: {qos}}}}}}}}}"#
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
        // Within one session, a message would never reach the router.
        "client" => hops(&open("client", "", &endpoint()), &open("client", "", &endpoint()), KEY),
        "pong" => {
            let session = open("peer", &endpoint(), "");
            let back = session.declare_publisher(BACK).express(true).wait().unwrap();
            let answer = move |sample: zenoh::sample::Sample| {
                back.put(sample.payload().clone()).wait().unwrap()
            };
            let _subscriber = session.declare_subscriber(KEY).callback(answer).wait().unwrap();
            counts().count();
        }
        "ping" => {
            let session = open("peer", "", &endpoint());
            hops(&session, &session, BACK);
        }
        _ => session(),
    }
}

fn hops(sending: &Session, receiving: &Session, back: &'static str) {
    let (arrived, arrivals) = mpsc::channel();
    let subscriber = receiving.declare_subscriber(back).callback(move |sample| {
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
