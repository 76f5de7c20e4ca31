use robot_broker_plugin::messages::basic_modules::{Call, Catalogue, Event, Outcome, Status};
use robot_broker_plugin::messages::blackboard::Values;

use crate::desk::{Desk, arrived, call, strings};

fn go() -> Call {
    call("Modulo-Base", "posicion", &[r#"{"x": 1}"#])
}

#[test]
fn the_catalogue_lists_what_the_robot_can_do() {
    let modules = Desk::new("").0.take::<Catalogue>("catalogue").remove(0).modules;
    assert_eq!((&*modules[0].name, modules[0].ros), ("ARM", true));
    assert_eq!(modules[1].functions[1].inputs[0].rostype, "geometry_msgs/Point");
    assert_eq!(modules[1].events[0].name, "bloqueado");
}

#[test]
fn a_wrong_call_is_refused_and_never_sent() {
    let mut desk = Desk::new("");
    for (wrong, expected) in [
        (call("Modulo-Bass", "posicion", &[]), "did you mean `Modulo-Base`?"),
        (call("Modulo-Base", "volar", &[]), "has no function \"volar\""),
        (call("Modulo-Base", "posicion", &[]), "takes 1 arguments, not 0"),
        (call("Modulo-Base", "posicion", &["{"]), r#"msgs[0] ("posicion_meta"): malformed JSON"#),
        (call("ARM", "grasp", &[r#"{"pose": {"x": 1}}"#]), "field `pose`"),
        (Call { rostypes: strings(&["std_msgs/Bool"]), ..go() }, "expected geometry_msgs/Point"),
        (Call { rostypes: strings(&["a/B", "c/D"]), ..go() }, "1 msgs, 2 rostypes"),
    ] {
        desk.0.call("call", &wrong);
        let outcome = desk.outcome();
        assert!(
            outcome.status() == Status::Error && outcome.error.contains(expected),
            "{outcome:?}"
        );
    }
    assert_eq!(desk.0.published("base_call") + desk.0.published("ros_calls"), 0);
}

#[test]
fn native_calls_overlap_and_are_matched_by_id_through_a_swap() {
    let mut desk = Desk::new("");
    let callers = [(); 2].map(|()| desk.0.call("call", &go()));
    let sent = desk.0.take_raw("base_call");
    desk.0.swap().unwrap();
    for index in [1, 0] {
        desk.reply("base_result", sent[index].call.unwrap(), &arrived(index == 1));
        let (id, outcome) = desk.one::<Outcome>("result");
        assert_eq!((id, outcome.status(), &*outcome.warning), (callers[index], Status::Ok, ""));
        assert_eq!(outcome.msgs, arrived(index == 1).msgs);
        assert_eq!(desk.one::<Values>("store").1.msgs, outcome.msgs);
    }
}

#[test]
fn a_timeout_cancels_the_module_and_is_the_only_reply() {
    let mut desk = Desk::new("");
    desk.0.call("call", &go());
    let (id, sent) = desk.one::<Call>("base_call");
    assert_eq!((sent.timeout_ms, sent.rostypes), (1000, strings(&["geometry_msgs/Point"])));
    desk.wait(1000);
    assert!(desk.one::<Call>("base_call").1.cancel);
    desk.reply("base_result", id, &arrived(true));
    assert_eq!((desk.outcome().status(), desk.0.counter("late_results")), (Status::Timeout, 1));
}

#[test]
fn a_caller_can_cancel() {
    let mut desk = Desk::new("");
    let id = desk.0.call("call", &go());
    desk.reply("call", id, &Call { cancel: true, ..Call::default() });
    desk.wait(2000);
    assert_eq!(desk.outcome().status(), Status::Cancelled);
}

#[test]
fn a_result_that_departs_is_delivered_with_a_warning() {
    let mut desk = Desk::new("");
    desk.0.call("call", &go());
    desk.answer_base(&Outcome { names: strings(&["bandera_exito", "extra"]), ..arrived(true) });
    let outcome = desk.outcome();
    assert_eq!((outcome.status(), outcome.msgs.len()), (Status::Ok, 2));
    assert_eq!(outcome.warning, r#""extra" is not declared; "posicion_final" is missing"#);

    desk.0.take_raw("store");
    desk.0.call("call", &go());
    desk.answer_base(&Outcome { msgs: vec![], ..arrived(true) });
    assert!(desk.outcome().error.contains("2 names, 2 rostypes, 0 msgs"));
    assert_eq!(desk.0.published("store"), 0);
}

#[test]
fn a_failed_or_unrouted_module_fails_its_calls_at_once() {
    let mut desk = Desk::new("");
    desk.0.call("call", &go());
    desk.0.set_peers("base_call", 1, 1);
    assert_eq!(desk.outcome().error, "Modulo-Base has failed");
    desk.0.set_peers("base_call", 0, 0);
    desk.0.call("call", &go());
    assert_eq!(desk.outcome().error, "Modulo-Base has no route from this instance");
}

#[test]
fn a_restart_answers_what_the_crashed_instance_held() {
    let mut desk = Desk::new("");
    let caller = desk.0.call("call", &go());
    let (sent, _) = desk.one::<Call>("base_call");
    desk.0.restart().unwrap();
    let (id, outcome) = desk.one::<Outcome>("result");
    assert_eq!((id, outcome.status()), (caller, Status::Error));
    assert!(matches!(desk.one("base_call"), (id, Call { cancel: true, .. }) if id == sent));
    desk.0.restart().unwrap();
    assert_eq!(desk.0.published("result"), 0);
}

#[test]
fn events_are_passed_on_under_their_module() {
    let mut desk = Desk::new("");
    desk.0.send("base_events", &Event { event: "choque".into(), ..Event::default() });
    let event = desk.0.take::<Event>("events").remove(0);
    assert_eq!(event.basic_mod, "Modulo-Base");
    assert_eq!(event.warning, r#"the event "choque" is not declared"#);
}
