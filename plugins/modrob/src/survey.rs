//! From each module's own report to the links, islands and oddities of the whole robot.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use crate::modrob::problem::Kind;
use crate::roster::Roster;
use crate::{Link, Problem};

/// A link as seen from one end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Joint {
    pub port: usize,
    pub neighbour: u8,
    pub neighbour_port: usize,
}

#[derive(Default)]
pub(crate) struct Survey {
    pub joints: BTreeMap<u8, Vec<Joint>>,
    /// Every module but the first of each island, after its parent, with its joint to that parent.
    pub tree: Vec<(u8, Joint)>,
    pub islands: BTreeMap<u8, u32>,
    pub links: Vec<Link>,
    pub problems: Vec<Problem>,
}

impl Survey {
    pub fn of(roster: &Roster, root: Option<u8>) -> Self {
        let mut survey = Self::default();
        roster.modules.keys().for_each(|id| survey.pair_ports(roster, *id));
        let mut island = 0;
        for first in root.into_iter().chain(roster.modules.keys().copied()) {
            if roster.modules.contains_key(&first) && !survey.islands.contains_key(&first) {
                survey.walk(first, island);
                island += 1;
            }
        }
        survey
    }

    pub fn report(&mut self, kind: Kind, modules: &[u8], text: String) {
        let modules = modules.iter().copied().map(u32::from).collect();
        self.problems.push(Problem { kind: kind.into(), modules, text });
    }

    /// Where two modules touch more than once, their ports are paired in order.
    fn pair_ports(&mut self, roster: &Roster, id: u8) {
        let mine = &roster.modules[&id].structure.neighbours;
        for (port, &neighbour) in mine.iter().enumerate().filter(|(_, other)| **other != 0) {
            let said = || format!("module {id} has module {neighbour} on port {port}");
            let Some(other) = roster.modules.get(&neighbour) else {
                let text = format!("{}, which does not answer", said());
                self.report(Kind::SilentNeighbour, &[id, neighbour], text);
                continue;
            };
            let rank = mine[..port].iter().filter(|earlier| **earlier == neighbour).count();
            let theirs = other.structure.neighbours.iter().enumerate();
            let back = theirs.filter(|(_, back)| **back == id && neighbour != id).nth(rank);
            let Some((neighbour_port, _)) = back else {
                let text = format!("{}, which does not name it back", said());
                self.report(Kind::OneSided, &[id, neighbour], text);
                continue;
            };
            self.joints.entry(id).or_default().push(Joint { port, neighbour, neighbour_port });
            if id < neighbour {
                self.links.push(Link {
                    module: id.into(),
                    port: port as u32,
                    neighbour: neighbour.into(),
                    neighbour_port: neighbour_port as u32,
                });
            }
        }
    }

    fn walk(&mut self, first: u8, island: u32) {
        let (mut queue, mut members) = (VecDeque::from([(first, None)]), Vec::new());
        self.islands.insert(first, island);
        while let Some((id, came_by)) = queue.pop_front() {
            members.push(id);
            for joint in self.joints.get(&id).cloned().unwrap_or_default() {
                let Joint { port, neighbour, neighbour_port } = joint;
                if self.islands.insert(neighbour, island).is_none() {
                    let back = Joint { port: neighbour_port, neighbour: id, neighbour_port: port };
                    self.tree.push((neighbour, back));
                    queue.push_back((neighbour, Some(neighbour_port)));
                } else if came_by != Some(port) && members.contains(&neighbour) {
                    let text = format!("the link from module {neighbour} to {id} closes a loop");
                    self.report(Kind::Loop, &[neighbour, id], text);
                }
            }
        }
        if island > 0 {
            members.sort_unstable();
            self.report(Kind::Island, &members, format!("not linked to the rest: {members:?}"));
        }
    }
}
