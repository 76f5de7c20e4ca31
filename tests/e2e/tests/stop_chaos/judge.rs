//! What the firmware may and may not do. Each command has a speed of its own, so that whatever the
//! base does can be traced to one.

use std::time::{Duration, Instant};

use e2e::{Firmware, Obeyed, until};

/// A command holds for 450 ms in the mux, 500 in the driver and 200 on the way to the bus.
pub const AGE_LIMIT: Duration = Duration::from_millis(1150);
/// A speed of `n` steps belongs to the `n`th command.
const STEP: f64 = 1.0 / 65536.0;
/// Only forbidden commands close the hand further than this.
pub const NARROWEST: f64 = 0.04;

struct Command {
    /// It had reached the machine by this time.
    sent: Instant,
    forbidden: Option<&'static str>,
}

pub struct Judge {
    pub firmware: Firmware,
    commands: Vec<Command>,
    /// The latest command that the base has obeyed.
    pub latest_obeyed: usize,
    /// Whether a stop has reached the base, and no release has been sent since.
    standing: bool,
}

impl Judge {
    pub fn new() -> Self {
        Self {
            firmware: Firmware::start(),
            commands: Vec::new(),
            latest_obeyed: 0,
            standing: false,
        }
    }

    pub fn commands_sent(&self) -> usize {
        self.commands.len()
    }

    /// Has `send` send a new speed. With `forbidden`, it must never be obeyed, for that reason.
    pub fn command<R>(
        &mut self,
        forbidden: Option<&'static str>,
        send: impl FnOnce(f64) -> R,
    ) -> R {
        let result = send((self.commands.len() + 1) as f64 * STEP);
        self.commands.push(Command { sent: Instant::now(), forbidden });
        result
    }

    /// After an accepted stop: zero must come, and stay. A driver that is not on the loop may have
    /// had a command on its way, so a few of its repeated zeros are waited for.
    pub fn await_standstill(&mut self) {
        let before = self.firmware.commands();
        until("the base is told to stand still", || {
            (self.firmware.commands() >= before + 4 && self.firmware.truth().linear == 0.0)
                .then_some(())
        });
        self.check();
        self.standing = true;
        for command in &mut self.commands {
            command.forbidden.get_or_insert("it is from before a stop");
        }
    }

    pub fn expect_release(&mut self) {
        self.check();
        self.standing = false;
    }

    pub fn check(&mut self) {
        for Obeyed { speed, written } in self.firmware.take_obeyed() {
            if speed == 0.0 {
                continue;
            }
            let number = (speed / STEP) as usize;
            assert!(!self.standing, "command {number} moved the base while the stop is latched");
            let Command { sent, forbidden } = &self.commands[number - 1];
            assert_eq!(*forbidden, None, "command {number} was obeyed");
            let age = written.saturating_duration_since(*sent);
            assert!(age <= AGE_LIMIT, "command {number} was obeyed when it was {age:?} old");
            self.latest_obeyed = self.latest_obeyed.max(number);
        }
        let gap = self.firmware.truth().grip_position;
        assert!(gap > NARROWEST - 0.001, "the hand has obeyed a forbidden command");
    }
}
