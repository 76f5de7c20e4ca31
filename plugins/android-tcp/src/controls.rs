//! Which of the phone's values command the robot. No I/O.
//!
//! The app sends where every control stands, whether or not anyone has touched it. That is right
//! for an analog, which springs back. A slider's place is a command only if someone means it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Config;
use crate::android::Command;
use crate::layout::Layout;

/// What crosses a swap, and serves as the checkpoint.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Memory {
    /// Each slider's latest command, from this phone or an earlier one.
    commanded: BTreeMap<String, f32>,
    /// For each value: where it stood when it was first seen, until it is moved.
    resting: Vec<Option<f32>>,
    /// Since the stop, the phone has not sent its analogs centred.
    awaits_centre: bool,
}

pub(crate) struct Controls {
    pub memory: Memory,
    move_first: bool,
    centre_first: bool,
    /// Reused, so that a command allocates nothing.
    command: Command,
}

impl Controls {
    pub fn new(config: &Config) -> Self {
        Self {
            memory: Memory::default(),
            move_first: config.move_first,
            centre_first: config.centre_first,
            command: Command::default(),
        }
    }

    /// For another phone, or other controls: no slider counts as moved.
    pub fn reset(&mut self) {
        self.memory.resting.clear();
        self.command.named.clear();
    }

    /// For the stop and for its release: what was done to the controls before does not count.
    pub fn on_latch(&mut self) {
        self.memory.resting.clear();
        self.memory.awaits_centre = true;
    }

    /// The command for the values that the phone has `sent`, and whether a slider's has changed.
    pub fn command(&mut self, layout: &Layout, sent: &[f32], latched: bool) -> (&Command, bool) {
        let Memory { commanded, resting, awaits_centre } = &mut self.memory;
        if latched || resting.len() != sent.len() {
            resting.clear();
            resting.extend(sent.iter().copied().map(Some));
        }
        *awaits_centre = latched || (*awaits_centre && is_off_centre(layout, sent));
        let Command { values, named } = &mut self.command;
        sent.clone_into(values);
        let mut changed = false;
        for (((name, analog), value), resting) in layout.values().zip(values).zip(resting) {
            if analog {
                *value = if self.centre_first && *awaits_centre { 0.0 } else { *value };
                set(named, name, *value);
                continue;
            }
            resting.take_if(|resting| resting != value);
            if self.move_first && resting.is_some() {
                // `values` has no way to leave it out, so there it stays where it was last sent.
                *value = commanded.get(name).copied().unwrap_or(*value);
                named.remove(name);
            } else {
                set(named, name, *value);
            }
            changed |= set(commanded, name, *value);
        }
        if changed {
            commanded.retain(|name, _| layout.values().any(|(own, _)| own == name));
        }
        (&self.command, changed)
    }

    /// The command that lets go of the analogs and names no slider. `None` if there are no analogs,
    /// or if `values` would need a place for a slider that has never had one.
    pub fn centred(&self, layout: &Layout, sent: &[f32]) -> Option<Command> {
        let mut command = Command::default();
        for (at, (name, analog)) in layout.values().enumerate() {
            if analog {
                command.named.insert(name.into(), 0.0);
            }
            let slider = || self.memory.commanded.get(name).or(sent.get(at)).copied();
            command.values.push(if analog { 0.0 } else { slider()? });
        }
        (!command.named.is_empty()).then_some(command)
    }
}

pub(crate) fn is_off_centre(layout: &Layout, sent: &[f32]) -> bool {
    layout.values().zip(sent).any(|((_, analog), value)| analog && *value != 0.0)
}

/// Allocates only for a new name. Returns whether that is a change.
fn set(values: &mut BTreeMap<String, f32>, name: &str, value: f32) -> bool {
    match values.get_mut(name) {
        Some(place) => std::mem::replace(place, value) != value,
        None => values.insert(name.into(), value).is_none(),
    }
}
