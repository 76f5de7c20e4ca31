//! From text to a [`Table`], one setting at a time, so that a fault hides no other.

use std::collections::HashSet;
use std::time::Duration;

use robot_broker_host::is_name;
use robot_broker_text::{Node, Problem, check_syntax, nearest, suggest};
use serde::de::DeserializeOwned;

use super::{Located, Routes, Supervision, Table, WrittenInstance, WrittenStop};
use crate::OWN_INSTANCE;
use crate::router::{MAX_CAPACITY, Policy, Queue};

const MAX_INSTANCES: usize = 10_000;
const MAX_ROUTES: usize = 100_000;
const MAX_SCHEMAS: usize = 1000;
const TABLE_FORM: &str = "Robot(plugins: { ... }, routes: [ ... ])";
const INSTANCE_FORM: &str = r#""arm": (plugin: "udp_module", config: ( ... ))"#;
const STOP_FORM: &str = r#"stop: {"motor.speed": Zero, "arm.target": Hold}"#;
const ROUTE_FORM: &str = r#"(from: "arm.rx", to: "manager.tx")"#;

pub(super) fn fill(table: &mut Table) {
    let source = table.source.clone();
    let root = Node::root(&source.text);
    let mut reader = Reader::default();
    if root.text().is_empty() {
        reader.problem(root, "the table is empty", format!("write `{TABLE_FORM}`"));
    } else if let Err(problem) = check_syntax(&source.text) {
        reader.problems.push(problem);
    } else {
        reader.table(root, table);
    }
    table.problems = reader.problems;
}

#[derive(Default)]
struct Reader {
    problems: Vec<Problem>,
}

impl Reader {
    fn table(&mut self, root: Node, table: &mut Table) {
        if let Some((name, _)) = root.opening().filter(|(name, _)| !["", "Robot"].contains(name)) {
            let start = root.span().start;
            let message = format!("a table is a `Robot`, not a `{name}`");
            let help = format!("write `{TABLE_FORM}`");
            self.problems.push(Problem::new(start..start + name.len(), message, help));
        }
        let names = ["plugins", "routes", "schemas", "stop"];
        let Some([plugins, routes, schemas, stop]) = self.settings(root, names, 1, TABLE_FORM)
        else {
            return;
        };
        table.schemas = schemas.map(|list| self.strings(list)).unwrap_or_default();

        if let Some(list) = schemas.filter(|_| table.schemas.len() > MAX_SCHEMAS) {
            self.problem(list, format!("more than {MAX_SCHEMAS} schemas"), "");
            table.schemas.clear();
        }

        let mut seen = HashSet::new();
        let entries = self.entries(plugins, '{', &format!("plugins: {{ {INSTANCE_FORM} }}"));
        for (key, value) in entries {
            let Some(name) = key.and_then(|key| self.instance_name(key)) else { continue };
            if seen.len() == MAX_INSTANCES {
                self.problem(value, format!("more than {MAX_INSTANCES} instances"), "");
                return table.instances.clear();
            } else if seen.insert(name.text.clone()) {
                table.instances.push(self.instance(name, value));
            } else {
                let message = format!("the instance `{}` is named twice", name.text);
                self.problems.push(Problem::new(name.span, message, "rename or remove one"));
            }
        }

        for (key, value) in self.entries(stop, '{', STOP_FORM) {
            if table.stop.len() == MAX_ROUTES {
                self.problem(value, format!("more than {MAX_ROUTES} motion inputs"), "");
                return table.stop.clear();
            } else if key.is_none() {
                self.problem(
                    value,
                    "expected an input and its message",
                    format!("write `{STOP_FORM}`"),
                );
            }
            let entry = key.and_then(|key| self.string(key).zip(self.value(Some(value))));
            let written = |(port, message)| WrittenStop { port, message, span: value.span() };
            table.stop.extend(entry.map(written));
        }

        let mut count = 0;
        for (_, entry) in self.entries(routes, '[', &format!("routes: [{ROUTE_FORM}]")) {
            let Some(routes) = self.routes(entry) else { continue };
            count += routes.from.len() * routes.to.len();
            if count > MAX_ROUTES {
                self.problem(entry, format!("more than {MAX_ROUTES} routes"), "");
                return table.routes.clear();
            }
            table.routes.push(routes);
        }
    }

    fn instance_name(&mut self, key: Node) -> Option<Located> {
        if is_name(key.text()) {
            self.problem(
                key,
                "an instance's name is a string",
                format!("write \"{}\"", key.text()),
            );
            return Some(Located { text: key.text().to_owned(), span: key.span() });
        }
        let name = self.string(key)?;
        if !is_name(&name.text) {
            let message = format!("`{}` cannot name an instance", name.text);
            self.problem(key, message, "use 1 to 64 letters, digits, `_` and `-`");
        } else if name.text == OWN_INSTANCE {
            self.problem(key, "the name `broker` is the broker's own", "choose another");
            return None;
        }
        Some(name)
    }

    fn instance(&mut self, name: Located, value: Node) -> WrittenInstance {
        let names = ["plugin", "config", "run", "restart", "hang_ms", "probation_ms"];
        let [plugin, config, run, restart, hang, probation] =
            self.settings(value, names, 1, INSTANCE_FORM).unwrap_or_default();
        let config = match config {
            Some(config) => Located { text: config.text().to_owned(), span: config.span() },
            None => Located { text: "()".to_owned(), span: name.span.clone() },
        };
        let mut millis = |node, default| {
            Duration::from_millis(self.value::<u32>(node).unwrap_or(default).into())
        };
        let (hang, probation) = (millis(hang, 2000), millis(probation, 5000));
        let restart = self.value(restart).unwrap_or_default();
        WrittenInstance {
            name,
            plugin: plugin.and_then(|plugin| self.string(plugin)),
            config,
            run: self.value(run).unwrap_or_default(),
            supervision: Supervision { restart, hang, probation },
        }
    }

    fn routes(&mut self, entry: Node) -> Option<Routes> {
        let names = ["from", "to", "queue", "max_age_ms"];
        let [from, to, queue, max_age] = self.settings(entry, names, 2, ROUTE_FORM)?;
        let policy = Policy {
            queue: self.value::<Queue>(queue).unwrap_or_default(),
            max_age: (self.value::<Option<u32>>(max_age).flatten())
                .map(|millis| Duration::from_millis(millis.into())),
        };
        let size = policy.queue.capacity();
        if let Some(queue) = queue.filter(|_| !(1..=MAX_CAPACITY).contains(&size)) {
            let message = format!("a queue holds from 1 to {MAX_CAPACITY} messages");
            self.problem(queue, message, "the default is `DropOldest(1024)`");
        }
        if let Some(max_age) = max_age.filter(|_| policy.max_age == Some(Duration::ZERO)) {
            self.problem(max_age, "no message is that young", "for no limit, leave it out");
        }
        let [from, to] = [from, to].map(|end| {
            let end = end?;
            if end.opening().is_some() && end.children().is_empty() {
                self.problem(end, "the route has no port here", "name one, or remove the route");
            }
            Some(self.strings(end))
        });
        Some(Routes { from: from?, to: to?, policy })
    }

    /// The values of a struct's settings, of which the first `required` must be there. A misspelt
    /// one stands in for its nearest.
    fn settings<'a, const N: usize>(
        &mut self,
        node: Node<'a>,
        names: [&str; N],
        required: usize,
        form: &str,
    ) -> Option<[Option<Node<'a>>; N]> {
        let children = node.children();
        let round = matches!(node.opening(), Some((_, '(')));
        if !round || children.iter().any(|(key, _)| key.is_none()) {
            self.problem(
                node,
                "expected named settings in round brackets",
                format!("write `{form}`"),
            );
            return None;
        }
        let mut found = [None; N];
        let index = |name: &str| names.iter().position(|known| *known == name);
        let children = children.into_iter().filter_map(|(key, value)| Some((key?, value)));
        let (known, unknown): (Vec<_>, Vec<_>) = children
            .map(|(key, value)| (index(key.text()), key, value))
            .partition(|c| c.0.is_some());
        for (at, key, value) in known {
            if at.is_some_and(|at| found[at].replace(value).is_some()) {
                self.problem(key, format!("`{}` is set twice", key.text()), "remove one");
            }
        }
        for (_, key, value) in unknown {
            self.problem(
                key,
                format!("unknown setting `{}`", key.text()),
                suggest(key.text(), names),
            );
            if let Some(meant) = nearest(key.text(), names).and_then(index) {
                found[meant].get_or_insert(value);
            }
        }
        for (name, _) in names.iter().zip(&found).take(required).filter(|(_, set)| set.is_none()) {
            self.problem(node, format!("`{name}` is missing"), format!("write `{form}`"));
        }
        Some(found)
    }

    fn entries<'a>(
        &mut self,
        node: Option<Node<'a>>,
        bracket: char,
        form: &str,
    ) -> Vec<(Option<Node<'a>>, Node<'a>)> {
        let Some(node) = node else { return Vec::new() };
        if node.opening() != Some(("", bracket)) {
            self.problem(node, format!("expected `{bracket}`"), format!("write `{form}`"));
            return Vec::new();
        }
        node.children()
    }

    /// One string, or a list of them.
    fn strings(&mut self, node: Node) -> Vec<Located> {
        match node.opening() {
            Some(("", '[')) => {
                node.children().into_iter().filter_map(|(_, item)| self.string(item)).collect()
            }
            _ => self.string(node).into_iter().collect(),
        }
    }

    fn string(&mut self, node: Node) -> Option<Located> {
        Some(Located { text: self.value(Some(node))?, span: node.span() })
    }

    fn value<T: DeserializeOwned>(&mut self, node: Option<Node>) -> Option<T> {
        node?.parse().map_err(|problems| self.problems.extend(problems)).ok()
    }

    fn problem(&mut self, node: Node, message: impl Into<String>, help: impl Into<String>) {
        self.problems.push(Problem::new(node.span(), message, help));
    }
}
