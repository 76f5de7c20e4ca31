//! From plugin to plugin across the real `.so` boundary: throughput, fan-out, scale and timers.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rig::{Broker, Series, Target, Value, Zenoh, report};

const ROUNDS: usize = 7;
const TRIAL: Duration = Duration::from_millis(300);
const CAPACITY: usize = 4096;

/// One source and its sinks, on `Backpressure` routes.
#[derive(Clone, Copy)]
struct Flow {
    size: usize,
    typed: bool,
    /// Where the sinks run.
    run: &'static str,
    /// The source's outputs, those of them that it floods, and the sinks on each.
    outputs: usize,
    active: usize,
    fan_out: usize,
}

const PLAIN: Flow = Flow { size: 64, typed: false, run: "Loop", outputs: 1, active: 1, fan_out: 1 };

impl Flow {
    fn table(self) -> String {
        let Self { size, typed, run, outputs, active, fan_out } = self;
        let pump = rig::part("pump", "libpump.so");
        let both = format!("size: {size}, typed: {typed}");
        let mut plugins = format!(
            r#""source": (plugin: {pump:?}, config: ({both}, outputs: {outputs}, active: {active})),"#
        );
        let mut routes = String::new();
        for sink in 0..outputs * fan_out {
            plugins +=
                &format!("\n\"sink{sink}\": (plugin: {pump:?}, run: {run}, config: ({both})),");
            let output = sink / fan_out;
            routes += &format!(
                "\n(from: \"source.out{output}\", to: \"sink{sink}.in\", queue: Backpressure({CAPACITY})),"
            );
        }
        format!("(plugins: {{{plugins}}}, routes: [{routes}])")
    }

    /// Messages a second that reach all their sinks, by the broker's own clock and counts.
    fn rate(self) -> f64 {
        let mut broker = Broker::start(&self.table());
        let mut sample = |wait| {
            std::thread::sleep(wait);
            let status = broker.status();
            let sum = |list: &str, key: &str| {
                status[list]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|item| item[key].as_f64().unwrap())
                    .sum::<f64>()
            };
            assert_eq!(
                sum("routes", "dropped") + sum("plugins", "restarts"),
                0.0,
                "a message was lost"
            );
            (
                sum("routes", "delivered") / self.fan_out as f64,
                status["uptime_ns"].as_f64().unwrap() / 1e9,
            )
        };
        let (before, after) = (sample(TRIAL / 3), sample(TRIAL));
        (after.0 - before.0) / (after.1 - before.1)
    }
}

/// Measures each subject once a round.
fn rounds<const N: usize>(mut subjects: [&mut dyn FnMut() -> f64; N]) -> [Series; N] {
    let mut series = [(); N].map(|()| Series::default());
    (0..ROUNDS * N).for_each(|turn| series[turn % N].0.push(subjects[turn % N]()));
    series
}

fn millions(rates: &Series) -> Series {
    Series(rates.0.iter().map(|rate| rate / 1e6).collect())
}

fn main() {
    rig::unpin();
    let mut zenoh = Zenoh::start(&["session"]);
    let [raw, typed, zenoh] =
        rounds([&mut || PLAIN.rate(), &mut || Flow { typed: true, ..PLAIN }.rate(), &mut || {
            zenoh.measure(1_000_000)[0]
        }]);
    report(
        "64 bytes, borrowed-bytes ports: million messages a second",
        &millions(&raw),
        Target::None,
    );
    report("  over zenoh within one session", &raw.over(&zenoh), Target::AtLeast(5.0));
    report("  typed ports, over zenoh within one session", &typed.over(&zenoh), Target::None);

    let [thread, process, channel] = rounds([
        &mut || Flow { run: "Thread", ..PLAIN }.rate(),
        &mut || Flow { run: "Process", ..PLAIN }.rate(),
        &mut channel_rate,
    ]);
    report("to a Thread: million messages a second", &millions(&thread), Target::None);
    report("  over a bare bounded crossbeam channel", &thread.over(&channel), Target::AtLeast(0.5));
    report("to a Process: million messages a second", &millions(&process), Target::None);

    let large = Flow { size: 1 << 20, ..PLAIN };
    let [one, eight] = rounds([&mut || large.rate(), &mut || Flow { fan_out: 8, ..large }.rate()]);
    report("cost of 1 MiB to 8 consumers, over one", &one.over(&eight), Target::AtMost(1.2));

    let among = |outputs, active| Flow { outputs, active, ..PLAIN }.rate();
    let [ten, idle, busy] =
        rounds([&mut || among(10, 10), &mut || among(1000, 10), &mut || among(1000, 1000)]);
    report(
        "cost of a message with 1,000 routes, 10 of them busy, over 10",
        &ten.over(&idle),
        Target::AtMost(1.2),
    );
    report(
        "cost of a message with 1,000 routes, all busy, over 10",
        &ten.over(&busy),
        Target::AtMost(1.2),
    );

    for (what, time) in [("check", check_time as fn(&str) -> f64), ("start-up", start_time)] {
        let [hundred, thousand] = rounds([&mut || time(&chain(100)), &mut || time(&chain(1000))]);
        report(&format!("{what} with 1,000 UDP instances, ms"), &thousand, Target::None);
        report("  over 100", &thousand.over(&hundred), Target::AtMost(12.0));
    }
    jitter();
}

fn channel_rate() -> f64 {
    const COUNT: usize = 3_000_000;
    let ((sender, receiver), began) =
        (crossbeam_channel::bounded::<[u8; 64]>(CAPACITY), Instant::now());
    let consumer =
        std::thread::spawn(move || receiver.iter().filter(|message| message[63] == b'x').count());
    (0..COUNT).for_each(|_| sender.send([b'x'; 64]).unwrap());
    drop(sender);
    assert_eq!(consumer.join().unwrap(), COUNT);
    COUNT as f64 / began.elapsed().as_secs_f64()
}

fn chain(length: usize) -> String {
    let plugins = (0..length).map(|n| {
        format!("\"m{n}\": (plugin: \"udp_module\", config: (listen: \"127.0.0.1:0\")),\n")
    });
    let routes = (1..length).map(|n| format!("(from: \"m{}.rx\", to: \"m{n}.tx\"),\n", n - 1));
    format!(
        "(plugins: {{{}}}, routes: [{}])",
        plugins.collect::<String>(),
        routes.collect::<String>()
    )
}

fn check_time(table: &str) -> f64 {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, table).unwrap();
    let (mut check, began) = (Command::new(rig::product("broker")), Instant::now());
    assert!(
        check
            .args(["check", "--routes"])
            .arg(file.path())
            .stdout(Stdio::null())
            .status()
            .unwrap()
            .success()
    );
    began.elapsed().as_secs_f64() * 1e3
}

/// Until the first `status` has been read.
fn start_time(table: &str) -> f64 {
    let began = Instant::now();
    let _broker = Broker::start(table);
    began.elapsed().as_secs_f64() * 1e3
}

fn jitter() {
    let pump = rig::part("pump", "libpump.so");
    let mut broker = Broker::start(&format!(
        r#"(plugins: {{"clock": (plugin: {pump:?}, config: (ticks: true))}})"#
    ));
    std::thread::sleep(Duration::from_secs(5));
    let status = broker.status();
    let counters = status["plugins"][0]["counters"].as_object().unwrap();
    let ticks = |(step, count): (&String, &Value)| {
        Some(vec![step.parse::<f64>().ok()?; count.as_u64()? as usize])
    };
    let lateness: Vec<f64> = counters.iter().filter_map(ticks).flatten().collect();
    for (what, part) in [("median", 0.5), ("99th percentile", 0.99)] {
        let late = Series(vec![rig::quantile(&lateness, part)]);
        report(
            &format!("lateness of a 1 kHz timer, {what}: under this many µs"),
            &late,
            Target::None,
        );
    }
    let due = status["uptime_ns"].as_f64().unwrap() / 1e6;
    report(
        "  percent of the ticks that came",
        &Series(vec![100.0 * lateness.len() as f64 / due]),
        Target::None,
    );
}
