//! Checks routes against the ports that they name.

use std::collections::HashSet;
use std::sync::LazyLock;

use robot_broker_abi as abi;
use robot_broker_host::{MessageType, Port, StopRole};
use robot_broker_messages::Typed;
use robot_broker_messages::broker::{Health, Status};
use robot_broker_messages::std_msgs::{Bool, Empty};
use robot_broker_text::{Problem, suggest};

use super::{PortName, Route, WILDCARD, Wiring};
use crate::OWN_INSTANCE;
use crate::router::{Policy, Queue};
use crate::table::Located;
use crate::types::Comparer;

/// The most routes that all of a table's `*` may stand for.
const MAX_WATCHED: usize = 500_000;

/// The broker's own ports.
pub(super) static OWN_PORTS: LazyLock<[Port; 5]> = LazyLock::new(|| {
    fn port<T: Typed>(name: &str, flags: u32, stop: Option<StopRole>) -> Port {
        let message_type = MessageType { name: T::NAME.into(), descriptor: T::DESCRIPTOR.into() };
        Port { name: name.into(), flags, message_type: Some(message_type), reply: None, stop }
    }
    let retained = abi::Port::OUTPUT | abi::Port::RETAINED;
    [
        port::<Health>("health", retained, None),
        port::<Status>("status", abi::Port::OUTPUT, None),
        port::<Empty>("stop", abi::Port::URGENT, Some(StopRole::StopInput)),
        port::<Empty>("release", 0, Some(StopRole::ReleaseInput)),
        port::<Bool>("stopped", retained, Some(StopRole::StoppedOutput)),
    ]
});

type Resolved<'a> = (&'a Located, PortName, &'a Port);

pub(super) fn check(wiring: &Wiring, problems: &mut Vec<Problem>) -> Vec<Route> {
    let names = wiring.table.instances.iter().map(|instance| instance.name.text.as_str());
    let undescribed: HashSet<&str> = names.filter(|name| wiring.get(name).is_none()).collect();
    let (mut comparer, mut seen, mut routes) = (Comparer::default(), HashSet::new(), Vec::new());
    let mut wildcards = Vec::new();
    for entry in &wiring.table.routes {
        let [from, to] = [(&entry.from, true), (&entry.to, false)].map(|(ends, output)| {
            let mut resolved: Vec<Resolved> = Vec::new();
            for end in ends.iter().filter(|end| !output || end.text != WILDCARD) {
                // An instance that could not be described has its own error, and unknown ports.
                if end.text.split_once('.').is_some_and(|(name, _)| undescribed.contains(name)) {
                    continue;
                }
                match resolve(wiring, &end.text, Some(output)) {
                    Ok((name, port)) => resolved.push((end, name, port)),
                    Err((why, help)) => problems.push(Problem::new(end.span.clone(), why, help)),
                }
            }
            resolved
        });
        if !check_directions(wiring, &from, &to, problems) {
            continue;
        }
        if entry.from.iter().any(|end| end.text == WILDCARD) {
            wildcards.extend(to.iter().map(|to| (routes.len(), to.clone(), entry.policy)));
        }
        for ((_, from, output), (place, to, input)) in
            from.iter().flat_map(|from| to.iter().map(move |to| (from, to)))
        {
            let route =
                Route { from: from.clone(), to: to.clone(), policy: entry.policy, wildcard: false };
            let mut problem =
                |why, help: &str| problems.push(Problem::new(place.span.clone(), why, help));
            if !seen.insert((from.clone(), to.clone())) {
                problem(format!("the route {route} is given twice"), "remove one");
            } else if let Err(why) = comparer.check(&output.message_type, &input.message_type) {
                let name = |port: &'_ Port| port.message_type.as_ref().map(|of| of.name.clone());
                let help = match name(output) == name(input) {
                    true => "build both plugins from the same .proto file",
                    false => "put a `transform` instance between them",
                };
                problem(format!("mismatched types on {route}: {why}"), help);
            }
            routes.push(route);
        }
    }
    let outputs = wiring.outputs().count();
    if let Some((_, (place, ..), _)) = wildcards.get(MAX_WATCHED / outputs) {
        let why = format!(
            "with {outputs} outputs, the routes from `*` stand for more than {MAX_WATCHED} routes"
        );
        problems.push(Problem::new(place.span.clone(), why, "name the outputs"));
        return routes;
    }
    // Last first, so that each goes where it was written.
    for (at, to, policy) in wildcards.into_iter().rev() {
        match expand(wiring, &to, policy, &mut seen) {
            Ok(expanded) => drop(routes.splice(at..at, expanded)),
            Err((why, help)) => problems.push(Problem::new(to.0.span.clone(), why, help)),
        }
    }
    routes
}

/// A route from every output of every other instance that has none to `to` yet.
fn expand(
    wiring: &Wiring,
    (_, to, input): &Resolved,
    policy: Policy,
    seen: &mut HashSet<(PortName, PortName)>,
) -> Result<Vec<Route>, (String, &'static str)> {
    let every = PortName { instance: WILDCARD.into(), port: String::new() };
    if let Some(only) = &input.message_type {
        return Err((
            format!("`*` has every type, and `{to}` takes only `{}`", only.name),
            "name the outputs",
        ));
    } else if let Queue::Backpressure(_) = policy.queue {
        return Err((format!("`{to}` could stop every output"), "choose a queue that drops"));
    } else if !seen.insert((every, to.clone())) {
        return Err((format!("the route * -> {to} is given twice"), "remove one"));
    }
    let others = wiring
        .outputs()
        .filter(|from| from.instance != to.instance && from.instance != OWN_INSTANCE);
    let new = others.filter(|from| !seen.contains(&(from.clone(), to.clone())));
    Ok(new.map(|from| Route { from, to: to.clone(), policy, wildcard: true }).collect())
}

fn check_directions(
    wiring: &Wiring,
    from: &[Resolved],
    to: &[Resolved],
    problems: &mut Vec<Problem>,
) -> bool {
    let inputs: Vec<_> = from.iter().filter(|(_, _, port)| !port.is_output()).collect();
    let outputs: Vec<_> = to.iter().filter(|(_, _, port)| port.is_output()).collect();
    if let ([(place, input, _), ..], [(_, output, _), ..]) = (&inputs[..], &outputs[..]) {
        let why = format!(
            "the route is the wrong way round: `{input}` is an input and `{output}` an output"
        );
        problems.push(Problem::new(place.span.clone(), why, "exchange `from` and `to`"));
        return false;
    }
    for (place, name, port) in inputs.iter().chain(&outputs) {
        let why = match port.is_output() {
            true => format!("`{name}` is an output, and a route goes to an input"),
            false => format!("`{name}` is an input, and a route comes from an output"),
        };
        let ports = wiring.ports(&name.instance).unwrap_or_default();
        problems.push(Problem::new(
            place.span.clone(),
            why,
            choices(ports, Some(!port.is_output()), ""),
        ));
    }
    inputs.is_empty() && outputs.is_empty()
}

/// The port that `text` names, or what is wrong and what to do. Only the advice heeds `output`.
pub(super) fn resolve<'a>(
    wiring: &'a Wiring,
    text: &str,
    output: Option<bool>,
) -> Result<(PortName, &'a Port), (String, String)> {
    let Some((instance, port)) = text.split_once('.') else {
        let help = match wiring.ports(text) {
            Some(ports) => format!("write `{text}.PORT`; {}", choices(ports, output, "")),
            None => "write it as `INSTANCE.PORT`".to_owned(),
        };
        return Err((format!("`{text}` names no port"), help));
    };
    let Some(ports) = wiring.ports(instance) else {
        let names = wiring.table.instances.iter().map(|instance| instance.name.text.as_str());
        let help = suggest(instance, names.chain([OWN_INSTANCE]));
        return Err((format!("unknown instance `{instance}`"), help));
    };
    match ports.iter().find(|found| found.name == port) {
        Some(found) => Ok((PortName { instance: instance.into(), port: port.into() }, found)),
        None => Err((format!("`{instance}` has no port `{port}`"), choices(ports, output, port))),
    }
}

fn choices(ports: &[Port], output: Option<bool>, wrong: &str) -> String {
    let fitting =
        ports.iter().filter(|port| output.is_none_or(|output| output == port.is_output()));
    suggest(wrong, fitting.map(|port| port.name.as_str()))
}
