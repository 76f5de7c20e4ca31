//! Poses and outlines from the example robot's attributes.
//!
//! A port is x and y (big-endian i16, mm), then dx and dy (i8, pointing into the module). A
//! module's attributes are its outline as x, y pairs. Linked ports lie face to face.

use std::collections::BTreeMap;

use robot_broker_plugin::messages::geometry_msgs::{Point, Pose2D};

use crate::modrob::Placement;
use crate::modrob::problem::Kind;
use crate::roster::Roster;
use crate::survey::Survey;
use crate::wire::Structure;

struct Shape {
    ports: Vec<Pose2D>,
    outline: Vec<(f64, f64)>,
}

fn metres(high: u8, low: u8) -> f64 {
    f64::from(i16::from_be_bytes([high, low])) / 1000.0
}

impl Shape {
    fn parse(structure: &Structure) -> Result<Self, &'static str> {
        let (ports, rest) = structure.port_attributes.as_chunks::<6>();
        if ports.len() != structure.neighbours.len() || !rest.is_empty() {
            return Err("a port's attributes are not 6 bytes");
        }
        if ports.iter().any(|port| port[4..] == [0, 0]) {
            return Err("a port has no direction");
        }
        let (corners, []) = structure.attributes.as_chunks::<4>() else {
            return Err("its attributes are not x, y pairs of 4 bytes");
        };
        let port = |&[x1, x0, y1, y0, dx, dy]: &[u8; 6]| Pose2D {
            x: metres(x1, x0),
            y: metres(y1, y0),
            theta: f64::from(dy.cast_signed()).atan2(dx.cast_signed().into()),
        };
        let corner = |&[x1, x0, y1, y0]: &[u8; 4]| (metres(x1, x0), metres(y1, y0));
        Ok(Self {
            ports: ports.iter().map(port).collect(),
            outline: corners.iter().map(corner).collect(),
        })
    }
}

fn transform(frame: Pose2D, (x, y): (f64, f64)) -> (f64, f64) {
    let (sin, cos) = frame.theta.sin_cos();
    (frame.x + x * cos - y * sin, frame.y + x * sin + y * cos)
}

/// The pose that puts `port` face to face with `parent_port` of a module at `parent`.
fn dock(parent: Pose2D, parent_port: Pose2D, port: Pose2D) -> Pose2D {
    let (x, y) = transform(parent, (parent_port.x, parent_port.y));
    let (sin, cos) =
        (parent.theta + parent_port.theta + std::f64::consts::PI - port.theta).sin_cos();
    let theta = sin.atan2(cos);
    let (x, y) = transform(Pose2D { x, y, theta }, (-port.x, -port.y));
    Pose2D { x, y, theta }
}

/// Places every module that can be reached from `root` through well-formed ones.
pub(crate) fn place(roster: &Roster, survey: &mut Survey, root: u8) -> BTreeMap<u8, Placement> {
    let mut shapes = BTreeMap::new();
    for (id, known) in &roster.modules {
        match Shape::parse(&known.structure) {
            Ok(shape) => drop(shapes.insert(*id, shape)),
            Err(why) => {
                survey.report(Kind::Geometry, &[*id], format!("cannot place module {id}: {why}"));
            }
        }
    }
    let mut poses = BTreeMap::new();
    if shapes.contains_key(&root) {
        poses.insert(root, Pose2D::default());
    } else if !roster.modules.contains_key(&root) {
        survey.report(Kind::Geometry, &[root], format!("the root, module {root}, is absent"));
    }
    for (id, joint) in &survey.tree {
        if let (Some(parent), Some(shape)) = (poses.get(&joint.neighbour), shapes.get(id)) {
            let parent_port = shapes[&joint.neighbour].ports[joint.neighbour_port];
            poses.insert(*id, dock(*parent, parent_port, shape.ports[joint.port]));
        }
    }
    let placement = |(id, pose): (u8, Pose2D)| {
        let corners = shapes[&id].outline.iter().map(|corner| transform(pose, *corner));
        let outline = corners.map(|(x, y)| Point { x, y, z: 0.0 }).collect();
        (id, Placement { pose: Some(pose), outline })
    };
    poses.into_iter().map(placement).collect()
}
