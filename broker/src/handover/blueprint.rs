//! A wiring in the hand-over. It is written off the loop as a change is prepared, and the wiring owns
//! its two files. The [`Blueprint`] is for any program. The *specs* hold what the plugins have
//! declared, so that no probe delays a recovery, and only the program that wrote them reads them.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use robot_broker_host::{Description, Descriptor, MessageType, StopRole};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::format::{Fd, StoredBuild};
use super::{Leftovers, Records};
use crate::Result;
use crate::error::During;
use crate::loader::{About, Build, Loader, Origin};
use crate::table::{Placement, Table};
use crate::types::Schemas;
use crate::wiring::{self, Binding, Choice, Isolated, PortName, Spec, Wiring};
use crate::worker::CreateRequest;

pub(crate) struct StoredWiring {
    pub blueprint: File,
    pub specs: File,
}

/// Part of the hand-over's format.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Blueprint {
    /// The table as it runs, whatever its file says by now, and likewise its compiled schemas.
    table_path: OsString,
    table: String,
    schemas: Vec<ByteBuf>,
    schema_files: Vec<OsString>,
    pub instances: Vec<Placed>,
    pub isolated: Isolated,
    /// The motion inputs that an earlier build has declared, and their messages.
    bound: Vec<(String, String, Option<ByteBuf>)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Placed {
    pub name: String,
    pub build: StoredBuild,
    pub run: Placement,
    listeners: Vec<(String, Fd)>,
}

/// Most ports share a few large definitions, so each descriptor in `specs` is an index into these.
#[derive(Default, Serialize, Deserialize)]
struct Specs {
    definitions: Vec<ByteBuf>,
    specs: Vec<(Arc<About>, Description, CreateRequest)>,
}

impl StoredWiring {
    pub fn new(wiring: &Wiring) -> io::Result<Self> {
        let place = |wired: &wiring::WiredInstance| {
            let (build, listeners) =
                (store_build(&wired.spec.build)?, store_descriptors(&wired.listeners)?);
            io::Result::Ok(Placed {
                name: wired.name().to_owned(),
                build,
                run: wired.spec.run,
                listeners,
            })
        };
        let inherited =
            wiring.stop.ports.iter().filter(|bound| bound.origin == wiring::Origin::EarlierBuild);
        let bound = inherited.filter_map(|Binding { port, role, .. }| match role {
            StopRole::Motion(message) => {
                Some((port.instance.clone(), port.port.clone(), message.clone().map(ByteBuf::from)))
            }
            _ => None,
        });
        let mut blueprint = Records::new("blueprint")?;
        blueprint.append(&Blueprint {
            table_path: wiring.table.path.clone().into(),
            table: wiring.table.source.text.clone(),
            schemas: wiring.schemas.catalog.sets().to_vec(),
            schema_files: wiring.schemas.files.iter().map(Into::into).collect(),
            instances: wiring.instances.iter().map(place).collect::<io::Result<_>>()?,
            isolated: wiring.isolated.clone(),
            bound: bound.collect(),
        })?;
        Ok(Self { blueprint: blueprint.file, specs: write_specs(wiring, Records::new("specs")?)? })
    }
}

pub(crate) fn write_specs(wiring: &Wiring, mut out: Records) -> io::Result<File> {
    let mut all = Specs::default();
    for Spec { about, description, request, .. } in
        wiring.instances.iter().map(|wired| &*wired.spec)
    {
        let (mut description, mut request) = (description.clone(), request.clone());
        for of in types(&mut description, &mut request) {
            let known = all.definitions.iter().rposition(|known| *known == of.descriptor);
            let index = known.unwrap_or(all.definitions.len()).to_le_bytes().to_vec();
            let definition = std::mem::replace(&mut of.descriptor, index);
            all.definitions.extend(known.is_none().then(|| definition.into()));
        }
        all.specs.push((about.clone(), description, request));
    }
    out.append(&all).map(|()| out.file)
}

fn types<'a>(
    description: &'a mut Description,
    request: &'a mut CreateRequest,
) -> impl Iterator<Item = &'a mut MessageType> {
    description
        .ports
        .iter_mut()
        .filter_map(|port| port.message_type.as_mut())
        .chain(&mut request.types)
}

impl Blueprint {
    /// The wiring, from `specs` or else from asking every plugin again.
    pub fn wiring(
        &self,
        specs: Option<&File>,
        leftovers: &Leftovers,
        loader: &Loader,
    ) -> Result<Wiring> {
        let Specs { definitions, specs } =
            specs.map_or(Ok(Specs::default()), Records::read_one).during("read the hand-over")?;
        let (mut specs, mut choices) = (specs.into_iter(), HashMap::new());
        for Placed { name, build, run, .. } in &self.instances {
            let build =
                leftovers.build(build, loader).during(format_args!("take over `{name}`"))?;
            let Some((about, mut description, mut request)) = specs.next() else {
                choices.insert(name.clone(), Choice::Build(build));
                continue;
            };
            for of in types(&mut description, &mut request) {
                let index =
                    of.descriptor.first_chunk().map_or(0, |index| usize::from_le_bytes(*index));
                of.descriptor = definitions[index].to_vec();
            }
            let run = if self.isolated.contains_key(name) { Placement::Process } else { *run };
            choices.insert(
                name.clone(),
                Choice::Spec(Arc::new(Spec { build, about, run, description, request })),
            );
        }
        let mut schemas = Schemas {
            files: self.schema_files.iter().map(Into::into).collect(),
            ..Schemas::default()
        };
        self.schemas.iter().for_each(|set| _ = schemas.catalog.add(set));
        let table = Arc::new(Table::parse(Path::new(&self.table_path), &self.table)?);
        let mut wiring =
            Wiring::check_with(table, Some(schemas), loader, &choices, &self.isolated)?;
        for (wired, placed) in wiring.instances.iter_mut().zip(&self.instances) {
            wired.listeners = leftovers.descriptors(&placed.listeners, true);
        }
        wiring.bind_too(self.bound.iter().map(|(instance, port, message)| Binding {
            port: PortName { instance: instance.clone(), port: port.clone() },
            role: StopRole::Motion(message.as_ref().map(|message| message.to_vec())),
            origin: wiring::Origin::EarlierBuild,
        }));
        Ok(wiring)
    }
}

pub(super) fn store_build(build: &Build) -> io::Result<StoredBuild> {
    Ok(match &build.origin {
        Origin::Linked(code) => StoredBuild::Linked(code.name()),
        Origin::Library(image) => {
            // One copy serves every file that has the same bytes.
            let path = build.path.clone().unwrap_or_default().into();
            StoredBuild::Library(
                Fd::of(&image.file)?,
                crate::loader::ImageFacts { path, ..image.facts.clone() },
            )
        }
    })
}

pub(super) fn store_descriptors(descriptors: &[Descriptor]) -> io::Result<Vec<(String, Fd)>> {
    let open = descriptors.iter().filter_map(|named| Some((&named.name, named.fd.as_ref()?)));
    open.map(|(name, fd)| Ok((name.clone(), Fd::of(fd)?))).collect()
}
