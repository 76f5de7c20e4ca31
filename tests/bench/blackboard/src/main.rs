//! The blackboard on a real file. Set `TMPDIR` to choose the disk.

use std::path::Path;
use std::time::Instant;

use redb::{Database, TableDefinition};
use rig::{Broker, Middle, Series, Target, json, quantile, report, udp_table};

const ROUNDS: usize = 7;
const ROUTES: &str = r#"
    (from: "caller.set", to: "board.set"), (from: "board.stored", to: "caller.stored"),
    (from: "caller.get", to: "board.get"), (from: "board.values", to: "caller.values"),"#;

fn start() -> Middle<Broker> {
    let plugins = format!(
        r#""board": (plugin: "blackboard", config: (path: "board.redb")), "caller": (plugin: {:?}),"#,
        rig::part("caller", "libcaller.so")
    );
    Middle::broker(|peer| Broker::start(&udp_table(peer, "Loop", &plugins, ROUTES)))
}

/// Microseconds for each of `count` requests.
fn job(broker: &mut Broker, kind: &str, count: u32, in_flight: u32, names: u32) -> f64 {
    let message = json!({"data": format!("{kind} {count} {in_flight} {names}")});
    let request =
        json!({"command": "call", "port": "caller.job", "message": message, "timeout_ms": 600_000});
    broker.ask(request)["data"].as_f64().unwrap() / f64::from(count.max(1))
}

fn answered(broker: &mut Broker) -> f64 {
    broker.status()["plugins"][3]["counters"]["answered"].as_f64().unwrap()
}

/// Microseconds for a write by redb alone, with a commit for each.
fn commit_each(folder: &Path) -> f64 {
    const COUNT: u32 = 500;
    let database = Database::create(folder.join("plain.redb")).unwrap();
    let began = Instant::now();
    for number in 0..COUNT {
        let transaction = database.begin_write().unwrap();
        let mut table = transaction.open_table(TableDefinition::<&str, &str>::new("t")).unwrap();
        table.insert(&*format!("name{}", number % 100), r#"{"x": 1, "y": 1.2, "z": 2.3}"#).unwrap();
        drop(table);
        transaction.commit().unwrap();
    }
    began.elapsed().as_secs_f64() * 1e6 / f64::from(COUNT)
}

fn writes() {
    let Middle { inner: mut broker, .. } = start();
    // Until every name has its full history, a write has no old value to remove.
    job(&mut broker, "set", 2000, 100, 100);
    let [mut plain, mut grouped] = <[Series; 2]>::default();
    for _ in 0..ROUNDS {
        plain.0.push(commit_each(broker.folder.path()));
        grouped.0.push(job(&mut broker, "set", 10_000, 100, 100));
    }
    report("redb with a commit for each write, µs a write", &plain, Target::None);
    report("blackboard with 100 writes in flight, µs a write", &grouped, Target::None);
    report("its rate / redb's", &plain.over(&grouped), Target::AtLeast(10.0));
}

fn hops(cores: &str) {
    let mut middle = start();
    let [mut quiet, mut busy, mut rate] = <[Series; 3]>::default();
    for _ in 0..ROUNDS {
        quiet.0.push(quantile(&middle.hops(10_000), 0.5));
        let message = json!({"data": "set 1000000000 100 100"});
        middle.inner.ask(json!({"command": "pub", "port": "caller.job", "message": message}));
        let (before, began) = (answered(&mut middle.inner), Instant::now());
        busy.0.push(quantile(&middle.hops(10_000), 0.5));
        rate.0.push((answered(&mut middle.inner) - before) / began.elapsed().as_secs_f64());
        job(&mut middle.inner, "set", 0, 0, 1);
    }
    report(&format!("{cores}: quiet hop, µs"), &quiet, Target::None);
    report(&format!("{cores}: writes a second beside the hops"), &rate, Target::None);
    report(&format!("{cores}: hop while writing / quiet"), &busy.over(&quiet), Target::AtMost(1.5));
}

fn gets() {
    let mut boards = [1000, 100_000].map(|names| (start().inner, names, Series::default()));
    for (broker, names, _) in &mut boards {
        job(broker, "set", *names, 1000, *names);
    }
    for _ in 0..ROUNDS {
        for (broker, names, times) in &mut boards {
            times.0.push(job(broker, "get", 5000, 1, *names));
        }
    }
    let [(.., few), (.., many)] = boards;
    report("one core: a get among 1,000 names, µs", &few, Target::None);
    report("one core: a get among 100,000 / among 1,000", &many.over(&few), Target::AtMost(2.0));
}

fn main() {
    rig::begin();
    writes();
    hops("two cores");
    rig::pin(0);
    hops("one core");
    gets();
}
