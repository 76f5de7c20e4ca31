use std::time::Duration;

use robot_broker_plugin::messages::geometry_msgs::Twist;
use robot_broker_plugin::messages::std_msgs::{Bool, String as Text};
use robot_broker_testing::TestHost;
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
