//! What `broker status --json` prints. Keys are only ever added. `observation` fills it in.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::router::Counts;
use crate::table::Placement;

/// A running broker.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// The broker's version.
    pub version: String,
    /// Its process.
    pub pid: u32,
    /// The absolute path of its table.
    pub table: String,
    /// The time since it started.
    pub uptime_ns: u64,
    /// The table's instances, in its order.
    pub plugins: Vec<InstanceStatus>,
    /// The table's routes, in its order, one for each `from` and `to` pair.
    pub routes: Vec<RouteStatus>,
    /// The robot's stop.
    pub stop: StopStatus,
    /// How often its program was replaced.
    pub upgrades: u32,
    /// How often it has recovered from a crash.
    pub recoveries: u32,
    /// Who crashed last, how and where, or empty.
    pub last_recovery: String,
}

/// The robot's stop.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct StopStatus {
    /// Whether it is latched.
    pub latched: bool,
    /// Why, or empty while it is released.
    pub reason: String,
    /// Who latched it: an output, an instance, or a user of the control socket.
    pub by: String,
    /// When, in nanoseconds since 1970.
    pub unix_time_ns: u64,
    /// How many messages it has kept from their inputs since the broker started.
    pub blocked: u64,
    /// What is wrong with the latch file, or empty.
    pub warning: String,
}

/// An instance.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct InstanceStatus {
    /// Its name in the table.
    pub name: String,
    /// `running`, `unhealthy`, `restarting` or `failed`.
    pub state: String,
    /// Why it is not running, or a warning from one that is. Otherwise empty.
    pub health: String,
    /// The plugin's own name.
    pub plugin: String,
    /// The plugin's own version.
    pub version: String,
    /// The absolute path of the file that was named or found, or `built-in`.
    pub path: String,
    /// The hash of that file when it was loaded.
    pub build: String,
    /// Whether the file that the table names holds another build.
    pub differs_from_table: bool,
    /// Where it runs.
    pub run: Placement,
    /// Whether that is `Process` because it has crashed the broker.
    pub isolated: bool,
    /// The process that it runs in. `None` while it does not run.
    pub pid: Option<u32>,
    /// How often it was swapped, or given another build by a reload.
    pub swaps: u32,
    /// How often it was restarted, by hand or after a fault.
    pub restarts: u32,
    /// How many of those restarts brought an earlier build back.
    pub rollbacks: u32,
    /// Its latest fault, or empty.
    pub last_fault: String,
    /// The addresses that the broker has bound for it, such as `udp 127.0.0.1:24001`.
    pub listeners: Vec<String>,
    /// The plugin's counters, and `kernel_drops` if it has a datagram socket.
    pub counters: BTreeMap<String, u64>,
    /// The time spent in its callbacks.
    pub busy_ns: u64,
    /// Its longest run of callbacks.
    pub longest_ns: u64,
    /// How often it has held the main loop for too long.
    pub slow_callbacks: u64,
    /// What to do about that or about its isolation, or empty.
    pub advice: String,
}

/// A route.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RouteStatus {
    /// The output.
    pub from: String,
    /// The input.
    pub to: String,
    /// What has passed.
    #[serde(flatten)]
    pub counts: Counts,
}

impl Status {
    /// The instance called `name`.
    pub fn plugin(&self, name: &str) -> Option<&InstanceStatus> {
        self.plugins.iter().find(|plugin| plugin.name == name)
    }

    /// The counts of the route between two ports.
    pub fn route(&self, from: &str, to: &str) -> Option<Counts> {
        self.routes.iter().find(|route| route.from == from && route.to == to).map(|r| r.counts)
    }
}
