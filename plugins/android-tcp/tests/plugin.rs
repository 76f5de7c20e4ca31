//! The plugin on real loopback sockets and a virtual clock, with bytes captured from the app.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use plugin_android_tcp::android::{Command, Input, Inputs, Session};
use plugin_android_tcp::{AndroidTcp, wire};
use robot_broker_plugin::MessageType;
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::messages::std_msgs;
use robot_broker_testing::{TestHost, hex};

const OARK: &str = r#"inputs: [
    (name: "left_analog", kind: Analog, title: "Left Wheels", axes: "Y"),
    (name: "right_analog", kind: Analog, title: "Right Wheels", axes: "Y"),
    (name: "elbow_slider", kind: Slider, title: "Elbow"),
    (name: "wrist_slider", kind: Slider, title: "Wrist"),
    (name: "hand_slider", kind: Slider, title: "Hand"),
]"#;
const COMMAND: &str =
    "01 0020 07000000 00000000 0000803f 00000000 0000803f 000000bf 000000bf 000000bf";
const VALUES: [f32; 7] = [0.0, 1.0, 0.0, 1.0, -0.5, -0.5, -0.5];
const ANSWER: &str = "03 00d3 05000000
    0b000000 6c6566745f616e616c6f67   06000000 616e616c6f67 0b000000 4c65667420576865656c73   01000000 59
    0c000000 72696768745f616e616c6f67 06000000 616e616c6f67 0c000000 526967687420576865656c73 01000000 59
    0c000000 656c626f775f736c69646572 06000000 736c69646572 05000000 456c626f77 00000000
    0c000000 77726973745f736c69646572 06000000 736c69646572 05000000 5772697374 00000000
    0b000000 68616e645f736c69646572   06000000 736c69646572 04000000 48616e64   00000000";

fn config(settings: &str) -> String {
    format!(r#"(listen: "127.0.0.1:0", {settings})"#)
}

fn dial(host: &TestHost) -> TcpStream {
    let phone = TcpStream::connect(host.listen_address()).unwrap();
    phone.set_nonblocking(true).unwrap();
    phone.set_nodelay(true).unwrap();
    phone
}

fn connected(settings: &str) -> (TestHost, TcpStream) {
    let mut host = TestHost::start::<AndroidTcp>(&config(settings)).unwrap();
    let phone = dial(&host);
    host.run_until(|host| host.published("session") == 1);
    assert_eq!(
        host.take::<Session>("session"),
        [Session { connected: true, address: "127.0.0.1".into() }]
    );
    (host, phone)
}

fn command(values: &[f32]) -> Vec<u8> {
    let floats = values.iter().flat_map(|value| value.to_le_bytes());
    let payload: Vec<u8> = (values.len() as u32).to_le_bytes().into_iter().chain(floats).collect();
    wire::frame(1, &payload).unwrap()
}

fn commands(host: &mut TestHost, count: usize) -> Vec<Vec<f32>> {
    host.run_until(|host| host.published("command") >= count);
    host.take::<Command>("command").into_iter().map(|command| command.values).collect()
}

fn expect(host: &mut TestHost, mut phone: &TcpStream, expected: &[u8]) {
    let mut bytes = Vec::new();
    host.run_until(|_| phone.read_to_end(&mut bytes).is_ok() || bytes.len() >= expected.len());
    assert_eq!(bytes, expected);
}

fn expect_closed(host: &mut TestHost, mut phone: &TcpStream) {
    host.run_until(|_| {
        !phone.read(&mut [0; 4096]).is_err_and(|e| e.kind() == ErrorKind::WouldBlock)
    });
    assert_eq!(phone.read(&mut [0]).ok(), Some(0));
}

#[test]
fn the_apps_own_conversation() {
    let (mut host, mut phone) = connected(OARK);
    phone.write_all(&hex("02 0000")).unwrap();
    expect(&mut host, &phone, &hex(ANSWER));
    phone.write_all(&hex(COMMAND)).unwrap();
    host.run_until(|host| host.published("command") == 1);
    let Command { values, named } = host.take("command").remove(0);
    assert_eq!(values, VALUES);
    assert_eq!(
        (named.len(), named["left_analog_x"], named["right_analog_y"], named["hand_slider"]),
        (7, 0.0, 1.0, -0.5)
    );
}

#[test]
fn a_frame_may_be_split_at_any_byte_with_a_swap_between() {
    let (mut host, mut phone) = connected(OARK);
    let frame = hex(COMMAND);
    for cut in 1..frame.len() {
        phone.write_all(&[&frame, &frame[..cut]].concat()).unwrap();
        assert_eq!(commands(&mut host, 1), [VALUES]);
        host.swap().unwrap();
        phone.write_all(&frame[cut..]).unwrap();
        assert_eq!(commands(&mut host, 1), [VALUES]);
    }
    assert_eq!(host.published("session"), 0);
}

#[test]
fn bad_frames_are_counted_and_the_connection_stays() {
    let (mut host, mut phone) = connected(OARK);
    let with = |value| command(&[0.0, 0.0, 0.0, value, 0.0, 0.0, 0.0]);
    for (counter, frames) in [
        ("unknown_type", vec![hex("09 0002 0102"), hex("03 0000"), hex("00 0000")]),
        ("bad_frames", vec![hex("01 0008 ffffffff 0000803f"), hex("01 0000")]),
        ("too_few_values", vec![hex("01 0004 00000000"), command(&[1.0; 6])]),
        ("not_finite", vec![with(f32::NAN), with(f32::NEG_INFINITY)]),
        ("out_of_range", vec![with(1.01), with(-1e30)]),
    ] {
        phone.write_all(&frames.concat()).unwrap();
        phone.write_all(&command(&[&VALUES[..], &[f32::NAN]].concat())).unwrap();
        assert_eq!(commands(&mut host, 1), [VALUES]);
        assert_eq!(host.counter(counter), frames.len() as u64, "{counter}");
    }
}

#[test]
fn a_close_or_reset_inside_a_frame_centres_the_analogs_and_the_next_phone_is_served() {
    for reset in [false, true] {
        let (mut host, mut phone) = connected(OARK);
        phone.write_all(&hex(COMMAND).repeat(2)[..50]).unwrap();
        commands(&mut host, 1);
        socket2::SockRef::from(&phone).set_linger(reset.then_some(Duration::ZERO)).unwrap();
        drop(phone);
        dial(&host).write_all(&command(&[0.0; 7])).unwrap();
        assert_eq!(commands(&mut host, 2), [[0.0, 0.0, 0.0, 0.0, -0.5, -0.5, -0.5], [0.0; 7]]);
        assert!(!host.take::<Session>("session")[0].connected);
        assert_eq!(
            [host.counter("cut_frames"), host.counter("resets"), host.counter("busy")],
            [1, reset.into(), 0]
        );
    }
}

#[test]
fn a_second_phone_is_closed_and_its_commands_never_run() {
    let (mut host, first) = connected(OARK);
    let mut second = dial(&host);
    second.write_all(&hex(COMMAND)).unwrap();
    expect_closed(&mut host, &second);
    drop(first);
    host.run_until(|host| host.published("session") == 1);
    assert_eq!((host.counter("busy"), host.published("command")), (1, 0));
}

#[test]
fn a_silent_phone_is_dropped_even_if_it_trickles_bytes() {
    let (mut host, mut phone) = connected(OARK);
    host.advance(Duration::from_millis(1500));
    phone.write_all(&hex(COMMAND)).unwrap();
    commands(&mut host, 1);
    host.advance(Duration::from_millis(1000));
    phone.write_all(&[1]).unwrap();
    host.swap().unwrap();
    host.advance(Duration::from_millis(999));
    assert_eq!(host.counter("idle_drops"), 0);
    host.advance(Duration::from_millis(1));
    assert_eq!(host.counter("idle_drops"), 1);
    expect_closed(&mut host, &phone);
}

#[test]
fn a_crash_keeps_the_phone_between_two_frames_and_drops_it_within_one() {
    let (mut host, mut phone) = connected(OARK);
    for count in 1..4 {
        for _ in 0..count {
            phone.write_all(&hex(COMMAND)).unwrap();
            assert_eq!(commands(&mut host, 1), [VALUES]);
        }
        host.restart().unwrap();
        assert_eq!(commands(&mut host, 1)[0][..4], [0.0; 4]);
        assert_eq!(host.take("connected").pop(), Some(std_msgs::Bool { data: true }));
    }
    phone.write_all(&hex(COMMAND).repeat(2)[..40]).unwrap();
    commands(&mut host, 1);
    host.restart().unwrap();
    expect_closed(&mut host, &phone);
    assert!(!host.take::<Session>("session")[0].connected);
}

#[test]
fn a_reload_that_changes_the_rules_ends_the_session() {
    let changes: [fn(&mut TestHost); 2] = [
        |host| host.reload(&config(r#"inputs: [(name: "other", kind: Slider)]"#)).unwrap(),
        |host| host.reload(&config(&format!(r#"{OARK}, allow: ["127.0.0.2"]"#))).unwrap(),
    ];
    for change in changes {
        let (mut host, phone) = connected(OARK);
        change(&mut host);
        expect_closed(&mut host, &phone);
        assert!(!host.take::<Session>("session")[0].connected);
        assert_eq!(host.take("connected").pop(), Some(std_msgs::Bool { data: false }));
    }
}

#[test]
fn only_listed_addresses_are_served() {
    connected(r#"allow: ["::1", "127.0.0.0/30"]"#);
    for list in ["", r#""127.0.0.2""#] {
        let mut host = TestHost::start::<AndroidTcp>(&config(&format!("allow: [{list}]"))).unwrap();
        let phone = dial(&host);
        expect_closed(&mut host, &phone);
        assert_eq!((host.counter("not_allowed"), host.published("session")), (1, 0));
    }
}

#[test]
fn a_client_that_floods_and_never_reads_is_still_served() {
    let (mut host, mut phone) = connected(OARK);
    while host.counter("unsent") == 0 {
        phone.write_all(&hex("02 0000").repeat(2000)).unwrap();
        phone.write_all(&hex(COMMAND).repeat(200)).unwrap();
        assert_eq!(commands(&mut host, 200).len(), 200);
    }
    host.swap().unwrap();
    let (_, state) = host.checkpoint().unwrap();
    assert!(state.len() < 300_000, "{} bytes are held", state.len());
}

#[test]
fn another_plugin_can_supply_the_inputs() {
    let (mut host, mut phone) = connected("");
    host.set_peers("ask_inputs", 1, 0);
    phone.write_all(&hex("02 0000")).unwrap();
    host.run_until(|host| host.published("ask_inputs") == 1);
    host.swap().unwrap();
    let slider = Input { name: "a".into(), r#type: "slider".into(), ..Input::default() };
    let (call, inputs) = (host.take_raw("ask_inputs")[0].call, Inputs { inputs: vec![slider] });
    host.queue("inputs", &MessageType::of::<Inputs>(), call, &inputs.encode_to_vec());
    expect(
        &mut host,
        &phone,
        &hex("03 001b 01000000 01000000 61 06000000 736c69646572 00000000 00000000"),
    );
    phone.write_all(&command(&[0.5])).unwrap();
    host.run_until(|host| host.published("command") == 1);
    assert_eq!(host.take::<Command>("command")[0].named["a"], 0.5);
}

#[test]
fn without_an_answer_the_config_serves_or_the_phone_is_told_by_a_close() {
    for (settings, expected, seconds) in [(OARK, ANSWER, 1), ("", "", 60)] {
        let (mut host, mut phone) = connected(settings);
        host.set_peers("ask_inputs", 1, 0);
        phone.write_all(&hex("02 0000")).unwrap();
        host.run_until(|host| host.published("ask_inputs") == 1);
        host.advance(Duration::from_secs(seconds));
        expect(&mut host, &phone, &hex(expected));
        assert_eq!(
            (host.counter("unanswered"), host.published("session")),
            (1, settings.is_empty().into())
        );
    }
}

#[test]
fn further_type_bytes_have_typed_ports() {
    let (mut host, mut phone) = connected(
        r#"receive: {"say": (frame_type: 4, message: "std_msgs.String")},
           send: {"battery": (frame_type: 5, message: "std_msgs/Float32")}"#,
    );
    phone.write_all(&hex("04 0005 02000000 68  04 0006 02000000 6869")).unwrap();
    host.run_until(|host| host.published("say") == 1);
    assert_eq!(
        (host.take("say"), host.counter("bad_frames")),
        (vec![std_msgs::String { data: "hi".into() }], 1)
    );
    host.send("battery", &std_msgs::Float32 { data: 1.0 });
    expect(&mut host, &phone, &hex("05 0004 0000803f"));
}

#[test]
fn the_port_is_free_as_soon_as_the_instance_is_gone() {
    let (host, _phone) = connected(OARK);
    let address = host.listen_address();
    drop(host);
    let next = TestHost::start::<AndroidTcp>(&format!(r#"(listen: "{address}")"#)).unwrap();
    assert_eq!(next.listen_address(), address);
}

#[test]
fn bad_settings_are_named() {
    let huge = format!(r#"inputs: [(name: "a", kind: Slider, title: "{}")]"#, "x".repeat(66_000));
    for (settings, expected) in [
        (r#"inputs: [(name: "a", kind: Analog, axes: "xy")]"#, "must be X, Y, XY or YX"),
        (
            r#"inputs: [(name: "a", kind: Analog), (name: "a_x", kind: Slider)]"#,
            "two values are called `a_x`",
        ),
        (r#"allow: ["phone.local"]"#, "no IP address"),
        (r#"send: {"a": (frame_type: 3, message: "std_msgs.Bool")}"#, "is taken"),
        (&huge, "at most 65532 bytes"),
    ] {
        let problems = TestHost::builder::<AndroidTcp>(&config(settings)).problems();
        assert!(problems.iter().any(|problem| problem.message.contains(expected)), "{problems:?}");
    }
}

const ARM: &str =
    r#"inputs: [(name: "drive", kind: Analog, axes: "YX"), (name: "grip", kind: Slider)]"#;

/// Sends the values, and gives the command's `values` and what it says of `grip` by name.
fn steer(host: &mut TestHost, mut phone: &TcpStream, values: [f32; 3]) -> (Vec<f32>, Option<f32>) {
    phone.write_all(&command(&values)).unwrap();
    next(host, "command")
}

fn next(host: &mut TestHost, port: &str) -> (Vec<f32>, Option<f32>) {
    host.run_until(|host| host.published(port) == 1);
    let Command { values, named } = host.take(port).remove(0);
    assert_eq!([named["drive_x"], named["drive_y"]], values[..2]);
    (values, named.get("grip").copied())
}

#[test]
fn no_kind_of_disconnect_names_a_slider() {
    let ends: [fn(&mut TestHost, TcpStream); 4] = [
        |_, phone| drop(phone),
        |host, _phone| host.advance(Duration::from_secs(2)),
        |host, _phone| host.restart().unwrap(),
        |host, _phone| host.reload(&config(&format!(r#"{ARM}, allow: []"#))).unwrap(),
    ];
    for end in ends {
        let (mut host, phone) = connected(ARM);
        assert_eq!(steer(&mut host, &phone, [0.0, 1.0, -1.0]), (vec![0.0, 1.0, -1.0], Some(-1.0)));
        end(&mut host, phone);
        assert_eq!(next(&mut host, "command"), (vec![0.0, 0.0, -1.0], None));
    }
}

#[test]
fn a_slider_commands_once_moved_and_until_then_stays_where_the_last_phone_left_it() {
    let (mut host, phone) = connected(&format!("{ARM}, move_first: true"));
    assert_eq!(steer(&mut host, &phone, [0.0, 0.0, -1.0]), (vec![0.0, 0.0, -1.0], None));
    for _ in 0..2 {
        host.swap().unwrap();
        assert_eq!(steer(&mut host, &phone, [0.0, 0.0, 1.0]), (vec![0.0, 0.0, 1.0], Some(1.0)));
    }
    host.restart().unwrap();
    host.advance(Duration::from_secs(2));
    host.take_raw("command");
    let phone = dial(&host);
    assert_eq!(steer(&mut host, &phone, [0.0, 0.5, -1.0]), (vec![0.0, 0.5, 1.0], None));
    assert_eq!(steer(&mut host, &phone, [0.0, 0.5, 0.5]), (vec![0.0, 0.5, 0.5], Some(0.5)));
}

#[test]
fn what_is_done_to_the_controls_during_a_stop_does_not_count_after_it() {
    let (mut host, phone) = connected(&format!("{ARM}, move_first: true, centre_first: true"));
    steer(&mut host, &phone, [0.0, 1.0, 0.0]);
    assert_eq!(steer(&mut host, &phone, [0.0, 1.0, 1.0]), (vec![0.0, 1.0, 1.0], Some(1.0)));
    host.latch();
    let held = (vec![0.0, 0.0, 1.0], None);
    assert_eq!(next(&mut host, "at_stop"), held);
    for values in [[0.0, 0.0, 0.5], [0.0, 1.0, 0.0]] {
        assert_eq!(steer(&mut host, &phone, values), held);
    }
    host.release();
    for values in [[0.0, 1.0, -1.0], [0.0, 0.0, -1.0]] {
        assert_eq!(steer(&mut host, &phone, values), held);
    }
    assert_eq!(steer(&mut host, &phone, [0.0, 1.0, 0.5]), (vec![0.0, 1.0, 0.5], Some(0.5)));
}

#[test]
fn commands_that_waited_through_a_stall_are_as_old_as_it_and_the_phone_stays() {
    let (mut host, mut phone) = connected(OARK);
    // More than one read takes.
    phone.write_all(&hex(COMMAND).repeat(200)).unwrap();
    let stalled = host.now();
    host.stall(Duration::from_secs(4));
    host.run_until(|host| host.published("command") == 200);
    assert!(host.take_raw("command").iter().all(|command| command.time == stalled));
    phone.write_all(&hex(COMMAND)).unwrap();
    host.run_until(|host| host.published("command") == 1);
    assert_eq!((host.take_raw("command")[0].time, host.counter("idle_drops")), (host.now(), 0));
}

#[test]
fn a_phone_waits_for_a_slow_answer_but_not_for_one_that_has_failed() {
    for fails in [false, true] {
        let (mut host, mut phone) = connected("");
        host.set_peers("ask_inputs", 1, 0);
        phone.write_all(&hex("02 0000")).unwrap();
        host.run_until(|host| host.published("ask_inputs") == 1);
        host.send("ask_errors", &std_msgs::Empty {});
        host.advance(Duration::from_secs(20));
        assert_eq!(host.published("session"), 0);
        let (call, port) = (host.take_raw("ask_inputs")[0].call, ["inputs", "ask_errors"]);
        host.queue(port[usize::from(fails)], &MessageType::of::<Inputs>(), call, &[]);
        expect(&mut host, &phone, &hex(if fails { "" } else { "03 0004 00000000" }));
        assert_eq!(host.published("session"), usize::from(fails));
        host.advance(Duration::from_secs(2));
        assert_eq!(host.counter("idle_drops"), u64::from(!fails));
    }
}
