use robot_broker_plugin::messages::basic_modules::{Call, Cancel, Status};
use robot_broker_plugin::messages::blackboard::Values;
use robot_broker_plugin::messages::std_msgs;

use crate::desk::{Desk, call};

const SUCCESS: &str = r#"{"names": ["success"], "rostypes": ["std_msgs/Bool"], "msgs": ["{}"]}"#;
const GRAMS: &str = r#"{"names": ["grams"], "rostypes": ["std_msgs/Int16"], "msgs": ["{}"]}"#;
const EMPTY: &str = r#"{"names": [], "rostypes": [], "msgs": []}"#;
const WITH_OWN_TYPE: &str = r#"{"names": ["success", "hand"],
    "rostypes": ["std_msgs/Bool", "arm_msgs/Hand"], "msgs": ["{}", "{}"]}"#;

fn result(desk: &mut Desk, json: &str) {
    desk.0.send("ros_results", &std_msgs::String { data: json.to_owned() });
}

fn grasp() -> Call {
    call("ARM", "grasp", &["{}"])
}

#[test]
fn calls_go_out_one_at_a_time_as_the_original_json() {
    let mut desk = Desk::new("");
    desk.0.call("call", &call("ARM", "grasp", &[r#"{"header": {"stamp": {"sec": 1}}}"#]));
    desk.0.call("call", &call("ARM", "weigh", &[]));
    let [sent] = desk.0.take::<std_msgs::String>("ros_calls").try_into().unwrap();
    assert_eq!(
        sent.data,
        r#"{"basic_mod":"ARM","function":"grasp","msgs":["{\"header\": {\"stamp\": {\"secs\": 1, \"nsecs\": 0}, \"frame_id\": \"\"}, \"pose\": {\"position\": {\"x\": 0.0, \"y\": 0.0, \"z\": 0.0}, \"orientation\": {\"x\": 0.0, \"y\": 0.0, \"z\": 0.0, \"w\": 0.0}}}"],"rostypes":["geometry_msgs/PoseStamped"]}"#
    );
    desk.0.swap().unwrap();
    result(&mut desk, SUCCESS);
    assert_eq!((&*desk.outcome().function, desk.0.published("ros_calls")), ("grasp", 1));
    result(&mut desk, GRAMS);
    assert_eq!((&*desk.outcome().warning, desk.0.published("store")), ("", 2));
}

#[test]
fn a_late_result_is_not_handed_to_a_call_that_it_does_not_fit() {
    let mut desk = Desk::new("");
    desk.0.call("call", &grasp());
    desk.wait(1000);
    assert_eq!(desk.outcome().status(), Status::Timeout);
    desk.0.call("call", &call("ARM", "weigh", &[]));
    result(&mut desk, SUCCESS);
    assert_eq!((desk.0.published("result"), desk.0.counter("late_results")), (0, 1));
    result(&mut desk, GRAMS);
    assert_eq!(desk.outcome().names, ["grams"]);
}

#[test]
fn a_result_that_could_be_late_says_so() {
    let mut desk = Desk::new("store_ros_results: false,");
    desk.0.call("call", &grasp());
    desk.wait(1000);
    desk.outcome();
    desk.0.call("call", &grasp());
    result(&mut desk, SUCCESS);
    assert!(desk.outcome().warning.contains("late result"));
    assert_eq!(desk.0.published("store"), 0);
}

#[test]
fn undeclared_values_and_malformed_results_end_the_call() {
    let mut desk = Desk::new("");
    desk.0.call("call", &grasp());
    result(&mut desk, WITH_OWN_TYPE);
    assert!(desk.outcome().warning.contains(r#""hand" is not declared"#));
    assert!(desk.one::<Values>("store").1.from_ros);
    desk.0.call("call", &grasp());
    result(&mut desk, r#"{"names": [}"#);
    assert!(desk.outcome().error.contains("line 1 column 12"));
}

#[test]
fn a_cancelled_call_holds_the_line_until_its_module_answers() {
    let mut desk = Desk::new("");
    desk.0.call("call", &grasp());
    desk.0.call("cancel", &Cancel::default());
    assert_eq!(desk.outcome().status(), Status::Cancelled);
    desk.0.call("call", &grasp());
    assert_eq!(desk.0.published("ros_calls"), 1);
    result(&mut desk, SUCCESS);
    assert_eq!((desk.0.published("ros_calls"), desk.0.published("result")), (2, 0));
}

#[test]
fn a_call_that_times_out_in_the_queue_is_never_sent() {
    let mut desk = Desk::new("");
    desk.0.call("call", &grasp());
    desk.0.call("call", &Call { timeout_ms: 10, ..grasp() });
    desk.wait(5000);
    assert_eq!((desk.0.published("ros_calls"), desk.0.counter("timeouts")), (1, 2));
}

#[test]
fn another_callers_result_is_not_the_answer() {
    let mut desk = Desk::new("");
    desk.0.call("call", &grasp());
    [EMPTY, GRAMS].iter().for_each(|other| result(&mut desk, other));
    assert_eq!((desk.0.published("result"), desk.0.counter("others_results")), (0, 2));
    result(&mut desk, SUCCESS);
    assert_eq!(desk.outcome().names, ["success"]);

    desk.0.call("call", &call("ARM", "park", &[]));
    result(&mut desk, GRAMS);
    assert_eq!(desk.0.published("result"), 0);
    result(&mut desk, EMPTY);
    assert_eq!(desk.outcome().status(), Status::Ok);
}

#[test]
fn another_callers_result_is_not_taken_for_an_overdue_one() {
    let mut desk = Desk::new("");
    desk.0.call("call", &grasp());
    desk.wait(1000);
    desk.outcome();
    result(&mut desk, EMPTY);
    desk.0.call("call", &grasp());
    result(&mut desk, SUCCESS);
    assert!(desk.outcome().warning.contains("late result"));
}
