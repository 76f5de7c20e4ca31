//! State, a blackboard, a recording and a status that a release has left.

use std::fs::read;
use std::path::Path;
use std::time::Duration;

use e2e::{Folder, Robot, Value, assert_says, json};
use parsers::Unstarted;
use robot_broker_plugin::Plugin;
use robot_broker_plugin::messages::std_msgs::Bool;
use robot_broker_testing::Builder;

#[test]
fn its_robot_runs_on_its_files_and_prints_its_keys() {
    for release in frozen::releases() {
        let folder = Folder::copy(&release.join("tables"), frozen::EVERYTHING);
        folder.write("blackboard.redb", read(release.join("blackboard.redb")).unwrap());
        folder.write("old.mcap", read(release.join("recording.mcap")).unwrap());
        let robot = Robot::start_in(folder, &[]);

        let notes = robot.call("blackboard.history", json!({"name": "note"}));
        assert_eq!(notes["msgs"], json!([3, 2, 1].map(|n| format!(r#"{{"data": "señal {n}"}}"#))));

        let mut odometry = robot.echo("base.odom");
        assert_says(&robot.ok(&["replay", "old.mcap", "base.odom", "--speed", "100"]), &["played"]);
        odometry.find("the old drive is played", |odom| {
            odom["pose"]["pose"]["position"]["x"].as_f64() > Some(0.1)
        });

        let released: Value =
            serde_json::from_slice(&read(release.join("status.json")).unwrap()).unwrap();
        let today =
            frozen::shape(&serde_json::from_str(&robot.ok(&["status", "--json"])).unwrap(), "");
        let gone: Vec<_> = frozen::shape(&released, "").difference(&today).cloned().collect();
        assert!(gone.is_empty(), "{gone:#?}");
    }
}

/// The version and the bytes of a state from a swap.
type Saved = (u32, Vec<u8>);

/// An instance of `P` as the release's table has it, for each state that the release left of it.
fn from_each_state<P: Plugin>(release: &Path, table: &str) -> Vec<(Builder, Option<Saved>)> {
    let builder = frozen::builder::<P>(&release.join("tables").join(table));
    let mut all = Vec::new();
    for file in frozen::files(&release.join("state")) {
        let name = file.file_name().unwrap().to_str().unwrap();
        let [plugin, kind, version] = name.split('.').collect::<Vec<_>>()[..] else {
            panic!("{name}")
        };
        let (version, bytes) = (version.parse().unwrap(), read(&file).unwrap());
        if plugin == P::NAME {
            all.push((builder.clone().checkpoint(version, &bytes), None));
        }
        if plugin == P::NAME && kind == "saved" {
            all.push((builder.clone().saved(version, &bytes), Some((version, bytes))));
        }
    }
    assert!(!all.is_empty(), "{} has left no state", P::NAME);
    all
}

/// Whether `new` has all that `old` has. It may have further fields.
fn holds(new: &ciborium::Value, old: &ciborium::Value) -> bool {
    use ciborium::Value::{Array, Map};
    match (new, old) {
        (Map(new), Map(old)) => old
            .iter()
            .all(|(key, old)| new.iter().any(|(name, new)| name == key && holds(new, old))),
        (Array(new), Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| holds(new, old))
        }
        _ => new == old,
    }
}

/// Every state must be taken. With `whole`, one from a swap must also be saved again with nothing
/// lost; a plugin that raises its version tests its migration instead.
fn check<P: Plugin>(table: &str, whole: bool) {
    let cbor = |bytes: &[u8]| ciborium::from_reader(bytes).unwrap();
    for (builder, saved) in frozen::releases()
        .iter()
        .flat_map(|release| from_each_state::<Unstarted<P>>(release, table))
    {
        let mut host = builder.start().unwrap_or_else(|error| panic!("{}: {error}", P::NAME));
        if let Some((version, old)) = saved.filter(|_| whole) {
            host.swap().unwrap();
            let (today, new) = host.checkpoint().unwrap();
            assert_eq!(today, version, "{}", P::NAME);
            assert!(holds(&cbor(new), &cbor(&old)), "{} has lost some of its state", P::NAME);
        }
    }
}

macro_rules! states {
    ($($test:ident: $plugin:ty, $table:expr, $whole:expr;)*) => {$(
        #[test]
        fn $test() {
            check::<$plugin>($table, $whole);
        }
    )*};
}

// `android_tcp` and `ros1` set part of their state aside until the start has found their sockets.
// `web` has raised its version, and its own tests hold the migration.
states! {
    android_tcp: plugin_android_tcp::AndroidTcp, frozen::EVERYTHING, false;
    base_driver: plugin_base_driver::BaseDriver, frozen::EVERYTHING, true;
    basic_modules: plugin_basic_modules::BasicModules, frozen::EVERYTHING, true;
    blackboard: plugin_blackboard::Blackboard, frozen::EVERYTHING, true;
    can_distributor: plugin_can_distributor::CanDistributor, frozen::EVERYTHING, true;
    external: plugin_external::External, frozen::EVERYTHING, true;
    gripper_driver: plugin_gripper_driver::GripperDriver, frozen::EVERYTHING, true;
    modrob: plugin_modrob::Modrob, frozen::EVERYTHING, true;
    modrob_sim: plugin_modrob_sim::ModrobSim, frozen::EVERYTHING, true;
    modulo_base: plugin_modulo_base::ModuloBase, frozen::EVERYTHING, true;
    moma_sim: plugin_moma_sim::MomaSim, frozen::EVERYTHING, true;
    mux: plugin_mux::Mux, frozen::EVERYTHING, true;
    ros1: plugin_ros1::Ros1, frozen::EVERYTHING, false;
    ros2: plugin_ros2::Ros2, "ros2.ron", true;
    transform: plugin_transform::Transform, frozen::EVERYTHING, true;
    udp_module: plugin_udp_module::UdpModule, frozen::EVERYTHING, true;
    web: plugin_web::Web, frozen::EVERYTHING, false;
    zenoh: plugin_zenoh::Zenoh, "zenoh-robot.ron", true;
}

#[test]
fn a_stop_that_a_release_latched_still_holds() {
    for release in frozen::releases() {
        for (builder, _) in from_each_state::<plugin_mux::Mux>(&release, frozen::EVERYTHING) {
            let mut host = builder.start().unwrap();
            host.advance(Duration::from_secs(1));
            assert_eq!(host.take::<Bool>("stopped"), [Bool { data: true }]);
        }
    }
}
