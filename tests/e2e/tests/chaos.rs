//! Traffic, swaps, reloads, panics and full queues at random, on the virtual clock.
//! `SEED=n` repeats one run, and `SEED=n..m` tries others.

use std::collections::HashMap;

use e2e::{Folder, Simulation, Tap, json};
use fastrand::Rng;

const STEPS: usize = 400;
const LABS: [&str; 4] = ["p", "q", "x", "y"];
/// Each producer to each consumer.
const ROUTES: [(&str, &str); 4] = [("p", "x"), ("p", "y"), ("q", "x"), ("q", "y")];
const QUEUES: [&str; 5] = [
    "Latest",
    "DropOldest(4)",
    "DropNewest(4)",
    "Backpressure(4)",
    "DropOldest(64), max_age_ms: 30",
];

struct World {
    robot: Simulation,
    random: Rng,
    /// The notes that each lab relays, and the mux's output.
    taps: [Tap; 4],
    wheels: Tap,
    /// How many notes have been sent, which numbers them.
    sent: u64,
    /// For each pair, how many notes the consumer has relayed, and the latest's number.
    relayed: HashMap<(String, &'static str), (u64, u64)>,
    produced: HashMap<&'static str, u64>,
    stopped: bool,
    moves: u64,
}

fn table(random: &mut Rng) -> String {
    let lab = |name| {
        let tick = random.u32(50..53);
        format!(
            r#""{name}": (plugin: "v1.so", restart: (limit: 999, max_backoff_ms: 100), config: (tick_ms: {tick})),"#
        )
    };
    let labs = LABS.map(lab).concat();
    let route = |(from, to)| {
        format!(
            r#"(from: "{from}.out", to: "{to}.in", queue: {}),"#,
            QUEUES[random.usize(..QUEUES.len())]
        )
    };
    let (routes, period) = (ROUTES.map(route).concat(), random.u32(20..22));
    format!(
        r#"(plugins: {{{labs} "mux": (plugin: "mux", config: (period_ms: {period}, sources: {{"a": (priority: 1)}}))}},
            routes: [{routes}])"#
    )
}

impl World {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let folder = Folder::with(&table(&mut random));
        ["v1", "v2", "fails-start", "rejects-state"]
            .iter()
            .for_each(|variant| _ = folder.lab(variant));
        let mut robot = Simulation::start_in(folder);
        let (taps, wheels) =
            (LABS.map(|name| robot.tap(&format!("{name}.out"))), robot.tap("mux.cmd_vel"));
        let (relayed, produced) = Default::default();
        Self { robot, random, taps, wheels, sent: 0, relayed, produced, stopped: false, moves: 0 }
    }

    fn order(&mut self, lab: &str, text: &str) {
        if self.robot.status().plugin(lab).unwrap().state == "running" {
            self.robot.publish(&format!("{lab}.order"), json!({"text": text}));
        }
    }

    fn step(&mut self) {
        let [producer, consumer, lab] =
            [0..2, 2..4, 0..4].map(|among| LABS[self.random.usize(among)]);
        match self.random.u8(..100) {
            0..30 if self.robot.status().plugin(producer).unwrap().state == "running" => {
                for _ in 0..self.random.u8(1..12) {
                    self.sent += 1;
                    self.robot.send(
                        &format!("{producer}.in"),
                        0,
                        &json!({"n": self.sent, "text": producer}),
                    );
                }
            }
            0..45 => self.robot.advance(self.random.u64(..150)),
            45..50 => self.order(consumer, "pause"),
            50..58 => self.order(consumer, "resume"),
            58..61 => self.order(lab, "panic"),
            61..63 => self.order(consumer, "panic in on_message"),
            63..65 => self.order(lab, "checkpoint"),
            65..82 => self.robot.publish("mux.a", json!({"linear": {"x": 1}})),
            82..85 => {
                self.robot.publish("mux.stop", json!({}));
                self.stopped = true;
            }
            85..88 => {
                self.robot.advance(1);
                self.check();
                self.robot.publish("mux.release", json!({}));
                self.stopped = false;
            }
            88..91 => _ = self.robot.swap(lab, ["v1.so", "v2.so"][self.random.usize(..2)]).unwrap(),
            91 => assert!(self.robot.swap(lab, "fails-start.so").is_err()),
            92 if self.robot.status().plugin(lab).unwrap().state == "running" => {
                assert!(self.robot.swap(lab, "rejects-state.so").is_err());
            }
            92..95 => _ = self.robot.swap("mux", e2e::library("mux")).unwrap(),
            95..98 => _ = self.robot.restart(["mux", lab][self.random.usize(..2)]).unwrap(),
            _ => {
                self.robot.folder.write("robot.ron", table(&mut self.random));
                self.robot.reload().unwrap();
            }
        }
        self.robot.settle();
    }

    /// `status` has checked that published = delivered + dropped + queued. Here those counts are
    /// held to what the instances were seen to do.
    fn check(&mut self) {
        for (lab, tap) in LABS.into_iter().zip(&self.taps) {
            for note in self.robot.take(tap) {
                *self.produced.entry(lab).or_default() += 1;
                let key = (note["text"].as_str().unwrap().to_owned(), lab);
                let ((count, last), n) =
                    (self.relayed.entry(key).or_default(), note["n"].as_u64().unwrap());
                assert!(n > *last, "{lab} got {note} after {last}");
                (*count, *last) = (*count + 1, n);
            }
        }
        let status = self.robot.status();
        for (from, to) in ROUTES {
            let counts = status.route(&format!("{from}.out"), &format!("{to}.in")).unwrap();
            let relayed = self.relayed.get(&(from.to_owned(), to)).map_or(0, |(count, _)| *count);
            let produced = self.produced.get(from).copied().unwrap_or(0);
            assert_eq!((counts.published, counts.delivered), (produced, relayed), "{from} to {to}");
        }
        for command in self.robot.take(&self.wheels) {
            let moves = command["linear"]["x"] != 0.0;
            assert!(!(moves && self.stopped), "it moves though the stop is latched: {command}");
            self.moves += u64::from(moves);
        }
    }
}

#[test]
fn counts_add_up_order_is_kept_and_a_stop_holds() {
    for seed in e2e::seeds("1..3") {
        let mut world = World::new(seed);
        for _ in 0..STEPS {
            world.step();
            world.check();
        }
        let routes = world.robot.status().routes;
        assert!(
            world.moves > 0 && routes.iter().any(|route| route.counts.dropped > 0),
            "nothing was tried"
        );
    }
}
