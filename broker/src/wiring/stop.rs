//! Works out what the stop binds in a wiring, from the plugins' ports and the table's `stop`.
//! `Wiring::check` calls it, and `stop` applies the result.

use std::collections::{HashMap, HashSet};

use robot_broker_host::{MessageType, Port, StopRole};
use robot_broker_reflect::{describe, from_json, to_json};
use robot_broker_text::Problem;

use super::{PortName, WiredInstance, Wiring, routes};
use crate::table::{AtStop, WrittenStop};
use crate::{OWN_INSTANCE, Text};

/// The ports that have a part in the stop, and the instances that it must get through.
#[derive(Clone, Default)]
pub struct StopWiring {
    /// In the table's order of instances.
    pub ports: Vec<Binding>,
    /// The instances with motion inputs, and then those that their outputs lead to, nearest first.
    pub(crate) path: Vec<String>,
    /// The outputs that are routed to a stop input.
    pub(crate) feeders: Vec<PortName>,
    /// The outputs whose messages could release the stop, directly or through one instance.
    releasers: HashSet<PortName>,
}

/// A port that has a part in the stop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Binding {
    /// The port.
    pub port: PortName,
    /// Its part.
    pub role: StopRole,
    /// Who says so.
    pub origin: Origin,
}

/// Who has bound a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// Its plugin.
    Plugin,
    /// The table's `stop`.
    Table,
    /// The build that ran before a swap to one that knows nothing of the stop.
    EarlierBuild,
}

impl StopWiring {
    /// The part that `port` has, if any.
    pub fn role(&self, port: &PortName) -> Option<&StopRole> {
        self.ports.iter().find(|binding| binding.port == *port).map(|binding| &binding.role)
    }

    /// The motion inputs.
    pub fn motion(&self) -> impl Iterator<Item = &Binding> {
        self.ports.iter().filter(|binding| matches!(binding.role, StopRole::Motion(_)))
    }

    /// Whether a recorded message of `output` could get around the stop: by entering behind a motion
    /// input, or by releasing.
    pub(crate) fn could_be_bypassed_by(&self, output: &PortName) -> bool {
        self.path.contains(&output.instance) || self.releasers.contains(output)
    }

    /// A line for each motion input that is bound otherwise than in `old`.
    pub(crate) fn differences_from(&self, old: &Self) -> Vec<String> {
        let bound = self.motion().filter(|new| old.role(&new.port) != Some(&new.role));
        let freed = old.motion().filter(|old| self.role(&old.port).is_none());
        let bound = bound.map(|binding| format!("bind `{}` to the stop", binding.port));
        bound
            .chain(freed.map(|binding| format!("the stop no longer binds `{}`", binding.port)))
            .collect()
    }
}

impl Binding {
    /// What a motion input of the type `of` gets at the stop, as a table would say it.
    pub fn shown_message(&self, of: Option<&MessageType>) -> String {
        let StopRole::Motion(Some(payload)) = &self.role else { return "Hold".to_owned() };
        let message = of.and_then(|of| describe(&of.name, &of.descriptor).ok());
        match message.and_then(|message| to_json(&message, payload).ok()) {
            _ if payload.is_empty() => "Zero".to_owned(),
            Some(json) => json.to_string(),
            None => format!("{} bytes", payload.len()),
        }
    }
}

impl Wiring {
    /// Keeps a motion input bound when its instance gets a build that declares none, as one from
    /// before `stop/1` does.
    pub(crate) fn keep_stop_bindings_of(&mut self, base: &Self) {
        let mut ports = Vec::new();
        for old in base.stop.motion().filter(|old| old.origin != Origin::Table) {
            let name = &old.port.instance;
            let Some((before, after)) = base.get(name).zip(self.get(name)) else { continue };
            let type_of = |wired: &WiredInstance| {
                let (_, port) = wired.spec.description.port(&old.port.port)?;
                Some((port.is_output(), port.message_type.as_ref().map(|of| of.name.clone())))
            };
            let rebuilt = before.spec.build.hash != after.spec.build.hash;
            if (rebuilt || old.origin == Origin::EarlierBuild)
                && before.spec.about.name == after.spec.about.name
                && after.spec.description.ports.iter().all(|port| port.stop.is_none())
                && type_of(before) == type_of(after)
                && self.stop.role(&old.port).is_none()
            {
                ports.push(Binding { origin: Origin::EarlierBuild, ..old.clone() });
            }
        }
        self.bind_too(ports.into_iter());
    }

    pub(crate) fn bind_too(&mut self, more: impl Iterator<Item = Binding>) {
        let ports: Vec<Binding> = self.stop.ports.iter().cloned().chain(more).collect();
        if ports.len() > self.stop.ports.len() {
            self.stop = trace(self, ports);
        }
    }
}

pub(super) fn check(wiring: &Wiring, problems: &mut Vec<Problem>) -> StopWiring {
    let mut written = HashMap::new();
    for entry in &wiring.table.stop {
        match bind(wiring, entry) {
            Ok(Some((port, _))) if written.contains_key(&port) => {
                let why = format!("`{port}` is listed twice under `stop`");
                problems.push(Problem::new(entry.port.span.clone(), why, "remove one"));
            }
            Ok(binding) => written.extend(binding),
            Err(problem) => problems.push(problem),
        }
    }
    let mut ports = Vec::new();
    for instance in wiring.instances.iter().map(WiredInstance::name).chain([OWN_INSTANCE]) {
        for declared in wiring.ports(instance).unwrap_or_default() {
            if written.is_empty() && declared.stop.is_none() {
                continue;
            }
            let port = PortName { instance: instance.into(), port: declared.name.clone() };
            let by_table = written.remove(&port).map(|role| (role, Origin::Table));
            let found = by_table.or_else(|| Some((declared.stop.clone()?, Origin::Plugin)));
            ports.extend(found.map(|(role, origin)| Binding { port, role, origin }));
        }
    }
    trace(wiring, ports)
}

/// `None` for a port of an instance that could not be described, which has its own error.
fn bind(wiring: &Wiring, entry: &WrittenStop) -> Result<Option<(PortName, StopRole)>, Problem> {
    let instance = entry.port.text.split_once('.').map(|(instance, _)| instance);
    let mut written = wiring.table.instances.iter().map(|written| written.name.text.as_str());
    if instance
        .is_some_and(|name| wiring.ports(name).is_none() && written.any(|other| other == name))
    {
        return Ok(None);
    }
    let at_port = |(why, help): (String, String)| Problem::new(entry.port.span.clone(), why, help);
    let (name, port) = routes::resolve(wiring, &entry.port.text, Some(false)).map_err(at_port)?;
    if port.is_output() || matches!(port.stop, Some(StopRole::StopInput | StopRole::ReleaseInput)) {
        let what = if port.is_output() { "an output" } else { "an input of the stop itself" };
        let help = "name the input that makes something move".to_owned();
        return Err(at_port((format!("`{name}` is {what}"), help)));
    }
    let payload = encode(&name, port, &entry.message)
        .map_err(|(why, help)| Problem::new(entry.span.clone(), why, help))?;
    Ok(Some((name, StopRole::Motion(payload))))
}

fn encode(
    name: &PortName,
    port: &Port,
    message: &AtStop,
) -> Result<Option<Vec<u8>>, (String, &'static str)> {
    match (message, &port.message_type) {
        (AtStop::Hold, _) => Ok(None),
        (_, None) => Err((
            format!("`{name}` takes any type, so no message can be made for it"),
            "write `Hold`",
        )),
        (AtStop::Zero, _) => Ok(Some(Vec::new())),
        (AtStop::Json(text), Some(of)) => {
            let json = serde_json::from_str(text).map_err(|error| {
                (
                    format!("this is not JSON: {}", Text(error)),
                    r##"write it as `Json(r#"{"data": false}"#)`"##,
                )
            })?;
            let payload =
                describe(&of.name, &of.descriptor).and_then(|message| from_json(&message, &json));
            payload.map(Some).map_err(|error| {
                (
                    format!("this is no `{}`: {}", of.name, Text(error)),
                    "`broker inspect` shows a plugin's messages",
                )
            })
        }
    }
}

/// Follows the routes from the bound ports.
fn trace(wiring: &Wiring, ports: Vec<Binding>) -> StopWiring {
    let named = || wiring.routes.iter().filter(|route| !route.wildcard);
    let with_role = |role: StopRole| -> HashSet<&PortName> {
        ports.iter().filter(|binding| binding.role == role).map(|binding| &binding.port).collect()
    };
    let (stops, releases) = (with_role(StopRole::StopInput), with_role(StopRole::ReleaseInput));
    let feeders =
        named().filter(|route| stops.contains(&route.to)).map(|route| route.from.clone()).collect();
    let direct: HashSet<&PortName> =
        named().filter(|route| releases.contains(&route.to)).map(|route| &route.from).collect();
    let releasing: HashSet<&String> = direct.iter().map(|output| &output.instance).collect();
    let indirect =
        named().filter(|route| releasing.contains(&route.to.instance)).map(|route| &route.from);
    let releasers = indirect.chain(direct.iter().copied()).cloned().collect();

    let mut successors: HashMap<&String, Vec<&String>> = HashMap::new();
    named().for_each(|route| {
        successors.entry(&route.from.instance).or_default().push(&route.to.instance)
    });
    let moving = ports.iter().filter(|binding| matches!(binding.role, StopRole::Motion(_)));
    let mut seen = HashSet::new();
    let mut path: Vec<&String> =
        moving.map(|binding| &binding.port.instance).filter(|name| seen.insert(*name)).collect();
    let mut next = 0;
    while let Some(instance) = path.get(next) {
        let further = successors.get(instance).into_iter().flatten().copied();
        path.extend(further.filter(|name| *name != OWN_INSTANCE && seen.insert(*name)));
        next += 1;
    }
    let path = path.into_iter().cloned().collect();
    StopWiring { ports, path, feeders, releasers }
}
