//! How long traffic waits while each standard plugin is swapped, as a client outside sees it.
//!
//! The client keeps one message in flight, and sends the next as soon as that is back. The *gap* of
//! a swap is the longest round trip between the request and shortly after its answer. A message
//! that is lost or doubled fails the run. `BENCH_SKIP=ros2,zenoh` leaves plugins out.

mod client;
mod robot;
mod subjects;

use std::time::Duration;

use client::Client;
use rig::{Broker, Middle, Series, Target, Value, json, quantile, report, udp_table};

const SWAPS: usize = 100;
/// The new instance's first messages, and the end of the old one, come after the answer.
const AFTERMATH: Duration = Duration::from_millis(2);

/// Microseconds, one for each swap.
#[derive(Default)]
struct Swaps {
    gaps: Vec<f64>,
    /// How long the loop was held, by the broker's own clock.
    pauses: Vec<f64>,
}

impl Swaps {
    fn add(&mut self, broker: &mut Broker, client: &Client, instance: &Value) {
        client.take_longest();
        let request =
            json!({"command": "swap", "instance": instance["name"], "file": instance["path"]});
        self.pauses.push(broker.ask(request)["paused_ns"].as_f64().unwrap() / 1e3);
        std::thread::sleep(AFTERMATH);
        self.gaps.push(client.take_longest());
    }
}

fn instances(broker: &mut Broker) -> Vec<Value> {
    broker.status()["plugins"].as_array().unwrap().clone()
}

fn is_skipped(plugin: &str) -> bool {
    std::env::var("BENCH_SKIP").is_ok_and(|list| list.split(',').any(|name| name == plugin))
}

fn columns(samples: &[f64]) -> String {
    format!("{:>8.0} {:>8.0}", quantile(samples, 0.5), quantile(samples, 0.99))
}

fn main() {
    rig::begin();
    rig::unpin();
    if let Ok(list) = std::env::var("BENCH_SKIP") {
        println!("NOT MEASURED: {list}");
    }
    other_traffic();
    own_traffic();
}

/// Every plugin of the whole robot is swapped in turn, while the client uses another route.
fn other_traffic() {
    let Middle { inner: mut broker, client, address } =
        Middle::broker(|peer| Broker::start(&robot::table(peer)));
    let mut swapped = instances(&mut broker);
    swapped.retain(|one| !robot::BYSTANDERS.contains(&one["name"].as_str().unwrap()));
    swapped.retain(|one| !is_skipped(one["plugin"].as_str().unwrap()));
    let client = Client::udp(client, address);
    let (mut results, mut quiet) =
        (Vec::from_iter(swapped.iter().map(|_| Swaps::default())), vec![]);
    for _ in 0..SWAPS {
        for (instance, result) in swapped.iter().zip(&mut results) {
            result.add(&mut broker, &client, instance);
        }
        client.take_longest();
        std::thread::sleep(10 * AFTERMATH);
        quiet.push(client.take_longest());
    }
    client.finish();

    println!("another route's gap, and the loop's own pause: median and 99th percentile, µs");
    println!("  {:<16} {}", "no swap", columns(&quiet));
    for (instance, Swaps { gaps, pauses }) in swapped.iter().zip(&results) {
        let plugin = instance["plugin"].as_str().unwrap();
        println!("  {plugin:<16} {}   {}", columns(gaps), columns(pauses));
    }
    let gaps = results.iter().map(|result| quantile(&result.gaps, 0.5)).collect();
    let pauses = results.iter().map(|result| quantile(&result.pauses, 0.5)).collect();
    for (what, medians) in [("gap", Series(gaps)), ("pause", Series(pauses))] {
        let ratio = Series(vec![quantile(&medians.0, 1.0) / medians.median()]);
        let what = format!("  the slowest plugin's median {what} over the median plugin's");
        report(&what, &ratio, Target::AtMost(10.0));
    }
}

/// Each plugin that answers messages is swapped while the client's messages go through it.
fn own_traffic() {
    println!("the instance's own gap as Loop, Thread and Process: median and 99th percentile, µs");
    for subject in subjects::ALL.iter().filter(|subject| !is_skipped(subject.plugin)) {
        let figures = ["Loop", "Thread", "Process"].map(|run| {
            let (plugins, routes) = subject.entries(run);
            let Middle { inner: mut broker, client, address } = Middle::broker(|peer| {
                let direct = r#"(from: "a.rx", to: "b.tx"),"#;
                Broker::start(&udp_table(peer, "Loop", &plugins, &routes).replace(direct, ""))
            });
            let client = match subject.plugin {
                "android_tcp" => Client::phone(client, broker.connect(subjects::NAME)),
                "udp_module" => Client::udp(client, broker.listener(subjects::NAME)),
                _ => Client::udp(client, address),
            };
            let instance = instances(&mut broker).pop().unwrap();
            let mut swaps = Swaps::default();
            (0..SWAPS).for_each(|_| swaps.add(&mut broker, &client, &instance));
            client.finish();
            columns(&swaps.gaps)
        });
        println!("  {:<16} {}", subject.plugin, figures.join("   "));
    }
}
