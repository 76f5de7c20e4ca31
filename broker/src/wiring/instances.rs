//! Finds each instance's build and has it described, with one probe for each build.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use robot_broker_text::Problem;

use super::{Choice, Isolated, Spec, WiredInstance, add_types};
use crate::loader::{About, Build, Loader};
use crate::supervision::LONG_HANG;
use crate::table::{Located, Placement, Table, WrittenInstance};
use crate::types::{Catalog, Comparer, Schemas};
use crate::worker::{CreateRequest, Created, probe};

struct Draft<'a> {
    instance: &'a WrittenInstance,
    plugin: &'a Located,
    build: Build,
    outcome: Outcome,
}

enum Outcome {
    Unasked,
    Answered(Arc<About>, Created),
    Known(Arc<Spec>),
    Unloadable,
}

/// The instances that could be described. Every other has left a problem.
pub(super) fn describe(
    table: &Table,
    schemas: &Schemas,
    loader: &Loader,
    choices: &HashMap<String, Choice>,
    isolated: &Isolated,
    problems: &mut Vec<Problem>,
) -> Vec<WiredInstance> {
    let mut catalog = schemas.catalog.clone();
    let mut opened = HashMap::new();
    let mut drafts = Vec::new();
    for instance in &table.instances {
        let Some(plugin) = &instance.plugin else { continue };
        let (build, outcome) = match choices.get(&instance.name.text) {
            Some(Choice::Build(build)) => (build.clone(), Outcome::Unasked),
            Some(Choice::Spec(spec)) => (spec.build.clone(), Outcome::Known(spec.clone())),
            None => {
                let find = || loader.find(&plugin.text, table.folder());
                match opened.entry(&plugin.text).or_insert_with(find).clone() {
                    Ok(build) => (build, Outcome::Unasked),
                    Err(missing) => {
                        let span = plugin.span.clone();
                        problems.push(Problem::new(span, missing.message, missing.help));
                        continue;
                    }
                }
            }
        };
        drafts.push(Draft { instance, plugin, build, outcome });
    }

    // An instance may name a type that only another's ports define, so it is asked again.
    loop {
        ask(&mut drafts, table, &catalog, loader, problems);
        let descriptions = drafts.iter().filter_map(|draft| match &draft.outcome {
            Outcome::Answered(_, answer) => answer.description.as_ref().ok(),
            Outcome::Known(spec) => Some(&spec.description),
            _ => None,
        });
        if !descriptions.fold(false, |grew, found| add_types(&mut catalog, found) | grew) {
            break;
        }
        for draft in &mut drafts {
            if matches!(&draft.outcome, Outcome::Answered(_, answer) if answer.missed) {
                draft.outcome = Outcome::Unasked;
            }
        }
    }

    let mut paths = HashMap::new();
    let entries: Vec<(&WrittenInstance, WiredInstance)> = (drafts.into_iter())
        .filter_map(|draft| {
            let (instance, plugin) = (draft.instance, &draft.plugin.text);
            let locate = || loader.locate(plugin, table.folder());
            let (mut run, mut supervision) = (instance.run, instance.supervision);
            if isolated.contains_key(&instance.name.text) {
                // Its callbacks may take as long as they could before.
                let hang = if supervision.hang.is_zero() {
                    supervision.hang
                } else {
                    supervision.hang.max(LONG_HANG)
                };
                (run, supervision.hang) = (Placement::Process, hang);
            }
            let entry = WiredInstance {
                spec: finish(draft, run, table, problems)?,
                supervision,
                plugin: plugin.clone(),
                table_path: paths.entry(plugin).or_insert_with(locate).clone(),
                listeners: Vec::new(),
            };
            Some((instance, entry))
        })
        .collect();
    check_definitions(&entries, choices, problems);
    entries.into_iter().map(|(_, entry)| entry).collect()
}

fn request(instance: &WrittenInstance, table: &Table) -> CreateRequest {
    CreateRequest {
        instance: instance.name.text.clone(),
        config: instance.config.text.clone(),
        folder: table.folder().into(),
        serial: 1,
        types: Vec::new(),
    }
}

fn ask(
    drafts: &mut [Draft],
    table: &Table,
    catalog: &Catalog,
    loader: &Loader,
    problems: &mut Vec<Problem>,
) {
    let mut builds: BTreeMap<_, Vec<&mut Draft>> = BTreeMap::new();
    for draft in drafts.iter_mut().filter(|draft| matches!(draft.outcome, Outcome::Unasked)) {
        builds.entry((draft.build.hash.clone(), draft.build.path.clone())).or_default().push(draft);
    }
    for mut group in builds.into_values() {
        let requests: Vec<CreateRequest> =
            group.iter().map(|draft| request(draft.instance, table)).collect();
        match probe(loader, &group[0].build, catalog, &requests) {
            Ok((about, answers)) => {
                let about = Arc::new(about);
                for (draft, answer) in group.into_iter().zip(answers) {
                    draft.outcome = Outcome::Answered(about.clone(), answer);
                }
            }
            Err(why) => {
                let message = format!("cannot load {}: {why}", group[0].build.shown_path());
                let help = "mend the library and build it again";
                problems.push(Problem::new(group[0].plugin.span.clone(), message, help));
                group.iter_mut().for_each(|draft| draft.outcome = Outcome::Unloadable);
            }
        }
    }
}

fn finish(
    draft: Draft,
    run: Placement,
    table: &Table,
    problems: &mut Vec<Problem>,
) -> Option<Arc<Spec>> {
    let Draft { instance, build, .. } = draft;
    let (about, answer) = match draft.outcome {
        Outcome::Answered(about, answer) => (about, answer),
        Outcome::Known(spec) => return Some(spec),
        Outcome::Unasked | Outcome::Unloadable => return None,
    };
    let request = CreateRequest { types: answer.found, ..request(instance, table) };
    match answer.description {
        Ok(description) => Some(Arc::new(Spec { build, about, run, description, request })),
        Err(refusals) => {
            let help = format!("`broker inspect {}` lists its settings", draft.plugin.text);
            problems.extend(refusals.into_iter().map(|problem| Problem {
                span: instance.place(&problem.span),
                help: if problem.help.is_empty() { help.clone() } else { problem.help },
                ..problem
            }));
            None
        }
    }
}

fn check_definitions(
    entries: &[(&WrittenInstance, WiredInstance)],
    choices: &HashMap<String, Choice>,
    problems: &mut Vec<Problem>,
) {
    let mut comparer = Comparer::default();
    let is_new = |name| !matches!(choices.get(name), Some(Choice::Spec(_)));
    for (instance, entry) in entries.iter().filter(|(_, entry)| is_new(entry.name())) {
        let ports = entry.spec.description.ports.iter();
        let mut types = ports.filter_map(|port| port.message_type.as_ref());
        if let Some(why) = types.find_map(|found| comparer.read(found).err()) {
            let help = "a port's type must be within the limits, and come with every import";
            problems.push(Problem::new(instance.name.span.clone(), why, help));
        }
    }
}
