//! The commands that read a table and start nothing: `check`, `ports` and `graph`.

use std::collections::HashMap;
use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::Globals;
use super::output::{columns, say};
use crate::wiring::Origin;
use crate::{OWN_INSTANCE, Result, Table, Text, Wiring};

#[derive(Args)]
pub(super) struct Source {
    /// The routing table
    #[arg(long, value_name = "FILE")]
    routes: PathBuf,
}

impl Source {
    pub fn wiring(&self, globals: &Globals) -> Result<Wiring> {
        Wiring::check(Table::read(&self.routes)?, &globals.loader())
    }
}

pub(super) fn check(wiring: &Wiring) -> Result {
    let (name, instances, routes) =
        (&wiring.table.source.name, wiring.instances.len(), wiring.written_routes().count());
    say(format_args!("{}: ok (instances: {instances}, routes: {routes})", Text(name)))?;
    let rows: Vec<_> = (wiring.stop.motion())
        .map(|binding| {
            let port = binding.port.to_string();
            let of = wiring.port(&port).ok().and_then(|(_, port)| port.message_type.as_ref());
            let by = if binding.origin == Origin::Table { "the table" } else { "its plugin" };
            [port.clone(), binding.shown_message(of), by.to_owned()]
        })
        .collect();
    match rows.is_empty() {
        true => say("The stop binds no input. If one moves something, list it under `stop`."),
        false => say(columns(["MOTION INPUT", "AT THE STOP", "BOUND BY"], rows)),
    }
}

pub(super) fn ports(wiring: &Wiring) -> Result {
    let rows = wiring.instances.iter().flat_map(|entry| {
        entry.spec.description.endpoints.iter().map(|endpoint| {
            let role = if endpoint.listens() { "listens on" } else { "sends to" };
            [entry.name(), role, endpoint.protocol(), &endpoint.address, &endpoint.note]
                .map(str::to_owned)
        })
    });
    say(columns(["INSTANCE", "ROLE", "PROTOCOL", "ADDRESS", "NOTE"], rows))
}

#[derive(Args)]
pub(super) struct Graph {
    #[command(flatten)]
    source: Source,
    /// The language of the graph
    #[arg(long, value_enum, default_value_t = Format::Mermaid)]
    format: Format,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Mermaid,
    Dot,
}

impl Graph {
    /// Nodes get numbers, since a name may be a keyword. Names of instances and ports need no
    /// escaping, and a plugin's own is reduced to the same characters.
    pub fn run(self, globals: &Globals) -> Result {
        let wiring = self.source.wiring(globals)?;
        let instances =
            wiring.instances.iter().map(|entry| (entry.name(), entry.spec.about.name.as_str()));
        let own = wiring
            .routes
            .iter()
            .flat_map(|route| [&route.from, &route.to])
            .any(|end| end.instance == OWN_INSTANCE);
        let nodes: Vec<_> = instances.chain(own.then_some((OWN_INSTANCE, "itself"))).collect();
        let numbers: HashMap<&str, usize> =
            (0..).zip(&nodes).map(|(n, (name, _))| (*name, n)).collect();
        let dot = self.format == Format::Dot;
        say(if dot {
            "digraph robot {\n    rankdir=LR;\n    node [shape=box];"
        } else {
            "flowchart LR"
        })?;
        for (number, (name, plugin)) in nodes.iter().enumerate() {
            let plugin = plugin.replace(|c: char| !c.is_alphanumeric() && c != '-', "_");
            say(match dot {
                true => format!("    n{number} [label=\"{name}\\n{plugin}\"];"),
                false => format!("    n{number}[\"{name}<br>{plugin}\"]"),
            })?;
        }
        for route in wiring.routes.iter().filter(|route| !route.wildcard) {
            let [from, to] = [&route.from, &route.to].map(|end| numbers[end.instance.as_str()]);
            let label = format!("{} → {}", route.from.port, route.to.port);
            say(match dot {
                true => format!("    n{from} -> n{to} [label=\"{label}\"];"),
                false => format!("    n{from} -->|\"{label}\"| n{to}"),
            })?;
        }
        if dot { say("}") } else { Ok(()) }
    }
}
