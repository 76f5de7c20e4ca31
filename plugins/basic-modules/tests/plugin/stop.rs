//! Work ends at the robot's stop, and with whoever asked for it.

use std::time::Duration;

use robot_broker_plugin::messages::basic_modules::{Call, Outcome, Progress, Run, Status};
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::{Health, MessageType};

use crate::desk::{Desk, call};

const TASK: &str = r#"tasks: {"t": [(module: "Modulo-Base", function: "posicion", args: [Json("{}")], retries: 3)]},"#;

fn go() -> Call {
    call("Modulo-Base", "posicion", &["{}"])
}

fn run() -> Run {
    Run { task: "t".into() }
}

fn cancellations(desk: &mut Desk) -> Vec<bool> {
    desk.0.take::<Call>("base_call").iter().map(|call| call.cancel).collect()
}

#[test]
fn the_stop_cancels_everything_with_no_route_to_halt_and_refuses_more() {
    let mut desk = Desk::new(TASK);
    desk.0.call("call", &go());
    desk.0.call("run", &run());
    desk.0.latch();
    assert_eq!(cancellations(&mut desk), [false, false, true, true]);
    assert_eq!(desk.outcome().status(), Status::Cancelled);
    assert_eq!(desk.one::<Progress>("finished").1.status(), Status::Cancelled);

    desk.0.restart().unwrap();
    assert_eq!(desk.0.health(), Health::Warning("the robot is halted"));
    desk.0.call("run", &run());
    desk.0.queue("call", &MessageType::of::<Call>(), None, &go().encode_to_vec());
    desk.0.stall(Duration::from_millis(1));
    desk.0.release();
    desk.wait(5000);
    assert_eq!(desk.0.take::<Outcome>("result")[0].error, "the robot is halted");
    assert_eq!((cancellations(&mut desk), desk.0.health()), (vec![], Health::Ok));
    desk.0.call("call", &go());
    assert_eq!(cancellations(&mut desk), [false]);
}

#[test]
fn only_the_work_of_a_caller_that_is_gone_is_cancelled() {
    let mut desk = Desk::new(TASK);
    let [first, _] = [(); 2].map(|()| desk.0.call("call", &go()));
    let task = desk.0.call("run", &run());
    desk.0.swap().unwrap();
    cancellations(&mut desk);
    desk.0.abandon(first);
    let (id, outcome) = desk.one::<Outcome>("result");
    assert_eq!(
        (id, &*outcome.error, desk.0.published("finished")),
        (first, "its caller is gone", 0)
    );
    desk.0.abandon(task);
    assert_eq!(desk.one::<Progress>("finished").1.status(), Status::Cancelled);
    assert_eq!(cancellations(&mut desk), [true, true]);

    desk.reply("call", first, &go());
    assert_eq!((&*desk.outcome().error, desk.0.published("base_call")), ("its caller is gone", 0));
}
