//! `modrob` against 253 simulated modules that answer in 5 ms, in a broker of their own.

use rig::{Broker, Series, Target, Value, json, quantile, report};

const ROUNDS: usize = 7;
const DEAD: u32 = 200;

fn call(broker: &mut Broker, port: &str, message: Value) -> Value {
    broker.ask(json!({"command": "call", "port": port, "message": message}))
}

/// The median milliseconds for one read on each of `modules` modules.
fn read(broker: &mut Broker, modules: usize) -> f64 {
    let job = json!({"data": format!("read {modules} {modules} {modules}")});
    let once = |_| call(broker, "caller.job", job.clone())["data"].as_f64().unwrap() / 1e3;
    quantile(&Vec::from_iter((0..20).map(once)), 0.5)
}

fn main() {
    rig::begin();
    let claim = rig::udp_socket();
    let network =
        format!(r#"subnet: "127.0.63.0/24", port: {}"#, claim.local_addr().unwrap().port());
    let modules = (2..=254).map(|id| format!("(id: {id}, devices: [(data: [235, 3])]),"));
    let mut sim = Broker::start(&format!(
        r#"Robot(routes: [], plugins: {{"sim": (plugin: "modrob_sim",
            config: ({network}, delay_ms: 5, modules: [{}]))}})"#,
        modules.collect::<String>()
    ));
    let table = format!(
        r#"Robot(plugins: {{
            "modrob": (plugin: "modrob", config: ({network}, misses: 1000)),
            "caller": (plugin: {:?}),
        }}, routes: [(from: "caller.read", to: "modrob.read"), (from: "modrob.reading", to: "caller.reading")])"#,
        rig::part("caller", "libcaller.so")
    );
    let [mut missed, mut one, mut fifty, mut beside_dead] = <[Series; 4]>::default();
    for _ in 0..ROUNDS {
        call(&mut sim, "sim.faults", json!({"delay_ms": 5}));
        let mut broker = Broker::start(&table);
        // It is retained, and published when the first discovery ends.
        let first = broker.ask(json!({"command": "subscribe", "ports": ["modrob.topology"]}));
        assert!(first.is_null());
        let topology = broker.next_message()["message"].take();
        let found = topology["modules"].as_array().unwrap().iter();
        missed
            .0
            .push(253.0 - found.filter(|module| module["devices"][0].is_object()).count() as f64);
        drop(broker);

        let mut broker = Broker::start(&table);
        call(&mut broker, "modrob.discover", json!({}));
        one.0.push(read(&mut broker, 1));
        fifty.0.push(read(&mut broker, 50));
        call(&mut sim, "sim.faults", json!({"module": DEAD, "loss": 1}));
        for _ in 0..100 {
            let message = json!({"module": DEAD, "device": 1});
            broker.ask(json!({"command": "pub", "port": "modrob.read", "message": message}));
        }
        beside_dead.0.push(read(&mut broker, 50));
        assert_eq!(broker.status()["plugins"][0]["counters"]["refused"], 0);
    }
    assert_eq!(sim.status()["plugins"][0]["counters"]["hazards"], 0);
    report("one read, ms", &one, Target::None);
    report("one read on each of 50 modules, ms", &fifty, Target::None);
    report("50 modules / one", &fifty.over(&one), Target::AtMost(3.0));
    let ratio = beside_dead.over(&fifty);
    report(
        "50 modules, with 100 reads waiting on a dead one / without",
        &ratio,
        Target::AtMost(1.1),
    );
    let total = Series(vec![missed.0.iter().sum()]);
    report(
        "modules of 253 missed by a first discovery, in all rounds",
        &total,
        Target::AtMost(0.0),
    );
}
