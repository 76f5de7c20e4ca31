//! Which recorded outputs `broker replay --all` may play.

use std::collections::{BTreeMap, BTreeSet};

use crate::OWN_INSTANCE;
use crate::control::PortInfo;

fn instance(port: &str) -> &str {
    port.split('.').next().unwrap_or(port)
}

/// The instances that messages to `inputs` can affect.
fn reach<'a>(inputs: impl Iterator<Item = &'a String>, live: &'a [PortInfo]) -> BTreeSet<&'a str> {
    let (mut reached, mut next) = (BTreeSet::new(), inputs.collect::<Vec<_>>());
    while let Some(name) = next.pop().map(|input| instance(input)) {
        if reached.insert(name) {
            next.extend(
                live.iter().filter(|port| instance(&port.port) == name).flat_map(|port| &port.to),
            );
        }
    }
    reached
}

/// The outputs to play, and the reason for each other one.
///
/// None is played that another played one would cause again. Nor is one that would enter behind
/// a stop, which is what an urgent input is: a recorded command must not pass a latched `mux`.
pub(crate) fn choose<'a>(
    recorded: &BTreeSet<&'a str>,
    live: &[PortInfo],
) -> (BTreeSet<&'a str>, BTreeMap<&'a str, String>) {
    let stops = live.iter().filter(|port| port.urgent);
    let guarded: Vec<_> =
        stops.map(|stop| (&stop.port, reach([&stop.port].into_iter(), live))).collect();
    let (mut skipped, mut candidates) = (BTreeMap::new(), Vec::new());
    for &name in recorded {
        let found = live.iter().find(|port| port.output && port.port == name);
        let Some(port) = found.filter(|_| instance(name) != OWN_INSTANCE) else {
            skipped.insert(name, "it is no running plugin's output".to_owned());
            continue;
        };
        match guarded
            .iter()
            .find(|(_, behind)| behind.contains(instance(name)) && !port.to.is_empty())
        {
            Some((stop, _)) => {
                _ = skipped.insert(name, format!("it is at or behind the stop {stop}"))
            }
            None => candidates.push((name, reach(port.to.iter(), live))),
        }
    }
    // What is upstream reaches more, and so is decided first.
    candidates.sort_by_key(|(name, reached)| {
        std::cmp::Reverse(reached.len() + usize::from(!reached.contains(instance(name))))
    });
    let mut played: Vec<(&str, BTreeSet<&str>)> = Vec::new();
    for (name, reached) in candidates {
        let cause = played.iter().find(|(_, affected)| affected.contains(instance(name)));
        let effect = played.iter().find(|(other, _)| reached.contains(instance(other)));
        match (cause, effect) {
            (Some((other, _)), _) => {
                _ = skipped.insert(name, format!("it is downstream of {other}"))
            }
            (_, Some((other, _))) => {
                _ = skipped.insert(name, format!("it would cause {other} again"))
            }
            _ => played.push((name, reached)),
        }
    }
    (played.into_iter().map(|(name, _)| name).collect(), skipped)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn played(recorded: &[&'static str]) -> Vec<&'static str> {
        let routes = [
            ("phone.command", "mux.phone"),
            ("mux.cmd_vel", "base.cmd_vel"),
            ("base.can_tx", "sim.in"),
            ("sim.out", "base.can_rx"),
            ("base.odom", ""),
            ("lidar.scan", "map.scan"),
            ("map.pose", "plan.pose"),
            ("plan.hint", "map.hint"),
        ];
        let output = |(port, to): (&str, &str)| PortInfo {
            port: port.into(),
            output: true,
            to: to.split_terminator(' ').map(str::to_owned).collect(),
            ..PortInfo::default()
        };
        let stop = PortInfo { port: "mux.stop".into(), urgent: true, ..PortInfo::default() };
        let live: Vec<PortInfo> = routes.into_iter().map(output).chain([stop]).collect();
        let (played, skipped) = choose(&recorded.iter().copied().collect(), &live);
        assert_eq!(played.len() + skipped.len(), recorded.len());
        played.into_iter().collect()
    }

    #[test]
    fn nothing_arrives_twice() {
        assert_eq!(
            played(&["base.odom", "phone.command", "map.pose", "lidar.scan", "gone.out"]),
            ["lidar.scan", "phone.command"]
        );
        assert_eq!(played(&["map.pose", "plan.hint"]), ["map.pose"]);
    }

    #[test]
    fn nothing_enters_behind_a_stop_even_without_what_is_before_it() {
        assert_eq!(played(&["mux.cmd_vel", "base.can_tx", "sim.out", "base.odom"]), ["base.odom"]);
    }
}
