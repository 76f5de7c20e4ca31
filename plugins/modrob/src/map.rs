//! The topology message, and the events that lead from one to the next. No I/O.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::modrob::event::Kind;
use crate::roster::{Known, Roster};
use crate::survey::{Joint, Survey};
use crate::{Config, Device, Event, Module, Topology, geometry, wire};

/// Where each module was when it last answered.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Map {
    root: Option<u8>,
    places: BTreeMap<u8, Place>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Place {
    neighbours: Vec<u8>,
    /// The joint that leads towards the root.
    anchor: Option<Joint>,
}

impl Place {
    /// A module that only gains or loses something beyond it has stayed where it was.
    fn has_moved(&self, now: &Place, joints: &[Joint]) -> bool {
        match (self.anchor, now.anchor) {
            (Some(anchor), _) => !joints.contains(&anchor),
            (None, Some(anchor)) => self.neighbours.get(anchor.port) != Some(&anchor.neighbour),
            (None, None) => false,
        }
    }
}

fn widen(ids: &[u8]) -> Vec<u32> {
    ids.iter().copied().map(u32::from).collect()
}

fn event(kind: Kind, id: u8, place: &Place) -> Event {
    Event { kind: kind.into(), module: id.into(), neighbours: widen(&place.neighbours) }
}

impl Map {
    pub fn redraw(&mut self, roster: &Roster, config: &Config) -> (Topology, Vec<Event>) {
        // The root stays while it is there, so that a newcomer does not shift every pose.
        let staying = self.root.filter(|root| roster.modules.contains_key(root));
        self.root = config.root.or(staying).or(roster.modules.keys().next().copied());
        let mut survey = Survey::of(roster, self.root);
        let events = self.follow(roster, &survey);
        let root = self.root.filter(|_| config.geometry);
        let mut placed = root.map(|root| geometry::place(roster, &mut survey, root));
        let module = |(id, known): (&u8, &Known)| {
            let placement = placed.as_mut().and_then(|placed| placed.remove(id));
            let island = survey.islands[id];
            Module { island, placed: placement.is_some(), placement, ..describe(*id, known) }
        };
        let modules = roster.modules.iter().map(module).collect();
        let Survey { links, problems, .. } = survey;
        (Topology { modules, links, problems, root: self.root.unwrap_or(0).into() }, events)
    }

    fn follow(&mut self, roster: &Roster, survey: &Survey) -> Vec<Event> {
        let left = self.places.extract_if(.., |id, _| !roster.modules.contains_key(id));
        let mut events: Vec<_> = left.map(|(id, place)| event(Kind::Left, id, &place)).collect();
        let anchors: BTreeMap<u8, Joint> = survey.tree.iter().copied().collect();
        for (id, known) in roster.modules.iter().filter(|(_, known)| known.missed == 0) {
            let neighbours = known.structure.neighbours.clone();
            let place = Place { neighbours, anchor: anchors.get(id).copied() };
            let joints = survey.joints.get(id).map_or(&[][..], Vec::as_slice);
            let kind = match self.places.get(id) {
                None => Some(Kind::Joined),
                Some(before) => before.has_moved(&place, joints).then_some(Kind::Moved),
            };
            events.extend(kind.map(|kind| event(kind, *id, &place)));
            self.places.insert(*id, place);
        }
        events
    }
}

fn describe(id: u8, known: &Known) -> Module {
    let device = |(id, device): (u32, &wire::Device)| Device {
        id,
        command_size: device.command_size.into(),
        data_size: device.data_size.into(),
        attributes: device.attributes.clone(),
    };
    let structure = &known.structure;
    Module {
        id: id.into(),
        neighbours: widen(&structure.neighbours),
        devices: (1..).zip(known.devices.iter().flatten()).map(device).collect(),
        port_attributes: structure.attributes_by_port().into_iter().map(Vec::from).collect(),
        attributes: structure.attributes.clone(),
        devices_known: known.devices.is_some(),
        ..Module::default()
    }
}
