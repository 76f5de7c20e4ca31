use std::f64::consts::FRAC_PI_2;

use plugin_modrob::modrob::event::Kind::{Joined, Left, Moved};
use plugin_modrob::modrob::problem::Kind;
use plugin_modrob::{Device, Link, Modrob, Topology};
use plugin_modrob_sim::{Attach, Detach, Faults, Joint};
use robot_broker_plugin::Health;
use robot_broker_plugin::messages::std_msgs::Empty;
use robot_broker_testing::TestHost;

use crate::rig::{ARM, Rig};

fn ids(topology: &Topology) -> Vec<u32> {
    topology.modules.iter().map(|module| module.id).collect()
}

#[test]
fn the_topology_has_modules_devices_and_links() {
    let mut rig = Rig::discovered(ARM, "");
    rig.run(1000);
    let topology = rig.topology();
    assert_eq!(ids(&topology), [130, 131, 132]);
    let (hub, bar) = (&topology.modules[0], &topology.modules[1]);
    assert!(hub.devices_known && hub.devices.is_empty());
    assert_eq!(bar.neighbours, [130, 132]);
    assert_eq!(bar.port_attributes[1], [0, 160, 0, 0, 255, 0]);
    let sensor = Device { id: 1, command_size: 0, data_size: 2, attributes: vec![7, 8, 9] };
    assert_eq!(bar.devices[0], sensor);
    let first = Link { module: 130, port: 2, neighbour: 131, neighbour_port: 0 };
    let second = Link { module: 131, port: 1, neighbour: 132, neighbour_port: 1 };
    assert_eq!((topology.links, topology.problems), (vec![first, second], vec![]));
    assert_eq!(rig.events(), [(Joined, 130), (Joined, 131), (Joined, 132)]);
    assert_eq!(rig.host.health(), Health::Ok);
    rig.run(5000);
    assert_eq!(rig.host.published("topology"), 0, "nothing has changed");
}

#[test]
fn modules_are_placed_face_to_face() {
    let topology = Rig::discovered(ARM, "geometry: true").topology();
    let placement = |index: usize| topology.modules[index].placement.clone().unwrap();
    let near = |a: f64, b: f64| assert!((a - b).abs() < 1e-9, "{a} is not {b}");
    for (index, y, theta) in [(1, 0.031, FRAC_PI_2), (2, 0.351, -FRAC_PI_2)] {
        let pose = placement(index).pose.unwrap();
        near(pose.x, 0.042);
        near(pose.y, y);
        near(pose.theta, theta);
    }
    near(placement(1).outline[1].x, 0.022);
    near(placement(1).outline[1].y, 0.191);
}

#[test]
fn a_module_joins_moves_and_leaves() {
    let mut rig = Rig::discovered(ARM, "");
    rig.events();
    rig.sim.send("attach", &Attach { module: 133, joints: vec![] });
    rig.run(1000);
    assert_eq!(rig.events(), [(Joined, 133)]);
    for neighbour_port in [0, 1] {
        let joints = vec![Joint { port: 0, neighbour: 130, neighbour_port }];
        rig.sim.send("attach", &Attach { module: 133, joints });
        rig.run(1000);
        assert_eq!(rig.events(), [(Moved, 133)]);
    }
    rig.sim.send("detach", &Detach { module: 133 });
    rig.run(3000);
    assert_eq!(rig.events(), [(Left, 133)]);
    assert_eq!(ids(&rig.topology()), [130, 131, 132]);
}

#[test]
fn lost_datagrams_are_no_departure() {
    let mut rig = Rig::discovered(ARM, "");
    rig.run(1000);
    let _ = (rig.events(), rig.topology());
    rig.faults(131, Faults { lose_next: 2, ..Faults::default() });
    rig.run(6000);
    assert_eq!((rig.events(), rig.host.published("topology")), (vec![], 0));
}

#[test]
fn odd_structures_are_reported() {
    let modules = "
        (id: 1, ports: [(to: 2), (to: 3)]), (id: 2, ports: [(to: 1), (to: 3), (to: 99)]),
        (id: 3, ports: [(to: 1), (to: 2), (to: 4)]), (id: 4),
        (id: 5, ports: [(to: 6), (to: 6)]), (id: 6, ports: [(to: 5), (to: 5)]),";
    let mut rig = Rig::discovered(modules, "");
    let topology = rig.topology();
    assert_eq!(
        Vec::from_iter(topology.problems.iter().map(|p| (p.kind(), &p.modules[..]))),
        [
            (Kind::SilentNeighbour, &[2, 99][..]),
            (Kind::OneSided, &[3, 4]),
            (Kind::Loop, &[2, 3]),
            (Kind::Island, &[4]),
            (Kind::Loop, &[5, 6]),
            (Kind::Island, &[5, 6]),
        ]
    );
    assert_eq!(Vec::from_iter(topology.modules.iter().map(|m| m.island)), [0, 0, 0, 1, 2, 2]);
    assert!(matches!(rig.host.health(), Health::Warning(_)));
}

#[test]
fn attributes_outside_the_convention_leave_a_module_unplaced() {
    let modules = "(id: 1, ports: [(to: 2, inward: (1, 0))]), (id: 2, ports: [(to: 1)])";
    let topology = Rig::discovered(modules, "geometry: true").topology();
    assert!(topology.modules[0].placed && !topology.modules[1].placed);
    assert_eq!(topology.problems[0].text, "cannot place module 2: a port has no direction");
}

#[test]
fn a_discovery_can_be_asked_for() {
    let mut rig = Rig::discovered(ARM, "");
    rig.sim.send("attach", &Attach { module: 133, joints: vec![] });
    rig.host.call("discover", &Empty {});
    rig.host.swap().unwrap();
    rig.run(50);
    assert_eq!(ids(&rig.host.take::<Topology>("discovered")[0]), [130, 131, 132, 133]);
}

#[test]
fn a_full_subnet_is_discovered() {
    let modules = (2..=254).map(|id| format!("(id: {id}, devices: [(data: [{id}])]),"));
    let topology = Rig::discovered(&modules.collect::<String>(), "").topology();
    assert_eq!(topology.modules.iter().filter(|module| module.devices.len() == 1).count(), 253);
}

#[test]
fn cut_or_late_structures_discover_nothing() {
    for (faults, counter) in [
        (Faults { truncate: 1, ..Faults::default() }, "bad_replies"),
        (Faults { delay_ms: 60, ..Faults::default() }, "late_replies"),
    ] {
        let mut rig = Rig::faulty(ARM, "", faults);
        rig.run(200);
        assert_eq!((ids(&rig.topology()), rig.host.counter(counter)), (vec![], 3));
        assert!(matches!(rig.host.health(), Health::Unhealthy(why) if why.contains("no module")));
    }
}

#[test]
fn a_swap_repeats_no_event() {
    let mut rig = Rig::discovered(ARM, "");
    rig.events();
    rig.host.swap().unwrap();
    rig.run(2000);
    assert_eq!((rig.events(), ids(&rig.topology())), (vec![], vec![130, 131, 132]));
}

#[test]
fn bad_settings_are_named() {
    for (config, expected) in [
        ("()", "subnet"),
        (r#"(subnet: "127.0.0.0/16")"#, "is no IPv4 /24"),
        (r#"(subnet: "127.0.0.7/24")"#, "write 127.0.0.0/24"),
        (r#"(subnet: "127.0.0.0/24", misses: 1)"#, "at least 2"),
        (r#"(subnet: "127.0.0.0/24", actuators: {"a": (module: 1, device: 0)})"#, "1 to 127"),
    ] {
        let problems = TestHost::builder::<Modrob>(config).problems();
        assert!(problems[0].message.contains(expected), "{problems:?}");
    }
}
