//! The quick start's skills driving its simulated base through `mux`, and the descriptor command.

use e2e::{Folder, Robot, Simulation, Value, assert_says, json, library};

fn robot() -> Simulation {
    let mut robot = Simulation::start_in(Folder::example("robot.ron", &[(":1717", ":0")]));
    robot.advance(500);
    robot
}

fn ask(robot: &mut Simulation, name: &str) -> Value {
    let values = robot.tap("blackboard.values");
    robot.request("blackboard.get", json!({"var_names": [name]}));
    let reply = robot.until("the blackboard answers", |robot| robot.take(&values).pop());
    serde_json::from_str(reply["msgs"][0].as_str().unwrap()).unwrap()
}

fn position(robot: &mut Simulation) -> (f64, f64) {
    let at = &ask(robot, "odom")["pose"]["pose"]["position"];
    (at["x"].as_f64().unwrap(), at["y"].as_f64().unwrap())
}

#[test]
fn the_task_drives_there_and_back_through_swaps() {
    let mut robot = robot();
    let [finished, results] =
        ["modules.finished", "modulo_base.result"].map(|port| robot.tap(port));
    robot.request("modules.run", json!({"task": "ida_y_vuelta"}));
    for (instance, plugin) in [("modules", "basic_modules"), ("modulo_base", "modulo_base")] {
        robot.advance(1000);
        robot.swap(instance, library(plugin)).unwrap();
    }
    robot.advance(20_000);
    let [end] = robot.take(&finished).try_into().unwrap();
    assert_eq!(
        (&end["status"], &end["step"], &end["attempt"]),
        (&json!("OK"), &json!(3), &json!(1))
    );
    let results = robot.take(&results);
    let there: Value = serde_json::from_str(results[0]["msgs"][1].as_str().unwrap()).unwrap();
    assert!(results.len() == 3 && (there["x"].as_f64().unwrap() - 0.5).abs() < 0.06, "{there}");
    let (x, y) = position(&mut robot);
    assert!(x.hypot(y) < 0.06, "{x} {y}");
    assert_eq!(ask(&mut robot, "bandera_exito"), json!({"data": true}));
}

#[test]
fn desplazar_covers_its_distance() {
    let mut robot = robot();
    let msgs = [r#"{"linear": {"x": 0.2}}"#, r#"{"data": 2}"#];
    let call = json!({"basic_mod": "Modulo-Base", "function": "desplazar", "msgs": msgs});
    robot.request("modules.call", call);
    robot.advance(5000);
    let (x, y) = position(&mut robot);
    assert!((x - 0.4).hypot(y) < 0.03, "{x} {y}");
}

#[test]
fn the_emergency_stop_ends_a_task_and_its_release_moves_nothing() {
    let mut robot = robot();
    let finished = robot.tap("modules.finished");
    robot.request("modules.run", json!({"task": "ida_y_vuelta"}));
    robot.advance(1000);
    robot.publish("mux.stop", json!({}));
    assert_eq!(robot.take(&finished)[0]["status"], "CANCELLED");
    robot.advance(1000);
    let stopped_at = position(&mut robot);
    robot.publish("mux.release", json!({}));
    robot.advance(5000);
    assert_eq!(position(&mut robot), stopped_at);
}

#[test]
fn a_move_ends_with_the_command_that_asked_for_it() {
    let robot = Robot::start_in(Folder::example("robot.ron", &[(":1717", ":0")]), &[]);
    let msgs = [r#"{"linear": {"x": 0.2}}"#, r#"{"data": 50}"#];
    let call = json!({"basic_mod": "Modulo-Base", "function": "desplazar", "msgs": msgs});
    let [mut odometry, mut results] = ["base.odom", "modules.result"].map(|port| robot.echo(port));
    let speed = |odometry: &Value| odometry["twist"]["twist"]["linear"]["x"].as_f64().unwrap();
    odometry.read();
    let mut caller = robot.command(&["call", "modules.call", &call.to_string()]).spawn().unwrap();
    odometry.find("it moves", |odometry| speed(odometry) > 0.0);
    caller.kill().and_then(|()| caller.wait()).unwrap();
    assert_eq!(results.read()["error"], "its caller is gone");
    odometry.find("it stands", |odometry| speed(odometry) == 0.0);
}

#[test]
fn a_descriptor_is_written_checked_and_shown() {
    let folder = Folder::with("");
    let function = "señalar(meta: geometry_msgs/Point) -> listo: std_msgs/Bool";
    let new = ["descriptor", "new", "brazo.json", "--function", function, "--event", "choque()"];
    folder.ok(&new);
    assert_says(&folder.refused(&new), &["brazo.json", "exists"]);
    assert_says(&folder.ok(&["descriptor", "check", "brazo.json"]), &["brazo is sound"]);
    assert_says(&folder.ok(&["descriptor", "show", "brazo.json"]), &[function, "event choque()"]);
    let json = folder.ok(&["descriptor", "show", "brazo.json", "--json"]);
    folder.write("typo.json", json.replace("Point", "Piont"));
    folder.write("cut.json", &json[..40]);
    assert_says(
        &folder.refused(&["descriptor", "check", "typo.json", "brazo.json", "cut.json"]),
        &["did you mean `geometry_msgs/Point`?", "cut.json: EOF", "2 of 3"],
    );
}
