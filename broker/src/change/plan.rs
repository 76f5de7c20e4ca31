//! The difference between two wirings. An operation makes a plan off the loop, and gives it to
//! `prepare`.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use robot_broker_host::Port;

use crate::error::refused;
use crate::loader::short;
use crate::types::Comparer;
use crate::wiring::{PortName, Route, WiredInstance, Wiring};
use crate::{Result, Text};

pub(crate) struct Plan {
    pub base: Arc<Wiring>,
    /// Its unchanged instances are those of `base`.
    pub next: Wiring,
    /// The instances to add or replace, by their index in `next`.
    pub steps: Vec<usize>,
    /// Ports of replaced instances that are gone or no longer fit their messages, and why.
    pub broken_ports: HashMap<PortName, String>,
    pub disconnect: Vec<Route>,
    pub connect: Vec<Route>,
}

impl Plan {
    /// The `forced` instance is replaced even if nothing about it differs.
    pub fn new(base: Arc<Wiring>, mut next: Wiring, forced: Option<&str>) -> Self {
        next.keep_stop_bindings_of(&base);
        let mut steps = Vec::new();
        for (index, entry) in next.instances.iter_mut().enumerate() {
            let same = |old: &&WiredInstance| {
                Arc::ptr_eq(&old.spec, &entry.spec) || old.spec.differences(&entry.spec).is_empty()
            };
            match base.get(entry.name()).filter(same).filter(|_| forced != Some(entry.name())) {
                Some(old) => {
                    (entry.spec, entry.listeners) = (old.spec.clone(), old.listeners.clone())
                }
                None => steps.push(index),
            }
        }
        let (mut comparer, mut broken_ports) = (Comparer::default(), HashMap::new());
        for new in steps.iter().map(|index| &next.instances[*index]) {
            for old in base.ports(new.name()).unwrap_or_default() {
                let successor = new.spec.description.port(&old.name).map(|(_, port)| port);
                if let Err(why) = carries_over(old, successor, &mut comparer) {
                    broken_ports.insert(
                        PortName { instance: new.name().into(), port: old.name.clone() },
                        why,
                    );
                }
            }
        }
        let (before, after) = (by_ends(&base), by_ends(&next));
        let gone =
            base.routes.iter().filter(|route| !after.contains_key(&(&route.from, &route.to)));
        let new = next.routes.iter().filter(|route| {
            before.get(&(&route.from, &route.to)) != Some(route)
                || broken_ports.contains_key(&route.from)
                || broken_ports.contains_key(&route.to)
        });
        let (disconnect, connect) = (gone.cloned().collect(), new.cloned().collect());
        Self { base, next, steps, broken_ports, disconnect, connect }
    }

    /// For a swap, which must lose no message.
    pub fn check_routed_ports_carry_over(&self) -> Result {
        let mut routed = self.base.routes.iter().flat_map(|route| {
            [&route.to, &route.from].into_iter().take(if route.wildcard { 1 } else { 2 })
        });
        match routed.find_map(|port| self.broken_ports.get_key_value(port)) {
            Some((port, why)) => {
                Err(refused!("the old and the new build disagree on `{port}`: {}", Text(why)))
            }
            None => Ok(()),
        }
    }

    /// The instances that leave.
    pub fn removed(&self) -> impl Iterator<Item = &WiredInstance> {
        self.base.instances.iter().filter(|old| self.next.get(old.name()).is_none())
    }

    /// A line for each difference.
    pub fn describe(&self) -> Vec<String> {
        let mut lines: Vec<String> =
            self.removed().map(|old| format!("remove `{}`", old.name())).collect();
        let replaced: HashSet<&usize> = self.steps.iter().collect();
        for (index, new) in self.next.instances.iter().enumerate() {
            let name = new.name();
            match self.base.get(name) {
                None => lines.push(format!("add `{name}`: {}", build(new))),
                Some(old) if replaced.contains(&index) => lines.extend(replacement(old, new)),
                Some(old) if old.supervision != new.supervision => {
                    lines.push(format!("change how `{name}` is supervised"));
                }
                Some(_) => {}
            }
        }
        lines.extend(self.next.stop.differences_from(&self.base.stop));
        let before = by_ends(&self.base);
        let mut add = |line: String| {
            if lines.last() != Some(&line) {
                lines.push(line);
            }
        };
        // What a `*` stands for follows the ports, which is no news.
        let watched = |wiring: &'_ Wiring| -> HashSet<PortName> {
            wiring
                .routes
                .iter()
                .filter(|route| route.wildcard)
                .map(|route| route.to.clone())
                .collect()
        };
        let (was_watched, is_watched) = (watched(&self.base), watched(&self.next));
        for route in self
            .disconnect
            .iter()
            .filter(|route| !route.wildcard || !is_watched.contains(&route.to))
        {
            add(format!("remove the route {route}"));
        }
        for route in &self.connect {
            match before.get(&(&route.from, &route.to)) {
                Some(old) if old.policy != route.policy => {
                    add(format!("change the queue of {route}"))
                }
                _ if route.wildcard && was_watched.contains(&route.to) => {}
                Some(old) if old.wildcard == route.wildcard => {
                    add(format!("empty the route {route}, whose type changes"))
                }
                _ => add(format!("add the route {route}")),
            }
        }
        lines
    }
}

fn by_ends(wiring: &Wiring) -> HashMap<(&PortName, &PortName), &Route> {
    wiring.routes.iter().map(|route| ((&route.from, &route.to), route)).collect()
}

/// Checks that the messages which wait at `old` mean the same at its successor.
fn carries_over<'a>(
    old: &'a Port,
    new: Option<&'a Port>,
    comparer: &mut Comparer<'a>,
) -> Result<(), String> {
    match new {
        Some(new) if new.is_output() != old.is_output() => Err("its direction changes".to_owned()),
        Some(new) => comparer.check(&old.message_type, &new.message_type),
        None => Err("the new one lacks it".to_owned()),
    }
}

fn build(entry: &WiredInstance) -> String {
    let (about, build) = (&entry.spec.about, &entry.spec.build);
    let plugin = format!("{} {}", about.name, about.version);
    format!("{}, build {}", Text(plugin.trim_end()), short(&build.hash))
}

fn replacement(old: &WiredInstance, new: &WiredInstance) -> Vec<String> {
    let (name, mut aspects) = (new.name(), old.spec.differences(&new.spec));
    let mut lines = Vec::new();
    if aspects.is_empty() || aspects.contains(&"build") {
        let path = Text(new.spec.build.shown_path());
        lines.push(format!("swap `{name}`: {} -> {} from {path}", build(old), build(new)));
    }
    aspects.retain(|aspect| *aspect != "build");
    if !aspects.is_empty() {
        lines.push(format!("change the {} of `{name}`", aspects.join(" and ")));
    }
    for (verb, one, other) in [("adds", new, old), ("drops", old, new)] {
        let ports = one.spec.description.ports.iter();
        let only = ports.filter(|port| other.spec.description.port(&port.name).is_none());
        lines.extend(only.map(|port| format!("  it {verb} the port `{}`", port.name)));
    }
    lines
}
