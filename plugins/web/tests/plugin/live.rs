use std::time::Duration;

use plugin_web::Web;
use robot_broker_plugin::messages::geometry_msgs::Twist;
use robot_broker_plugin::messages::std_msgs::{Bool, String as Text};
use robot_broker_testing::TestHost;
use serde::Deserialize;
use serde_json::json;

use crate::browser::{Page, start};

fn velocities(host: &mut TestHost) -> Vec<(f64, f64)> {
    let twists = host.take::<Twist>("cmd_vel").into_iter();
    twists.map(|twist| (twist.linear.unwrap().x, twist.angular.unwrap().z)).collect()
}

#[test]
fn every_way_of_losing_the_joystick_stops_the_robot() {
    type Ending = fn(&mut TestHost, &mut Page);
    let endings: [Ending; 7] = [
        |_, page| page.send(json!("let_go")),
        |_, page| page.send(json!("stop")),
        |_, page| page.send(json!({"publish": "base.cmd_vel"})),
        |_, page| page.send(json!({"watch": ["x".repeat(5000)]})),
        |_, page| page.0.get_mut().shutdown(std::net::Shutdown::Both).unwrap(),
        |host, _| host.advance(Duration::from_millis(350)),
        |host, _| host.swap().unwrap(),
    ];
    for end in endings {
        let mut host = start("");
        let mut page = Page::open(&mut host);
        page.drive(&mut host, 0.5, 7.0);
        end(&mut host, &mut page);
        host.run_until(|host| host.published("connected") == 2);
        assert_eq!(velocities(&mut host), [(0.5, -0.5), (0.0, 0.0)]);
        assert_eq!(host.take::<Bool>("connected"), [true, false].map(|data| Bool { data }));
    }
}

#[test]
fn a_command_that_was_held_up_is_not_obeyed_but_a_stop_always_is() {
    let mut host = start("");
    let mut page = Page::open(&mut host);
    page.find(&mut host, |update| update["tick"].as_u64() > Some(600));
    page.send(json!({"drive": {"x": 0, "y": 1, "seen": 0}}));
    page.send(json!({"release": {"seen": 0}}));
    page.send(json!("stop"));
    host.run_until(|host| host.published("stop") == 1);
    assert_eq!(host.published("cmd_vel") + host.published("release"), 0);
    assert_eq!(host.counter("stale_commands"), 2);
}

#[test]
fn one_page_drives_and_any_can_stop() {
    let mut host = start("");
    let [mut first, mut second] = [(); 2].map(|()| Page::open(&mut host));
    first.drive(&mut host, 0.0, 1.0);
    let seen = second.update()["tick"].take();
    second.send(json!({"drive": {"x": 0, "y": -1, "seen": seen}}));
    second.send(json!("stop"));
    host.run_until(|host| host.published("stop") == 1);
    assert_eq!(velocities(&mut host), [(0.5, 0.0), (0.0, 0.0)]);
}

#[test]
fn the_latest_message_is_shown_even_if_it_came_before_a_swap() {
    let mut host = start("");
    ["old", "<b>new</b>"].iter().for_each(|data| host.send("any", &Text { data: (*data).into() }));
    host.swap().unwrap();
    let mut page = Page::open(&mut host);
    page.send(json!({"watch": ["sender.any"]}));
    let update = page.find(&mut host, |update| update["messages"][0].is_object());
    assert_eq!(update["messages"][0]["message"], json!({"data": "<b>new</b>"}));
    host.send("any", &Text { data: "x".repeat(200_000) });
    page.find(&mut host, |update| {
        update["messages"][0]["error"] == "200004 bytes is too large to show"
    });
}

#[test]
fn a_page_that_does_not_read_is_skipped_not_queued_for_and_can_still_stop() {
    let mut host = start("");
    let mut page = Page::open(&mut host);
    page.send(json!({"watch": ["sender.any"]}));
    for number in 0..500 {
        host.send("any", &Text { data: format!("{number}{}", " ".repeat(100_000)) });
        host.advance(Duration::from_millis(50));
    }
    page.send(json!("stop"));
    host.run_until(|host| host.published("stop") == 1);
    let updates = std::iter::repeat_with(|| page.update()["messages"][0]["sequence"].clone());
    assert!(updates.take_while(|sequence| *sequence != 500).count() < 400);
}

#[test]
fn commands_that_waited_for_a_stalled_loop_are_not_obeyed() {
    let mut host = start("");
    let mut page = Page::open(&mut host);
    let seen = page.update()["tick"].take();
    page.send(json!({"drive": {"x": 0, "y": 1, "seen": seen}}));
    page.send(json!({"release": {"seen": seen}}));
    // The page's thread runs on meanwhile, and takes both while they are fresh.
    while page.update()["tick"].as_u64() < seen.as_u64().map(|seen| seen + 1100) {}
    host.run_until(|host| host.counter("stale_commands") == 2);
    assert_eq!(host.published("cmd_vel") + host.published("release"), 0);
}

#[test]
fn a_command_bears_its_arrival_and_a_release_the_time_of_the_pages_view() {
    let mut host = start("");
    let mut page = Page::open(&mut host);
    page.drive(&mut host, 0.0, 1.0);
    assert!(host.take_raw("cmd_vel")[0].time < host.now());
    while host.published("release") == 0 {
        let (seen, stale) = (page.update()["tick"].take(), host.counter("stale_commands"));
        // Two further updates are at least 100 ms later.
        (0..2).for_each(|_| drop(page.update()));
        page.send(json!({"release": {"seen": seen}}));
        host.run_until(|h| h.published("release") > 0 || h.counter("stale_commands") > stale);
    }
    assert!(host.now() - host.take_raw("release")[0].time >= Duration::from_millis(50));
}

#[test]
fn a_joystick_that_is_held_through_the_robots_stop_has_to_be_taken_again() {
    let mut host = start("");
    let mut page = Page::open(&mut host);
    page.drive(&mut host, 0.0, 1.0);
    host.latch();
    host.release();
    host.advance(Duration::from_secs(1));
    let seen = page.update()["tick"].take();
    page.send(json!({"drive": {"x": 0, "y": 1, "seen": seen}}));
    page.send(json!("let_go"));
    page.send(json!("a command that is refused, and so shows that the others were read"));
    host.run_until(|host| host.counter("refused") == 1);
    assert_eq!(velocities(&mut host), [(0.5, 0.0), (0.0, 0.0)]);
    page.drive(&mut host, 0.0, -1.0);
    assert_eq!(velocities(&mut host), [(-0.5, 0.0)]);
}

#[test]
fn the_first_releases_state_is_taken_and_saved_again_with_every_message() {
    let old = std::fs::read("../../tests/releases/0.1/state/web.saved.1").unwrap();
    let builder = TestHost::builder::<Web>(r#"(listen: "127.0.0.1:0")"#);
    let mut host = builder.saved(1, &old).start().unwrap();
    host.swap().unwrap();
    let mut page = Page::open(&mut host);
    let old: Vec<Released> = ciborium::from_reader(&old[..]).unwrap();
    assert!(!old.is_empty());
    for Released { origin, sequence } in old {
        page.send(json!({"watch": [origin.port]}));
        let update = page.find(&mut host, |update| update["messages"][0]["port"] == origin.port);
        let shown = &update["messages"][0];
        assert!(shown["sequence"] == sequence && shown["message"].is_object(), "{shown}");
    }
}

#[derive(Deserialize)]
struct Released {
    origin: Origin,
    sequence: u64,
}

#[derive(Deserialize)]
struct Origin {
    port: String,
}
