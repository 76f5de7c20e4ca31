//! The quick start's modular robot, in the real broker.

use e2e::{Folder, Robot, Value, assert_says, json, library};

fn ids(topology: &Value) -> Value {
    topology["modules"].as_array().unwrap().iter().map(|module| module["id"].clone()).collect()
}

#[test]
fn the_topology_follows_a_module_that_is_attached_and_detached() {
    let mut robot = Robot::start_in(Folder::example("robot.ron", &[(":1717", ":0")]), &[]);
    let mut topology = robot.echo("modrob.topology");
    topology.find("four are found", |found| ids(found) == json!([130, 131, 132, 133]));
    assert_eq!(robot.call("modrob.read", json!({"module": 131, "device": 1}))["data"], "6wM=");
    robot.echo("modrob.distance").find("the sensor is polled", |reading| reading["data"] == "6wM=");
    let mut writes = robot.echo("modrob_sim.writes");
    robot.publish("modrob.servo", json!({"data": "Wg=="}));
    assert_eq!(writes.read(), json!({"module": 131, "device": 2, "data": "Wg=="}));

    let mut events = robot.echo("modrob.events");
    robot.call("modrob_sim.attach", json!({"module": 134}));
    let grown = topology.find("134 is there", |found| found["links"][3]["neighbour"] == 134);
    assert_eq!((&grown["modules"][4]["placed"], &grown["problems"]), (&json!(true), &json!([])));
    assert_eq!(events.read(), json!({"kind": "JOINED", "module": 134, "neighbours": [132]}));

    robot.ok(&["swap", "modrob", library("modrob").to_str().unwrap()]);
    robot.call("modrob_sim.detach", json!({"module": 134}));
    topology.find("134 is gone", |found| ids(found) == json!([130, 131, 132, 133]));
    assert_eq!(events.read(), json!({"kind": "LEFT", "module": 134, "neighbours": [132]}));
    assert_eq!(robot.status().plugin("modrob_sim").unwrap().counters["hazards"], 0);
    robot.stop();
}

#[test]
fn no_actuator_is_written_while_the_stop_is_latched() {
    let robot = Robot::start_in(Folder::example("robot.ron", &[(":1717", ":0")]), &[]);
    robot.echo("modrob.distance").find("the sensor is polled", |reading| reading["data"] == "6wM=");
    let mut writes = robot.echo("modrob_sim.writes");
    robot.ok(&["stop"]);
    for (port, message) in [
        ("modrob.servo", json!({"data": "AQ=="})),
        ("modrob.write", json!({"module": 131, "device": 2, "data": "Ag=="})),
    ] {
        assert_says(&robot.refused(&["pub", port, &message.to_string()]), &["latched"]);
    }
    robot.ok(&["release"]);
    robot.publish("modrob.servo", json!({"data": "Aw=="}));
    assert_eq!(writes.read()["data"], "Aw==");
}
