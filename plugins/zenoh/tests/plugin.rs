//! Two instances on loopback. Cuts and other programs are in `tests/interop/zenoh`.

use std::net::TcpListener;

use plugin_zenoh::{CallError, Zenoh};
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::messages::std_msgs::Int32;
use robot_broker_plugin::{Health, MessageType};
use robot_broker_testing::TestHost;

const TOPIC: &str = r#"{"n": (topic: "n", message: "std_msgs.Int32", retained: true)}"#;
const SERVICE: &str =
    r#"{"ask": (service: "ask", request: "std_msgs.Int32", response: "std_msgs.Int32")}"#;

fn start(role: &str, port: u16, settings: &str) -> TestHost {
    TestHost::start::<Zenoh>(&format!(r#"({role}: ["tcp/127.0.0.1:{port}"], {settings})"#)).unwrap()
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

#[test]
fn a_retained_message_outlives_a_swap_and_reaches_a_late_subscriber() {
    let port = free_port();
    let mut robot = start("listen", port, &format!("publish: {TOPIC}"));
    robot.send("n", &Int32 { data: 7 });
    robot.swap().unwrap();
    let mut station = start("connect", port, &format!("subscribe: {TOPIC}"));
    station.run_until(|host| host.published("n") > 0);
    assert_eq!(station.take::<Int32>("n")[0].data, 7);

    let mut wrong =
        start("connect", port, &format!("subscribe: {}", TOPIC.replace("Int32", "Int64")));
    wrong.run_until(|host| host.counter("refused") > 0);
    assert_eq!(wrong.published("n"), 0);
    robot.stop();
    station.run_until(
        |host| matches!(host.health(), Health::Unhealthy(why) if why.contains("link is down")),
    );
}

#[test]
fn a_burst_arrives_whole_and_in_order() {
    let (port, topic) = (free_port(), TOPIC.replace("true", "false"));
    let mut robot = start("listen", port, &format!("publish: {topic}"));
    let mut station = start("connect", port, &format!("subscribe: {topic}"));
    station.run_until(|station| {
        robot.send("n", &Int32 { data: 0 });
        station.published("n") > 0
    });
    (1..=500).for_each(|data| robot.send("n", &Int32 { data }));
    let mut seen = Vec::new();
    station.run_until(|station| {
        seen.extend(station.take::<Int32>("n").iter().map(|n| n.data).filter(|n| *n > 0));
        seen.last() == Some(&500)
    });
    assert!(seen.into_iter().eq(1..=500));
}

#[test]
fn a_call_ends_in_an_error_until_it_is_served() {
    let port = free_port();
    let mut station = start("connect", port, &format!("call: {SERVICE}"));
    station.call("ask", &Int32 { data: 1 });
    station.run_until(|host| host.published("call_errors") == 1);
    assert!(station.take::<CallError>("call_errors")[0].error.contains("serves this key"));

    let mut robot = start("listen", port, &format!("serve: {SERVICE}"));
    let mut call = station.call("ask", &Int32 { data: 2 });
    station.run_until(|station| {
        if !station.take_raw("call_errors").is_empty() {
            call = station.call("ask", &Int32 { data: 2 });
        }
        robot.settle();
        robot.published("ask") == 1
    });
    let (request, reply) = (robot.take_raw("ask").remove(0), Int32 { data: 3 }.encode_to_vec());
    robot.queue("ask_reply", &MessageType::of::<Int32>(), request.call, &reply);
    robot.settle();
    station.run_until(|host| host.published("ask_reply") == 1);
    let answer = station.take_raw("ask_reply").remove(0);
    assert_eq!((answer.call, answer.payload), (Some(call), reply));
}

#[test]
fn a_client_without_its_router_keeps_no_command_and_fails_every_call() {
    let settings =
        format!("mode: Client, call: {SERVICE}, publish: {}", TOPIC.replace("true", "false"));
    let mut station = start("connect", free_port(), &settings);
    station.send("n", &Int32 { data: 1 });
    for _ in 0..2000 {
        station.queue("ask", &MessageType::of::<Int32>(), None, &[]);
    }
    station.run_until(|host| host.published("call_errors") == 2000 && host.counter("unsent") == 1);
    assert_eq!(station.counter("overflow"), 0);
}

#[test]
fn a_port_in_use_ends_the_start() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let config = format!(r#"(listen: ["tcp/{}"])"#, taken.local_addr().unwrap());
    let error = TestHost::start::<Zenoh>(&config).err().unwrap().to_string();
    assert!(error.contains("cannot open the zenoh session"), "{error}");
}

#[test]
fn a_config_file_takes_the_place_of_the_settings() {
    let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
    let text =
        format!("\u{feff}// estación\r\n{{connect: {{endpoints: ['tcp/127.0.0.1:{port}']}}}}");
    std::fs::write(folder.path().join("zenoh.json5"), text).unwrap();
    let _robot = start("listen", port, "");
    let builder =
        TestHost::builder::<Zenoh>(r#"(config_file: "zenoh.json5")"#).folder(folder.path());
    builder.start().unwrap().run_until(|host| host.health() == Health::Ok);
}

#[test]
fn bad_settings_are_named() {
    for (config, expected) in [
        ("()", "give `listen` or `connect`"),
        (
            r#"(scouting: true, subscribe: {"a": (topic: "a", message: "std_msgs.Bool", retained: true, max_age_ms: 9)})"#,
            "at any age",
        ),
        (r#"(connect: ["127.0.0.1:7447"])"#, "is no endpoint"),
        (r#"(config_file: "absent.json5")"#, "absent.json5"),
        (
            r#"(scouting: true, publish: {"a": (topic: "/a", message: "std_msgs.Bool")})"#,
            "is no key",
        ),
        (
            r#"(scouting: true, publish: {"a": (topic: "a/*", message: "std_msgs.Bool")})"#,
            "is no key",
        ),
    ] {
        let problems = TestHost::builder::<Zenoh>(config).problems();
        assert!(problems.iter().any(|problem| problem.message.contains(expected)), "{problems:?}");
    }
}
