//! What users may rely on, as lines that can be compared from one release to the next.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use e2e::{Folder, Value};
use robot_broker::{Loader, Table, Wiring};
use robot_broker_plugin::Plugin;
use robot_broker_reflect::describe;
use robot_broker_testing::{Builder, TestHost};

/// The table that runs every standard plugin but the two bridges.
pub const EVERYTHING: &str = "everything.ron";

/// The folder of each release.
pub fn releases() -> Vec<PathBuf> {
    let releases = Vec::from_iter(files(&e2e::repository().join("tests/releases")));
    assert!(!releases.is_empty());
    releases
}

/// What is in `folder`, in order.
pub fn files(folder: &Path) -> BTreeSet<PathBuf> {
    folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// One of a release's tables, as today's broker reads it.
pub fn wiring(table: &Path) -> Wiring {
    let loader = Loader::new(e2e::programs().join("broker"), Vec::new());
    let checked = Table::read(table).and_then(|table| Wiring::check(table, &loader));
    checked.unwrap_or_else(|error| panic!("{error}"))
}

/// The first instance of `P` in a table, for the test host.
pub fn builder<P: Plugin>(table: &Path) -> Builder {
    let wiring = wiring(table);
    let at = wiring.instances.iter().position(|entry| entry.plugin == P::NAME).unwrap();
    let builder = TestHost::builder::<P>(&wiring.table.instances[at].config.text);
    let ports = wiring.instances.iter().flat_map(|entry| &entry.spec.description.ports);
    let types = ports.filter_map(|port| port.message_type.as_ref());
    types.fold(builder.folder(wiring.table.folder()), |builder, of| builder.types(&of.descriptor))
}

/// Today's flags; and the settings, ports, counters and message fields of a release's tables.
pub fn names(release: &Path) -> BTreeSet<String> {
    let (folder, mut names, mut plugins) = (Folder::with(""), BTreeSet::new(), BTreeSet::new());
    add_flags(&folder, &[], &mut names);
    for table in files(&release.join("tables")) {
        if table.extension().is_some_and(|ending| ending == "ron") {
            let wiring = wiring(&table);
            add_ports(&wiring, &table.file_stem().unwrap().to_string_lossy(), &mut names);
            plugins.extend(wiring.instances.iter().map(|entry| entry.plugin.clone()));
        }
    }
    for plugin in plugins {
        let shown = folder.ok(&["inspect", &plugin]);
        let rows = shown.lines().skip_while(|line| !line.starts_with("SETTING")).skip(1);
        let settings = rows.map_while(|row| row.split_whitespace().next());
        names.extend(settings.map(|setting| format!("setting {plugin} {setting}")));
    }
    names
}

fn add_flags(folder: &Folder, command: &[&str], names: &mut BTreeSet<String>) {
    let (help, own) = (folder.ok(&[command, &["-h"]].concat()), command.join(" "));
    let words = help
        .lines()
        .flat_map(|line| line.split_whitespace().take_while(|word| word.starts_with('-')));
    names.extend(words.map(|flag| format!("flag {} [{own}]", flag.trim_end_matches(','))));
    let rows = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    for inner in rows.map_while(|row| row.split_whitespace().next()).filter(|name| *name != "help")
    {
        add_flags(folder, &[command, &[inner]].concat(), names);
    }
}

fn add_ports(wiring: &Wiring, table: &str, names: &mut BTreeSet<String>) {
    let mut messages = Vec::new();
    for entry in &wiring.instances {
        let counters = entry.spec.description.counters.iter();
        names.extend(counters.map(|counter| format!("counter {} {counter}", entry.plugin)));
    }
    for instance in wiring.instances.iter().map(|entry| entry.name()).chain(["broker"]) {
        for port in wiring.ports(instance).unwrap() {
            let (of, reply) = (port.message_type.as_ref(), port.reply.as_deref().unwrap_or("-"));
            let (name, flags, message) = (&port.name, port.flags, of.map_or("any", |of| &of.name));
            names.insert(format!("port {table} {instance}.{name} {message} {flags} {reply}"));
            let pool =
                of.map(|of| describe(&of.name, &of.descriptor).unwrap().parent_pool().clone());
            messages.extend(pool.iter().flat_map(|pool| pool.all_messages()));
        }
    }
    for field in messages.iter().flat_map(|message| message.fields()) {
        let (name, number, kind) = (field.full_name(), field.number(), field.kind());
        let many = if field.is_list() { "repeated " } else { "" };
        names.insert(format!("field {name} {number} {many}{kind:?}"));
        for value in kind.as_enum().into_iter().flat_map(|choices| choices.values()) {
            names.insert(format!("choice {} {}", value.full_name(), value.number()));
        }
    }
}

/// The path and the kind of every value in some JSON.
pub fn shape(json: &Value, path: &str) -> BTreeSet<String> {
    let kind = match json {
        Value::Object(all) => {
            return all
                .iter()
                .flat_map(|(key, one)| shape(one, &format!("{path}.{key}")))
                .collect();
        }
        Value::Array(all) => {
            return all.iter().flat_map(|one| shape(one, &format!("{path}[]"))).collect();
        }
        Value::Null => "null",
        Value::Bool(_) => "bool",
        Value::Number(_) => "number",
        Value::String(_) => "text",
    };
    [format!("{path} {kind}")].into()
}
