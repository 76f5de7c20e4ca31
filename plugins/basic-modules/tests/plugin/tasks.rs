use robot_broker_plugin::messages::basic_modules::{Call, Cancel, Progress, Run, Status};
use robot_broker_plugin::messages::blackboard::{Query, Stored, Values};
use robot_broker_plugin::messages::std_msgs::Bool;

use crate::desk::{Desk, arrived, builder, strings};

const TASK: &str = r#"tasks: {"tour": [
    (module: "Modulo-Base", function: "posicion", args: [Json("{\"x\": 1}")],
     retries: 1, success: IsTrue("bandera_exito.data")),
    (module: "Modulo-Base", function: "posicion", args: [Blackboard("home")],
     success: Between("posicion_final.x", 0.5, 1.5)),
]},"#;

type Act = fn(&mut Desk);

fn touring() -> Desk {
    let mut desk = Desk::new(TASK);
    desk.0.call("run", &Run { task: "tour".into() });
    desk
}

fn home(rostype: &str) -> Values {
    let [names, rostypes, msgs] = ["home", rostype, r#"{"y": 2}"#].map(|text| strings(&[text]));
    Values { names, rostypes, msgs, ..Values::default() }
}

fn finished(desk: &mut Desk) -> Progress {
    desk.one("finished").1
}

#[test]
fn a_task_retries_reads_the_blackboard_and_survives_swaps() {
    let mut desk = touring();
    desk.0.swap().unwrap();
    desk.answer_base(&arrived(false));
    desk.0.swap().unwrap();
    assert_eq!(desk.0.published("base_call"), 0);
    desk.wait(500);
    desk.answer_base(&arrived(true));
    let (id, query) = desk.one::<Query>("fetch");
    assert_eq!(query.var_names, ["home"]);
    desk.0.swap().unwrap();
    desk.reply("fetched", id, &home("geometry_msgs/Point"));
    assert_eq!(desk.answer_base(&arrived(true)).msgs, [r#"{"x": 0.0, "y": 2.0, "z": 0.0}"#]);
    assert_eq!(finished(&mut desk).status(), Status::Ok);
    let seen = desk.0.take::<Progress>("progress").into_iter().map(|p| (p.step, p.attempt));
    assert_eq!(Vec::from_iter(seen), [(1, 1), (1, 2), (2, 1), (2, 1)]);
}

#[test]
fn a_task_ends_when_its_retries_do() {
    let mut desk = touring();
    desk.wait(1000);
    desk.0.take_raw("base_call");
    desk.wait(500);
    desk.answer_base(&arrived(false));
    let end = finished(&mut desk);
    assert_eq!((end.status(), end.step, end.attempt), (Status::Error, 1, 2));
    assert!(end.error.ends_with("does not hold: it is false"), "{}", end.error);
}

#[test]
fn no_call_is_made_without_a_sound_blackboard_value() {
    let cases: [(Act, &str); 4] = [
        (|desk| answer(desk, &Values::default()), "the blackboard has no \"home\""),
        (|desk| answer(desk, &home("geometry_msgs/Vector3")), "expected geometry_msgs/Point"),
        (|desk| desk.wait(1000), "the blackboard did not answer"),
        (
            |desk| {
                let (id, _) = desk.one::<Values>("store");
                desk.reply("stored", id, &Stored { error: "disk full".into() });
                answer(desk, &home("geometry_msgs/Point"));
            },
            "a result was not stored: disk full",
        ),
    ];
    fn answer(desk: &mut Desk, values: &Values) {
        let (id, _) = desk.one::<Query>("fetch");
        desk.reply("fetched", id, values);
    }
    for (blackboard, expected) in cases {
        let mut desk = touring();
        desk.answer_base(&arrived(true));
        blackboard(&mut desk);
        let error = finished(&mut desk).error;
        assert!(error.contains(expected) && desk.0.published("base_call") == 0, "{error}");
    }
}

#[test]
fn a_cancellation_a_halt_and_a_crash_each_stop_the_module() {
    let endings: [(Act, Status); 3] = [
        (|desk| _ = desk.0.call("cancel", &Cancel { task: "tour".into() }), Status::Cancelled),
        (|desk| desk.0.send("halt", &Bool { data: true }), Status::Cancelled),
        (|desk| desk.0.restart().unwrap(), Status::Error),
    ];
    for (end, status) in endings {
        let mut desk = touring();
        desk.0.take_raw("base_call");
        end(&mut desk);
        desk.wait(5000);
        assert!(desk.one::<Call>("base_call").1.cancel);
        assert_eq!(finished(&mut desk).status(), status);
    }
}

#[test]
fn a_task_that_cannot_begin_says_why() {
    let mut desk = touring();
    let refusal = |desk: &mut Desk, task: &str| {
        desk.0.take_raw("finished");
        desk.0.call("run", &Run { task: task.into() });
        finished(desk).error
    };
    assert!(refusal(&mut desk, "tour").contains("running already"));
    assert!(refusal(&mut desk, "tuor").contains("did you mean `tour`?"));
    desk.0.send("halt", &Bool { data: true });
    desk.0.restart().unwrap();
    assert_eq!(refusal(&mut desk, "tour"), "the robot is halted");
}

#[test]
fn a_wrong_task_is_found_by_the_check() {
    for (from, to, expected) in [
        ("\"posicion\", args: [Json", "\"ir\", args: [Json", "has no function \"ir\""),
        ("[Blackboard(\"home\")]", "[]", "takes 1 arguments, not 0"),
        ("\\\"x\\\"", "\\\"w\\\"", "has no field \"w\""),
        ("bandera_exito.data", "bandera.data", "did you mean `bandera_exito`?"),
        ("bandera_exito.data", "bandera_exito", "name a field"),
        ("bandera_exito.data", "posicion_final.x", "expected a number"),
    ] {
        let problems = builder(&TASK.replace(from, to)).problems();
        assert!(problems[0].message.contains(expected), "{problems:?}");
    }
}
