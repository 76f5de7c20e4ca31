//! Stops and releases from every way in, at random, amid every kind of trouble, on the real program
//! and in every placement. The simulated firmware is the judge.
//! `SEED=n` repeats one run's choices, and `SEED=n..m` tries others.

mod judge;
mod operator;
mod table;
mod trouble;

use e2e::{Phone, Robot};
use fastrand::Rng;

use crate::judge::Judge;

/// How often each kind of trouble comes in one run.
const ROUNDS: usize = 3;

struct World {
    robot: Robot,
    judge: Judge,
    random: Rng,
    phone: Option<Phone>,
    mux: &'static str,
    /// Whether a stop was accepted, and no release since.
    latched: bool,
    /// Whether the phone has sent no zero since a stop.
    must_centre: bool,
}

impl World {
    fn new(seed: u64) -> Self {
        let (mut random, judge) = (Rng::with_seed(seed), Judge::new());
        let robot = Robot::start(&table::table(&mut random, &judge.firmware.bus(), "mux"));
        Self { robot, judge, random, phone: None, mux: "mux", latched: false, must_centre: false }
    }

    fn step(&mut self, trouble: fn(&mut Self)) {
        if self.latched && self.random.bool() {
            self.release();
            self.try_to_move();
        }
        if !self.latched {
            let way = self.random.u8(..4);
            self.get_moving(way);
        }
        trouble(self);
        let status = self.robot.status_when("all have recovered", |status| {
            status.plugins.iter().all(|plugin| plugin.state == "running")
        });
        assert_eq!(status.stop.latched, self.latched, "the latch is wrong");
        if self.latched {
            self.judge.await_standstill();
        }
        self.connect_phone();
        self.try_to_move();
        self.judge.check();
    }
}

#[test]
fn nothing_moves_while_latched_and_no_old_command_is_obeyed() {
    for seed in e2e::seeds("1") {
        let mut world = World::new(seed);
        let mut troubles = trouble::TROUBLES.repeat(ROUNDS);
        world.random.shuffle(&mut troubles);
        for (name, trouble) in troubles {
            // Shown if the test fails.
            println!("{name}");
            world.step(trouble);
        }
    }
}
