//! Queues, fairness and shutdown, in every placement and on the virtual clock.

use std::time::Duration;

use e2e::{Folder, Robot, Simulation, Value, json, until};
use robot_broker::router::Counts;
use robot_broker::{Broker, Reload};

const PLACEMENTS: [&str; 3] = ["Loop", "Thread", "Process"];

fn pair(from: &str, to: &str, route: &str) -> String {
    format!(
        r#"(plugins: {{"a": (plugin: "lab", run: {from}), "b": (plugin: "lab", run: {to})}},
            routes: [(from: "a.out", to: "b.in", {route})])"#
    )
}

fn numbers(messages: &[Value]) -> Vec<u64> {
    messages.iter().map(|message| message["n"].as_u64().unwrap()).collect()
}

#[test]
fn each_policy_decides_what_a_paused_consumer_gets_in_every_placement() {
    for run in PLACEMENTS {
        for (queue, published, expected) in [
            ("Latest", 6, &[5][..]),
            ("DropOldest(3)", 6, &[3, 4, 5]),
            ("DropNewest(3)", 6, &[0, 1, 2]),
            ("Backpressure(3)", 3, &[0, 1, 2, 3, 4, 5]),
        ] {
            let robot = Robot::start(&pair(run, run, &format!("queue: {queue}")));
            let mut echo = robot.echo("b.out");
            robot.publish("b.order", json!({"text": "pause"}));
            robot.call("b.ask", json!({}));
            robot.publish("a.order", json!({"text": "flood", "n": 6}));
            robot.status_when("the queue is full", |status| {
                status.routes[0].counts.published == published
            });
            robot.publish("b.order", json!({"text": "resume"}));
            let got: Vec<Value> = expected.iter().map(|_| echo.read()).collect();
            assert_eq!(numbers(&got), expected, "{run} {queue}");
            let status =
                robot.status_when("it is empty", |status| status.routes[0].counts.queued == 0);
            assert_eq!(status.routes[0].counts.dropped, 6 - expected.len() as u64);
        }
    }
}

#[test]
fn backpressure_loses_nothing_between_any_two_placements() {
    const COUNT: u64 = 20_000;
    for (from, to) in PLACEMENTS.into_iter().flat_map(|from| PLACEMENTS.map(|to| (from, to))) {
        let robot = Robot::start(&pair(from, to, "queue: Backpressure(100)"));
        robot.publish("a.order", json!({"text": "flood", "n": COUNT}));
        robot.status_when("all has passed", |status| {
            assert!(status.routes[0].counts.queued <= 100);
            status.routes[0].counts.delivered == COUNT
        });
        assert_eq!(robot.call("b.ask", json!({}))["total"], COUNT, "{from} to {to}");
    }
}

#[test]
fn a_message_that_has_waited_too_long_is_dropped() {
    let mut robot = Simulation::start(&pair("Loop", "Process", "max_age_ms: 200"));
    let out = robot.tap("b.out");
    robot.publish("b.order", json!({"text": "pause"}));
    for n in 0..3 {
        robot.publish("a.in", json!({"n": n}));
        robot.advance(100);
    }
    robot.publish("b.order", json!({"text": "resume"}));
    assert_eq!(numbers(&robot.take(&out)), [1, 2]);
    assert_eq!(robot.status().routes[0].counts.expired, 1);
}

#[test]
fn a_message_that_grows_too_old_behind_slow_ones_is_dropped() {
    for run in PLACEMENTS {
        let robot = Robot::start(&pair("Loop", run, "max_age_ms: 250").replace("b.in", "b.order"));
        let send_at_once = |quick: u32, slow: u32| {
            robot.publish("a.order", json!({"text": "pause"}));
            (0..quick).for_each(|_| robot.publish("a.in", json!({})));
            (0..slow).for_each(|_| robot.publish("a.in", json!({"text": "sleep", "n": 100})));
            robot.publish("a.order", json!({"text": "resume"}));
        };
        let done = |total: u64| {
            let through = |counts: Counts| counts.delivered + counts.dropped == total;
            robot.status_when("all are through", |now| through(now.routes[0].counts)).routes[0]
                .counts
        };
        // Quick ones make the bursts and batches grow long.
        send_at_once(100, 0);
        let before = done(100);
        send_at_once(17, 8);
        assert!(done(125).expired - before.expired >= 5, "{run}");
    }
}

#[test]
fn no_message_bears_an_earlier_time_than_its_cause() {
    let mut robot = Simulation::start(&pair("Loop", "Loop", ""));
    let (out, later) = (robot.tap("a.out"), robot.now() + Duration::from_millis(1));
    let send_late_in_a_turn = move |broker: &mut Broker| {
        broker.clock().advance_to(later);
        let of = broker.wiring().port("a.in").unwrap().1.message_type.clone().unwrap();
        broker.send("a.in", &of, 0, &[])
    };
    robot.broker.drive(|handle| handle.ask(send_late_in_a_turn)?).unwrap();
    robot.settle();
    assert_eq!(robot.take_timed(&out)[0].0, later);
}

#[test]
fn last_words_do_not_wait_for_a_change_that_is_under_way() {
    let folder = Folder::with("");
    let slow = format!(r#""slow": (plugin: {:?}),"#, folder.lab("never-quiesces"));
    folder.write("robot.ron", format!(r#"(plugins: {{{slow} "a": (plugin: "lab")}})"#));
    let mut robot = Simulation::start_in(folder);
    let (out, handle) = (robot.tap("a.out"), robot.broker.handle());
    robot.folder.edit(&slow, "");
    let reload = std::thread::spawn(move || handle.reload(Reload::default()));
    until("the reload is committed", || {
        robot.broker.turn(Some(Duration::ZERO)).unwrap();
        robot.broker.wiring().get("slow").is_none().then_some(())
    });
    let asked = robot.now();
    robot.broker.end_instances().unwrap();
    let words = robot.take_timed(&out);
    assert!(matches!(&words[..], [(time, note)] if *time == asked && note["text"] == "last words"));
    assert!(robot.now() > asked && reload.join().unwrap().is_ok());
}

#[test]
fn a_shutdown_waits_for_an_instance_that_a_reload_is_still_destroying() {
    let folder = Folder::with("");
    let slow = format!(r#""slow": (plugin: {:?})"#, folder.lab("slow-to-end"));
    folder.write("robot.ron", format!("(plugins: {{{slow}}})"));
    let mut robot = Simulation::start_in(folder);
    let handle = robot.broker.handle();
    robot.folder.edit(&slow, "");
    let reload = std::thread::spawn(move || handle.reload(Reload::default()));
    until("the reload is committed", || {
        robot.broker.turn(Some(Duration::ZERO)).unwrap();
        robot.broker.wiring().get("slow").is_none().then_some(())
    });
    robot.broker.end_instances().unwrap();
    until("the reload is answered", || reload.is_finished().then_some(()));
    reload.join().unwrap().unwrap();
}

#[test]
fn an_urgent_input_overtakes_what_waits() {
    let mut robot = Simulation::start(&pair("Loop", "Loop", ""));
    let out = robot.tap("b.out");
    for (port, n) in [("b.in", 1), ("b.in", 2), ("b.urgent", 3)] {
        robot.send(port, 0, &json!({"n": n}));
    }
    robot.settle();
    assert_eq!(numbers(&robot.take(&out)), [3, 1, 2]);
}

#[test]
fn an_hour_of_ticks_on_the_virtual_clock_does_not_drift() {
    let mut robot =
        Simulation::start(r#"(plugins: {"a": (plugin: "lab", config: (tick_ms: 1000))})"#);
    let (began, tick) = (robot.now(), robot.tap("a.tick"));
    robot.advance(3_600_000);
    let times: Vec<u128> =
        robot.take_timed(&tick).iter().map(|(time, _)| (*time - began).as_nanos()).collect();
    assert!(times.into_iter().eq((1..=3600).map(|second| second * 1_000_000_000)));
}

#[test]
fn a_cycle_starves_neither_timers_nor_commands_nor_the_shutdown() {
    let mut robot = Robot::start(
        r#"(plugins: {"loop": (plugin: "lab"), "other": (plugin: "lab")},
            routes: [(from: "loop.out", to: ["loop.in", "loop.urgent"])])"#,
    );
    robot.publish("loop.in", json!({}));
    robot.status_when("it has run away", |status| status.routes[0].counts.dropped > 0);
    assert_eq!(robot.call("other.ask", json!({"n": 10}))["text"], "answer");
    robot.stop();
}

#[test]
fn last_words_are_delivered_at_shutdown_from_every_placement() {
    for run in PLACEMENTS {
        let mut robot = Robot::start(&pair(run, run, ""));
        let mut echo = robot.echo("b.out");
        robot.stop();
        let heard = [echo.read(), echo.read()];
        assert!(
            heard.iter().any(|note| note["text"] == "last words" && note["total"] == 1),
            "{run}"
        );
    }
}

#[test]
fn a_wildcard_watches_every_output_through_reloads_and_counts_as_one_route() {
    let mut robot = Simulation::start(
        r#"(plugins: {"a": (plugin: "lab"), "eye": (plugin: "lab", config: (custom: "lab.Note"))},
            routes: [(from: "*", to: "eye.any"), (from: "a.tick", to: "eye.any")])"#,
    );
    let (seen, status) = (robot.tap("eye.any"), robot.tap("broker.status"));
    robot.publish("a.in", json!({"n": 1}));
    robot.publish("eye.in", json!({"n": 2}));
    robot.folder.edit(r#""a": ("#, r#""b": (plugin: "lab"), "a": ("#);
    assert_eq!(robot.reload().unwrap().changes.len(), 1);
    robot.publish("b.order", json!({"text": "announce", "n": 3}));
    assert_eq!(numbers(&robot.take(&seen)), [1, 3]);
    assert_eq!(robot.status().routes.len(), 2);

    robot.advance(1000);
    let status = robot.take(&status);
    assert_eq!(status.len(), 5);
    assert_eq!(
        json!(["from", "delivered"].map(|key| &status[4]["routes"][0][key])),
        json!(["*", "2"])
    );

    robot.folder.edit(r#""*", to: "eye.any""#, r#""*", to: "eye.in""#);
    e2e::assert_says(&robot.reload().unwrap_err().to_string(), &["`eye.in` takes only `lab.Note`"]);
}
