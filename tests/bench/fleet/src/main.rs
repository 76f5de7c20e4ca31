//! From broker to broker and back over zenoh, beside two bare zenoh peers; then 2, 10 and 20
//! brokers on one router.

use std::time::{Duration, Instant};

use rig::{Broker, Series, Target, Zenoh, free_port, json, quantile, report};

const ROUNDS: usize = 9;
const HOPS: usize = 2000;

fn broker(run: &str, link: &str, routes: &str) -> Broker {
    let (zenoh, ping) = (rig::bridge("zenoh"), rig::part("ping", "libping.so"));
    Broker::start(&format!(
        r#"(plugins: {{"link": (plugin: {zenoh:?}, run: {run}, config: ({link})), "ping": (plugin: {ping:?})}},
            routes: [{routes}])"#
    ))
}

fn topic(port: &str, key: &str) -> String {
    format!(r#""{port}": (topic: "{key}", message: "std_msgs.String"),"#)
}

/// It returns what the station sends it.
fn robot(run: &str, link: &str, number: usize, beacon: bool) -> Broker {
    let (back, beacons) = (topic("back", "back"), topic("beacon", "beacon"));
    let topics = format!("subscribe: {{{}}}, publish: {{{back} {beacons}}}", topic("out", "out"));
    let beacon = if beacon { r#"(from: "ping.beacon", to: "link.beacon")"# } else { "" };
    let routes = format!(r#"(from: "link.out", to: "link.back"), {beacon}"#);
    broker(run, &format!(r#"{link}, prefix: "robots/{number}", {topics}"#), &routes)
}

/// It hears every beacon, and times round trips to robot 1.
fn station(run: &str, link: &str) -> Broker {
    let (back, beacons) = (topic("back", "robots/1/back"), topic("beacons", "robots/*/beacon"));
    let topics =
        format!("publish: {{{}}}, subscribe: {{{back} {beacons}}}", topic("out", "robots/1/out"));
    let routes = r#"(from: "ping.out", to: "link.out"), (from: "link.back", to: "ping.back")"#;
    let mut station = broker(run, &format!("{link}, {topics}"), routes);
    let one =
        json!({"command": "call", "port": "ping.go", "message": {"data": 1}, "timeout_ms": 200});
    rig::until("the robot answers", || station.try_ask(&one).ok());
    station
}

/// A lost message ends the run, since the call then gets no reply.
fn median_trip(station: &mut Broker) -> f64 {
    let reply = station.ask(
        json!({"command": "call", "port": "ping.go", "message": {"data": rig::WARM_UP + HOPS}}),
    );
    let micros: Vec<f64> = serde_json::from_str(reply["data"].as_str().unwrap()).unwrap();
    quantile(&micros[rig::WARM_UP..], 0.5)
}

fn pairs() {
    let port = free_port().to_string();
    let (_pong, mut bare) = (Zenoh::start(&["pong", &port]), Zenoh::start(&["ping", &port]));
    let mut brokers = ["Loop", "Process"].map(|run| {
        let endpoint = format!(r#"["tcp/127.0.0.1:{}"]"#, free_port());
        (
            robot(run, &format!("listen: {endpoint}"), 1, false),
            station(run, &format!("connect: {endpoint}")),
        )
    });
    let [mut peers, mut on_loop, mut apart] = [(); 3].map(|()| Series::default());
    for _ in 0..ROUNDS {
        peers.0.push(quantile(&bare.measure(rig::WARM_UP + HOPS)[rig::WARM_UP..], 0.5));
        on_loop.0.push(median_trip(&mut brokers[0].1));
        apart.0.push(median_trip(&mut brokers[1].1));
    }
    report("  two bare peers, there and back, µs", &peers, Target::None);
    report(
        "  two brokers with the plugin as Loop, over them",
        &on_loop.over(&peers),
        Target::AtMost(1.3),
    );
    report("  with the plugin as Process, over them", &apart.over(&peers), Target::AtMost(1.3));
}

fn fleet(size: usize) {
    let endpoint = format!(r#"["tcp/127.0.0.1:{}"]"#, free_port());
    let router = broker("Loop", &format!("mode: Router, listen: {endpoint}"), "");
    let client = format!("mode: Client, connect: {endpoint}");
    let _robots: Vec<_> = (1..size).map(|number| robot("Process", &client, number, true)).collect();
    let mut station = station("Process", &client);
    let [mut cost, mut trips, mut heard] = [(); 3].map(|()| Series::default());
    let sample = |station: &mut Broker| {
        let counters = station.status()["plugins"][0]["counters"].take();
        assert_eq!((&counters["lost"], &counters["overflow"]), (&json!(0), &json!(0)));
        (counters["received"].as_f64().unwrap(), router.process.busy())
    };
    for _ in 0..5 {
        trips.0.push(median_trip(&mut station));
        let (before, began) = (sample(&mut station), Instant::now());
        std::thread::sleep(Duration::from_secs(1));
        let after = sample(&mut station);
        heard.0.push((after.0 - before.0) / began.elapsed().as_secs_f64());
        cost.0.push((after.1 - before.1) * 1e6 / (after.0 - before.0));
    }
    println!("{size} brokers on one router");
    report("  beacons that the station hears each second", &heard, Target::None);
    report("  there and back, µs", &trips, Target::None);
    report("  the router's processor time for a beacon, µs", &cost, Target::None);
    report(
        "  its resident memory, KiB",
        &Series(vec![router.process.fact("VmRSS") as f64]),
        Target::None,
    );
}

fn main() {
    rig::pin(0);
    println!("every process on one core");
    pairs();
    rig::unpin();
    println!("on two cores, unpinned");
    pairs();
    [2, 10, 20].into_iter().for_each(fleet);
}
