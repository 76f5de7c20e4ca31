use robot_broker_can::Frame;
use serde::{Deserialize, Serialize};

use crate::Faults;

/// The switches in force, and the dice that they roll.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Switches {
    pub silent: bool,
    pub object_width: f32,
    pub seed: u64,
    loss: f64,
    corruption: f64,
    doubling: f64,
}

impl Switches {
    pub fn set(&mut self, faults: &Faults) -> Result<(), &'static str> {
        let Faults { loss, corruption, doubling, silent, object_width, .. } = *faults;
        if ![loss, corruption, doubling, object_width].iter().all(|n| (0.0..=1.0).contains(n)) {
            return Err("chances and `object_width` run from 0 to 1");
        }
        let (object_width, seed) = (object_width as f32, self.seed);
        *self = Self { silent, object_width, seed, loss, corruption, doubling };
        Ok(())
    }

    pub fn loses(&mut self) -> bool {
        self.roll() < self.loss
    }

    /// Perhaps damages `frame`, and returns how many times it reaches the bus.
    pub fn tamper(&mut self, frame: &mut Frame) -> usize {
        if self.roll() < self.corruption {
            let bit = (self.roll() * (frame.data().len() * 8) as f64) as usize;
            frame.data_mut()[bit / 8] ^= 1 << (bit % 8);
        }
        if self.loses() { 0 } else { 1 + usize::from(self.roll() < self.doubling) }
    }

    fn roll(&mut self) -> f64 {
        let mut dice = fastrand::Rng::with_seed(self.seed);
        let number = dice.f64();
        self.seed = dice.get_seed();
        number
    }
}
