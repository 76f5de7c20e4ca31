//! The modules, how they are joined, and their faults. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use plugin_modrob::wire::STRUCTURE;
use robot_broker_plugin::Time;
use serde::{Deserialize, Serialize};

use crate::config::{Config, Module};
use crate::firmware::Reaction;
use crate::timeline::{Need, Request, Served, Timeline};
use crate::{Attach, Faults};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Radio {
    pub delay_ms: u32,
    loss: f64,
    #[serde(default)]
    reply_loss: f64,
    lose_next: u32,
    pub doubled: bool,
    pub truncate: u32,
}

type Modules = BTreeMap<u8, (Module, Radio)>;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Robot {
    modules: Modules,
    detached: BTreeSet<u8>,
    /// A linear congruential generator, so that a run loses the same requests each time.
    dice: u64,
    #[serde(default)]
    timeline: Timeline,
}

impl Robot {
    pub fn new(config: &Config) -> Self {
        let Config { delay_ms, loss, reply_loss, .. } = *config;
        let radio = Radio { delay_ms, loss, reply_loss, ..Radio::default() };
        Self {
            modules: config.modules.iter().map(|m| (m.id, (m.clone(), radio))).collect(),
            detached: config.modules.iter().filter(|m| m.detached).map(|m| m.id).collect(),
            dice: 1,
            timeline: Timeline::default(),
        }
    }

    pub fn ids(&self) -> Vec<u8> {
        self.modules.keys().copied().collect()
    }

    /// Sends a request to module `id`, which may lose it. Returns false if too many wait for it.
    pub fn hear(&mut self, id: u8, request: Request, now: Time) -> bool {
        let attached = self.modules.get_mut(&id).filter(|_| !self.detached.contains(&id));
        let Some((_, radio)) = attached else { return true };
        if radio.lose_next > 0 {
            radio.lose_next -= 1;
            return true;
        }
        let (loss, need) = (radio.loss, need(&self.modules, &self.detached, id, &request));
        self.happens(loss) || self.timeline.add(id, request, need, now)
    }

    /// The next request that a module is done with by `now`, and what came of it.
    pub fn poll(&mut self, now: Time) -> Option<(Served, Reaction, Radio)> {
        let Self { modules, detached, timeline, .. } = self;
        let served = timeline.poll(now, |id, request| need(modules, detached, id, request))?;
        let (module, radio) = modules.get_mut(&served.module)?;
        let heard = |other| !detached.contains(&other) && !served.unheard.contains(&other);
        let Request { bytes, broadcast, .. } = &served.request;
        let (reaction, radio) = (module.react(bytes, *broadcast, heard), *radio);
        let lost = matches!(reaction, Reaction::Reply(_)) && self.happens(radio.reply_loss);
        Some((served, if lost { Reaction::Ignore } else { reaction }, radio))
    }

    pub fn next_due(&self) -> Option<Time> {
        self.timeline.next_due()
    }

    pub fn detach(&mut self, module: u32) -> Result<(), String> {
        let id = self.id(module)?;
        self.detached.insert(id);
        self.timeline.clear(id);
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
        let Faults { module, delay_ms, loss, reply_loss, lose_next, doubled, truncate } = faults;
        for (field, share) in [("loss", loss), ("reply_loss", reply_loss)] {
            if !(0.0..=1.0).contains(&share) {
                return Err(format!("`{field}` must be from 0 to 1, not {share}"));
            }
        }
        let only = (module != 0).then(|| self.id(module)).transpose()?;
        for (id, (_, radio)) in &mut self.modules {
            if only.is_none_or(|only| only == *id) {
                *radio = Radio { delay_ms, loss, reply_loss, lose_next, doubled, truncate };
            }
        }
        Ok(())
    }

    fn happens(&mut self, share: f64) -> bool {
        self.dice = self.dice.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        ((self.dice >> 32) as f64) < share * 2_f64.powi(32)
    }

    fn id(&self, module: u32) -> Result<u8, String> {
        let id = u8::try_from(module).ok().filter(|id| self.modules.contains_key(id));
        id.ok_or_else(|| format!("the config has no module {module}; it has {:?}", self.ids()))
    }
}

/// A module waits only for neighbours that are attached and name it back. Any other port that the
/// config fills is reported as it is.
fn need(modules: &Modules, detached: &BTreeSet<u8>, id: u8, request: &Request) -> Need {
    let ports = |id| modules.get(&id).into_iter().flat_map(|(m, _)| &m.ports).map(|port| port.to);
    if request.bytes == STRUCTURE {
        let joined = |other: &u8| !detached.contains(other) && ports(*other).any(|to| to == id);
        return Need::Neighbours(ports(id).filter(joined).collect());
    }
    // The first byte of any other request than a read is no device's ID.
    let read = request.bytes.first().filter(|code| **code < 0x80).and_then(|id| id.checked_sub(1));
    let device = read.and_then(|index| modules.get(&id)?.0.devices.get(usize::from(index)));
    Need::Time(Duration::from_millis(device.map_or(0, |device| device.read_ms.into())))
}
