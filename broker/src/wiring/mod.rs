//! A table that has been checked against its plugins. Checking opens no socket or device.
//! A wiring never changes: a command or an operation makes one, and every part may read it.

mod endpoints;
mod instances;
mod routes;
mod stop;

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

pub(crate) use endpoints::overlap;
use robot_broker_host::{Description, Descriptor, MessageType, Port};
use robot_broker_text::{Node, suggest};
pub use stop::{Binding, Origin, StopWiring};

use crate::error::refused;
use crate::handover::StoredWiring;
use crate::loader::{About, Build, Loader};
use crate::router::Policy;
use crate::table::{Placement, Problems, Supervision, Table};
use crate::types::{Catalog, Schemas};
use crate::worker::CreateRequest;
use crate::{OWN_INSTANCE, Result, Text};

/// As a route's `from`: every output.
pub const WILDCARD: &str = "*";

/// The instances that run as `Process` since they crashed in the broker, each with its `run` in the
/// table. Changing that ends it.
pub(crate) type Isolated = BTreeMap<String, Placement>;

/// Instances with their ports, and the routes between them.
#[derive(Clone)]
pub struct Wiring {
    /// What it was made from.
    pub table: Arc<Table>,
    /// In the table's order.
    pub instances: Vec<WiredInstance>,
    /// In the table's order.
    pub routes: Vec<Route>,
    /// What the stop binds.
    pub stop: StopWiring,
    pub(crate) schemas: Schemas,
    pub(crate) isolated: Isolated,
    /// Its part of the hand-over, written when it is put to work.
    pub(crate) stored: Option<Arc<StoredWiring>>,
    index: HashMap<String, usize>,
}

/// An instance in a wiring.
#[derive(Clone)]
pub struct WiredInstance {
    /// What runs.
    pub spec: Arc<Spec>,
    /// How it is watched over.
    pub supervision: Supervision,
    /// Its `plugin` in the table.
    pub plugin: String,
    /// The file that this stands for. After a swap, the build's path may be another.
    pub table_path: Option<PathBuf>,
    /// Bound when the wiring is put to work.
    pub(crate) listeners: Vec<Descriptor>,
}

/// All that an instance is made from. To change any of it, the instance is replaced.
pub struct Spec {
    /// Its code.
    pub build: Build,
    /// What the plugin says of itself.
    pub about: Arc<About>,
    /// Where it runs.
    pub run: Placement,
    /// What it declared.
    pub description: Description,
    pub(crate) request: CreateRequest,
}

/// A port of an instance.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PortName {
    /// The instance.
    pub instance: String,
    /// The port.
    pub port: String,
}

/// One output joined to one input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// The output.
    pub from: PortName,
    /// The input.
    pub to: PortName,
    /// How messages wait.
    pub policy: Policy,
    /// Whether it is one of those that `from: "*"` stands for. They only watch: plugins are not
    /// told of them, and a swap may drop their outputs.
    pub wildcard: bool,
}

/// What an instance is to run, in place of the file that its table names.
#[derive(Clone)]
pub(crate) enum Choice {
    /// This build, described anew.
    Build(Build),
    /// Exactly what it runs now.
    Spec(Arc<Spec>),
}

impl Wiring {
    /// Checks `table`, and reports every fault that one run can find.
    pub fn check(table: Table, loader: &Loader) -> Result<Self> {
        Self::check_with(Arc::new(table), None, loader, &HashMap::new(), &Isolated::new())
    }

    /// Without `schemas`, the table's are read from their files.
    pub(crate) fn check_with(
        table: Arc<Table>,
        schemas: Option<Schemas>,
        loader: &Loader,
        choices: &HashMap<String, Choice>,
        isolated: &Isolated,
    ) -> Result<Self> {
        let mut problems = Problems::default();
        let schemas = schemas.unwrap_or_else(|| Schemas::compile(&table, &mut problems));
        let mut found = table.problems.clone();
        let unchanged =
            table.instances.iter().filter(|new| isolated.get(&new.name.text) == Some(&new.run));
        let isolated: Isolated = unchanged.map(|new| (new.name.text.clone(), new.run)).collect();
        let instances =
            instances::describe(&table, &schemas, loader, choices, &isolated, &mut found);
        let index = (0..).zip(&instances).map(|(at, e)| (e.name().to_owned(), at)).collect();
        let (routes, stop, stored) = Default::default();
        let mut wiring = Self { table, instances, routes, stop, schemas, isolated, stored, index };
        wiring.routes = routes::check(&wiring, &mut found);
        wiring.stop = stop::check(&wiring, &mut found);
        endpoints::check(&wiring, &mut found);
        problems.add(&wiring.table.source, found);
        problems.into_result()?;
        Ok(wiring)
    }

    /// The same table with nothing in it.
    pub(crate) fn emptied(&self) -> Self {
        let (instances, routes, stop, schemas, isolated, stored, index) = Default::default();
        Self {
            table: self.table.clone(),
            instances,
            routes,
            stop,
            schemas,
            isolated,
            stored,
            index,
        }
    }

    /// The instance called `name`.
    pub fn get(&self, name: &str) -> Option<&WiredInstance> {
        self.index.get(name).map(|at| &self.instances[*at])
    }

    /// The same, or an error that suggests another name.
    pub fn instance(&self, name: &str) -> Result<&WiredInstance> {
        self.get(name).ok_or_else(|| {
            let help = suggest(name, self.instances.iter().map(WiredInstance::name));
            refused!("unknown instance `{}`; {help}", Text(name))
        })
    }

    /// The ports of an instance, or of the broker itself.
    pub fn ports(&self, instance: &str) -> Option<&[Port]> {
        match instance {
            OWN_INSTANCE => Some(&routes::OWN_PORTS[..]),
            _ => self.get(instance).map(|entry| entry.spec.description.ports.as_slice()),
        }
    }

    /// Every instance's outputs, and then the broker's own.
    pub fn outputs(&self) -> impl Iterator<Item = PortName> {
        self.instances.iter().map(WiredInstance::name).chain([OWN_INSTANCE]).flat_map(|instance| {
            let outputs =
                self.ports(instance).unwrap_or_default().iter().filter(|port| port.is_output());
            outputs.map(|port| PortName { instance: instance.into(), port: port.name.clone() })
        })
    }

    /// The routes as they are written: each by itself, and those of one `*` together.
    pub fn written_routes(&self) -> impl Iterator<Item = &[Route]> {
        self.routes.chunk_by(|one, next| one.wildcard && next.wildcard && one.to == next.to)
    }

    /// The port written as `INSTANCE.PORT`.
    pub fn port(&self, text: &str) -> Result<(PortName, &Port)> {
        routes::resolve(self, text, None).map_err(|(why, help)| refused!("{}; {help}", Text(why)))
    }

    /// The definition of the message `name`, from the schemas, a port, or the shared types.
    pub fn find_type(&self, name: &str) -> Option<MessageType> {
        let mut catalog = self.schemas.catalog.clone();
        self.instances
            .iter()
            .for_each(|entry| _ = add_types(&mut catalog, &entry.spec.description));
        Some(MessageType { name: name.to_owned(), descriptor: catalog.find(name)? })
    }
}

/// Tells whether any was new.
fn add_types(catalog: &mut Catalog, description: &Description) -> bool {
    let types = description.ports.iter().filter_map(|port| port.message_type.as_ref());
    types.fold(false, |grew, found| catalog.add(&found.descriptor) | grew)
}

impl WiredInstance {
    /// Its name in the table.
    pub fn name(&self) -> &str {
        &self.spec.request.instance
    }
}

impl Spec {
    /// How it differs from `other`, in words. Comments and spacing in a config do not count.
    pub(crate) fn differences(&self, other: &Self) -> Vec<&'static str> {
        let config = |spec: &Self| Node::root(&spec.request.config).canonical();
        let same_config = config(self) == config(other);
        let same_build = self.build.hash == other.build.hash;
        let same_ports = self.request.types == other.request.types
            && self.description.ports == other.description.ports;
        let aspects = [
            ("build", same_build && self.build.path == other.build.path),
            ("config", same_config),
            ("placement", self.run == other.run),
            ("message types", same_ports || !same_build || !same_config),
        ];
        aspects.into_iter().filter(|(_, same)| !same).map(|(aspect, _)| aspect).collect()
    }
}

impl Route {
    /// Its `from` in the table.
    pub fn written_from(&self) -> String {
        if self.wildcard { WILDCARD.to_owned() } else { self.from.to_string() }
    }
}

impl std::fmt::Display for PortName {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}.{}", self.instance, self.port)
    }
}

impl std::fmt::Display for Route {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{} -> {}", self.written_from(), self.to)
    }
}
