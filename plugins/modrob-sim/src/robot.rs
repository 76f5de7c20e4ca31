//! The modules, how they are joined, and their faults. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::config::{Config, Module};
use crate::firmware::Reaction;
use crate::{Attach, Faults};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Radio {
    pub delay_ms: u32,
    loss: f64,
    lose_next: u32,
    pub doubled: bool,
    pub truncate: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Robot {
    modules: BTreeMap<u8, (Module, Radio)>,
    detached: BTreeSet<u8>,
    /// A linear congruential generator, so that a run loses the same requests each time.
    dice: u64,
}

impl Robot {
    pub fn new(config: &Config) -> Self {
        let radio = Radio { delay_ms: config.delay_ms, loss: config.loss, ..Radio::default() };
        Self {
            modules: config.modules.iter().map(|m| (m.id, (m.clone(), radio))).collect(),
            detached: config.modules.iter().filter(|m| m.detached).map(|m| m.id).collect(),
            dice: 1,
        }
    }

    pub fn ids(&self) -> Vec<u8> {
        self.modules.keys().copied().collect()
    }

    /// What module `id` does, or `None` if the request does not reach it.
    pub fn hear(&mut self, id: u8, request: &[u8], broadcast: bool) -> Option<(Reaction, Radio)> {
        let (module, radio) = self.modules.get_mut(&id).filter(|_| !self.detached.contains(&id))?;
        if radio.lose_next > 0 {
            radio.lose_next -= 1;
            return None;
        }
        self.dice = self.dice.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        let lost = ((self.dice >> 32) as f64) < radio.loss * 2_f64.powi(32);
        let present = |other| !self.detached.contains(&other);
        (!lost).then(|| (module.react(request, broadcast, present), *radio))
    }

    pub fn detach(&mut self, module: u32) -> Result<(), String> {
        self.detached.insert(self.id(module)?);
        Ok(())
    }

    pub fn attach(&mut self, attach: &Attach) -> Result<(), String> {
        let id = self.id(attach.module)?;
        let mut modules = self.modules.clone();
        for (other, (module, _)) in modules.iter_mut().filter(|_| !attach.joints.is_empty()) {
            let old = module.ports.iter_mut().filter(|port| *other == id || port.to == id);
            old.for_each(|port| port.to = 0);
        }
        for joint in &attach.joints {
            let other = self.id(joint.neighbour)?;
            for (from, port, to) in [(id, joint.port, other), (other, joint.neighbour_port, id)] {
                let found =
                    modules.get_mut(&from).and_then(|(m, _)| m.ports.get_mut(port as usize));
                let found = found.ok_or_else(|| format!("module {from} has no port {port}"))?;
                if found.to != 0 && !self.detached.contains(&found.to) {
                    return Err(format!("port {port} of module {from} holds module {}", found.to));
                }
                found.to = to;
            }
        }
        self.modules = modules;
        self.detached.remove(&id);
        Ok(())
    }

    pub fn set_faults(&mut self, faults: Faults) -> Result<(), String> {
        let Faults { module, delay_ms, loss, lose_next, doubled, truncate } = faults;
        if !(0.0..=1.0).contains(&loss) {
            return Err(format!("`loss` must be from 0 to 1, not {loss}"));
        }
        let only = (module != 0).then(|| self.id(module)).transpose()?;
        for (id, (_, radio)) in &mut self.modules {
            if only.is_none_or(|only| only == *id) {
                *radio = Radio { delay_ms, loss, lose_next, doubled, truncate };
            }
        }
        Ok(())
    }

    fn id(&self, module: u32) -> Result<u8, String> {
        let id = u8::try_from(module).ok().filter(|id| self.modules.contains_key(id));
        id.ok_or_else(|| format!("the config has no module {module}; it has {:?}", self.ids()))
    }
}
