//! `broker status`.

use clap::Args;
use serde_json::Value;

use crate::cli::Globals;
use crate::cli::output::{columns, say};
use crate::control::Request;
use crate::loader::short;
use crate::status::{self, InstanceStatus};
use crate::{Result, Text};

#[derive(Args)]
pub(crate) struct Status {
    /// Print everything as JSON
    #[arg(long)]
    json: bool,
}

impl Status {
    pub fn run(self, globals: &Globals) -> Result {
        let mut client = globals.client()?;
        if self.json {
            return say(client.ask::<Value>(&Request::Status)?);
        }
        let status: status::Status = client.ask(&Request::Status)?;
        let (table, seconds) = (Text(&status.table), status.uptime_ns / 1_000_000_000);
        say(format_args!("{table}, up {seconds} s, pid {}", status.pid))?;
        if status.recoveries > 0 {
            let (count, last) = (status.recoveries, Text(&status.last_recovery));
            say(format_args!("recoveries: {count}, the last from a crash of {last}"))?;
        }
        let stop = &status.stop;
        if stop.latched {
            say(format_args!(
                "{}; `broker release` lets it move again",
                super::stop::describe(stop)
            ))?;
        }
        say(if stop.warning.is_empty() {
            String::new()
        } else {
            format!("{}\n", Text(&stop.warning))
        })?;
        let instances = status.plugins.iter().map(|plugin| {
            [
                plugin.name.clone(),
                plugin.state.clone(),
                plugin.plugin.clone(),
                format!("{:?}", plugin.run),
                short(&plugin.build).to_owned(),
                plugin.swaps.to_string(),
                plugin.restarts.to_string(),
                counters(plugin),
            ]
        });
        let header =
            ["INSTANCE", "STATE", "PLUGIN", "RUN", "BUILD", "SWAPS", "RESTARTS", "COUNTERS"];
        say(format_args!("{}\n", columns(header, instances)))?;
        let routes = status.routes.iter().map(|route| {
            let counts = route.counts;
            let [published, delivered, dropped, queued] =
                [counts.published, counts.delivered, counts.dropped, counts.queued]
                    .map(|n| n.to_string());
            [route.from.clone(), route.to.clone(), published, delivered, dropped, queued]
        });
        say(columns(["FROM", "TO", "PUBLISHED", "DELIVERED", "DROPPED", "QUEUED"], routes))?;
        let notes: Vec<String> = (status.plugins.iter())
            .flat_map(|plugin| {
                notes(plugin).into_iter().map(|note| format!("{}: {}", plugin.name, Text(note)))
            })
            .collect();
        if notes.is_empty() { Ok(()) } else { say(format_args!("\n{}", notes.join("\n"))) }
    }
}

/// What a user should know of an instance beyond its row.
pub(crate) fn notes(plugin: &InstanceStatus) -> Vec<String> {
    let mut notes = vec![plugin.health.clone(), plugin.advice.clone()];
    if plugin.last_fault != plugin.health && !plugin.last_fault.is_empty() {
        notes.push(format!("its last fault: {}", plugin.last_fault));
    }
    if plugin.rollbacks > 0 {
        notes.push(format!("swaps that were rolled back: {}", plugin.rollbacks));
    }
    if plugin.differs_from_table {
        notes.push(format!(
            "runs another build than its table names, from {}; `broker reload --builds` loads the table's",
            plugin.path
        ));
    }
    notes.retain(|note| !note.is_empty());
    notes
}

/// Those of its counters that are not 0.
pub(crate) fn counters(plugin: &InstanceStatus) -> String {
    let counters = plugin.counters.iter().filter(|(_, count)| **count > 0);
    let counters: Vec<_> = counters.map(|(name, count)| format!("{name}={count}")).collect();
    counters.join(" ")
}
