//! What is known of each module, and whether a request fits it. No I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::wire::{self, Device, Structure};

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Known {
    pub structure: Structure,
    /// Discoveries that it has not answered since it was last heard from.
    pub missed: u32,
    /// Whether its latest read went unanswered.
    #[serde(default)]
    pub timed_out: bool,
    /// About the longest that it has lately taken to answer a read.
    #[serde(default)]
    slowest: Duration,
    pub devices: Option<Vec<Device>>,
    /// A list that differs from `devices` and has come once. A list cut between two devices looks
    /// whole, so none is believed until it has come twice.
    unconfirmed: Option<Vec<Device>>,
    /// Requests for its devices in a row that got no answer.
    silences: u32,
}

impl Known {
    pub fn is_silent(&self) -> bool {
        self.missed > 0 || self.timed_out
    }

    pub fn hear_reading(&mut self, took: Duration) {
        self.slowest = took.max(self.slowest * 15 / 16);
    }

    /// The time within which it answers, unless a datagram is lost.
    pub fn usual_delay(&self) -> Duration {
        2 * self.slowest + Duration::from_millis(5)
    }

    /// Takes a list of devices. Returns whether it has to be asked for again.
    pub fn hear_devices(&mut self, list: Vec<Device>) -> bool {
        self.silences = 0;
        let earlier = self.unconfirmed.take();
        if self.devices.as_ref() == Some(&list) || earlier.as_ref() == Some(&list) {
            self.devices = Some(list);
            return false;
        }
        self.unconfirmed = Some(list);
        // One whose every answer differs is not asked again until the next discovery.
        earlier.is_none()
    }

    /// Notes that it did not list its devices, which is how a module without any behaves.
    pub fn hear_no_devices(&mut self, misses: u32) {
        if self.missed > 0 {
            return;
        }
        self.silences = self.silences.saturating_add(1);
        if (self.devices.is_none() && self.unconfirmed.is_none()) || self.silences > misses {
            (self.devices, self.unconfirmed) = (Some(Vec::new()), None);
        }
    }
}

/// Why a request is not sent.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("module {0} has not been discovered")]
    Module(u32),
    #[error("the devices of module {0} are still being discovered")]
    Undiscovered(u32),
    #[error("module {module} has no device {device}; it has {count}, numbered from 1")]
    Device { module: u32, device: u32, count: usize },
    #[error("device {1} of module {0} has a data size of 0, and reading it crashes the firmware")]
    Unreadable(u32, u32),
    #[error("device {1} of module {0} has a command size of 0, so it takes no writes")]
    Unwritable(u32, u32),
    #[error("device {device} of module {module} takes a command of {size} bytes, not {given}")]
    Length { module: u32, device: u32, size: u8, given: usize },
    #[error("the command does not fit the firmware's {} byte packet", wire::MAX_PACKET)]
    Oversize,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Roster {
    pub modules: BTreeMap<u8, Known>,
}

impl Roster {
    pub fn hear_structure(&mut self, id: u8, structure: Structure) {
        let known = self.modules.entry(id).or_default();
        known.structure = structure;
        self.hear_from(id);
    }

    /// Any reply, a late one too, shows that a module has not left and is not stalled.
    pub fn hear_from(&mut self, id: u8) {
        if let Some(known) = self.modules.get_mut(&id) {
            (known.missed, known.timed_out) = (0, false);
        }
    }

    pub fn has_missed(&self, module: u32) -> bool {
        self.get(module).is_some_and(|known| known.missed > 0)
    }

    /// Whether a module that may be stalled is not among those that a discovery has `heard`. One
    /// whose neighbours have all replied without naming it has been pulled off, and waits for none.
    pub fn may_hide_a_stall(&self, heard: impl Fn(u8) -> bool) -> bool {
        self.modules.iter().any(|(id, known)| {
            let mut neighbours =
                known.structure.neighbours.iter().filter(|id| **id != 0).peekable();
            let unknown = !heard(*id) && neighbours.peek().is_none();
            unknown || neighbours.any(|neighbour| !heard(*neighbour))
        })
    }

    /// Ends a discovery. Returns the modules that have now left.
    pub fn close_round(&mut self, heard: impl Fn(u8) -> bool, misses: u32) -> Vec<u8> {
        let gone = |id: &u8, known: &mut Known| {
            known.missed += u32::from(!heard(*id));
            known.missed >= misses
        };
        self.modules.extract_if(.., gone).map(|(id, _)| id).collect()
    }

    /// The size of the answer to a read that may be sent.
    pub fn check_read(&self, module: u32, device: u32) -> Result<u8, Refusal> {
        match self.device(module, device)?.data_size {
            0 => Err(Refusal::Unreadable(module, device)),
            size => Ok(size),
        }
    }

    pub fn check_write(&self, module: u32, device: u32, given: usize) -> Result<(), Refusal> {
        match self.device(module, device)?.command_size {
            0 => Err(Refusal::Unwritable(module, device)),
            size if usize::from(size) != given => {
                Err(Refusal::Length { module, device, size, given })
            }
            _ if given >= wire::MAX_PACKET => Err(Refusal::Oversize),
            _ => Ok(()),
        }
    }

    fn get(&self, module: u32) -> Option<&Known> {
        self.modules.get(&u8::try_from(module).ok()?)
    }

    fn device(&self, module: u32, device: u32) -> Result<&Device, Refusal> {
        let known = self.get(module).ok_or(Refusal::Module(module))?;
        let devices = known.devices.as_ref().ok_or(Refusal::Undiscovered(module))?;
        let index = (device as usize).wrapping_sub(1);
        let found = devices.get(index);
        if known.unconfirmed.as_ref().is_some_and(|newer| newer.get(index) != found) {
            return Err(Refusal::Undiscovered(module));
        }
        found.ok_or(Refusal::Device { module, device, count: devices.len() })
    }
}
