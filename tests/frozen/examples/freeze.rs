//! `cargo run -p frozen --example freeze FOLDER` runs `FOLDER/tables/everything.ron`, and writes
//! what that stores and prints beside it. It replaces no file.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use e2e::{Folder, Simulation, json};
use parsers::Unstarted;
use robot_broker_plugin::Plugin;
use robot_broker_plugin::messages::{basic_modules::Run, std_msgs::Bool};
use robot_broker_testing::TestHost;

fn write(path: PathBuf, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    File::create_new(path).unwrap().write_all(bytes.as_ref()).unwrap();
}

/// These checkpoint as they start, in a format of its own, which hides what the swap has saved.
const TWO_FORMATS: [&str; 2] = ["basic_modules", "modrob"];

fn keep_state(robot: &mut Simulation, release: &Path, instance: &str) {
    let plugin = robot.broker.wiring().get(instance).unwrap().plugin.clone();
    for kind in ["checkpoint", "saved"] {
        let hidden = kind == "saved" && TWO_FORMATS.contains(&&*plugin);
        if let Some(state) = robot.broker.checkpoint(instance).filter(|_| !hidden) {
            write(release.join(format!("state/{plugin}.{kind}.{}", state.version)), state.bytes());
        }
        robot.swap(instance, e2e::library(&plugin)).unwrap();
    }
}

/// The same on the test host, after `work`.
fn keep_saved<P: Plugin>(release: &Path, table: &str, work: impl FnOnce(&mut TestHost)) {
    let mut host = frozen::builder::<P>(&release.join("tables").join(table)).start().unwrap();
    work(&mut host);
    host.swap_to::<Unstarted<P>>().unwrap();
    let (version, bytes) = host.checkpoint().unwrap();
    write(release.join(format!("state/{}.saved.{version}", P::NAME)), bytes);
}

fn main() {
    let release = std::path::absolute(std::env::args_os().nth(1).expect("name a folder")).unwrap();
    let mut robot = Simulation::start_in(Folder::copy(&release.join("tables"), frozen::EVERYTHING));

    let topology = robot.tap("modrob.topology");
    robot.until("the modules are found", |robot| {
        robot.advance(5);
        robot.take(&topology).pop().filter(|found| found["modules"][3].is_object())
    });
    robot.publish("gripper.command", json!({"position": 0.03}));
    robot.request("modules.run", json!({"task": "ida_y_vuelta"}));
    for n in 1..=3 {
        let value = format!(r#"{{"data": "señal {n}"}}"#);
        let set = json!({"names": ["note"], "rostypes": ["std_msgs/String"], "msgs": [value]});
        robot.request("blackboard.set", set);
        robot.publish("udp.tx", json!({"code": n}));
    }
    robot.advance(1500);
    let mut phone = TcpStream::connect(robot.listener("android")).unwrap();
    phone.write_all(&[1, 0, 16, 3]).unwrap();
    robot.until("the phone is in", |robot| {
        (robot.status().plugins[0].counters["connections"] > 0).then_some(())
    });
    let names: Vec<String> = robot.status().plugins.into_iter().map(|plugin| plugin.name).collect();
    let (later, now): (Vec<_>, Vec<_>) =
        names.iter().partition(|name| ["mux", "ros"].contains(&name.as_str()));
    now.iter().for_each(|name| keep_state(&mut robot, &release, name));
    robot.publish("mux.stop", json!({}));
    later.iter().for_each(|name| keep_state(&mut robot, &release, name));
    keep_saved::<plugin_basic_modules::BasicModules>(&release, frozen::EVERYTHING, |host| {
        host.call("run", &Run { task: "ida_y_vuelta".into() });
    });
    keep_saved::<plugin_modrob::Modrob>(&release, frozen::EVERYTHING, |host| {
        host.run_until(|host| {
            robot.advance(5);
            host.advance(Duration::from_millis(5));
            host.published("distance") > 1
        });
    });
    // The bridges are not started, since DDS would multicast.
    let stop = |host: &mut TestHost| host.send("stopped", &Bool { data: true });
    keep_saved::<Unstarted<plugin_ros2::Ros2>>(&release, "ros2.ron", stop);
    keep_saved::<Unstarted<plugin_zenoh::Zenoh>>(&release, "zenoh-robot.ron", stop);

    let mut status = serde_json::to_string_pretty(&robot.status()).unwrap() + "\n";
    for folder in [robot.folder.path(""), e2e::programs().join("")] {
        status = status.replace(folder.to_str().unwrap(), "/robot/");
    }
    write(release.join("status.json"), status);
    robot.broker.end_instances().unwrap();
    for file in ["blackboard.redb", "recording.mcap"] {
        write(release.join(file), fs::read(robot.folder.path(file)).unwrap());
    }
    write(
        release.join("names.txt"),
        frozen::names(&release).into_iter().map(|name| name + "\n").collect::<String>(),
    );
}
