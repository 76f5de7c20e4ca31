//! The plugin with real programs, for which it needs only `sh` and `bash`.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::time::Duration;

use plugin_external::External;
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::messages::std_msgs::String as Text;
use robot_broker_plugin::{Health, MessageType, Plugin};
use robot_broker_testing::TestHost;

/// `say TEXT` publishes on `out`.
fn config(script: &str) -> String {
    let say = r#"say() { echo "{\"port\": \"out\", \"message\": {\"data\": \"$1\"}$2}"; }"#;
    let ports = r#"inputs: {"in": "std_msgs.String"}, outputs: {"out": "std_msgs.String"}"#;
    format!(
        r#"(command: ["sh", "-c", {:?}, "sh", "a b; $HOME"], {ports})"#,
        format!("{say}\n{script}")
    )
}

fn shell(script: &str) -> TestHost {
    TestHost::start::<External>(&config(script)).unwrap()
}

fn text(data: &str) -> Text {
    Text { data: data.to_owned() }
}

fn heard(host: &mut TestHost, count: usize) -> Vec<String> {
    host.run_until(|host| host.published("out") >= count);
    host.take::<Text>("out").into_iter().map(|text| text.data).collect()
}

#[test]
fn messages_and_call_ids_go_round_in_order_through_swaps() {
    let mut host = TestHost::start::<External>(External::EXAMPLE).unwrap();
    let call = host.call("in", &text("ñ\n\""));
    host.run_until(|host| host.published("out") == 1);
    let reply = host.take_raw("out").remove(0);
    assert_eq!((reply.call, reply.payload), (Some(call), text("ñ\n\"").encode_to_vec()));
    let sent: Vec<String> = (0..3000).map(|n| n.to_string()).collect();
    for (index, data) in sent.iter().enumerate() {
        host.queue("in", &MessageType::of::<Text>(), None, &text(data).encode_to_vec());
        if index % 1000 == 999 {
            host.settle();
            host.swap().unwrap();
        }
    }
    assert_eq!(heard(&mut host, 3000), sent);
}

#[test]
fn arguments_are_passed_as_they_are() {
    assert_eq!(heard(&mut shell(r#"say "$1"; read x"#), 1), ["a b; $HOME"]);
}

#[test]
fn bad_lines_are_counted_and_the_good_one_after_them_arrives() {
    let mut host = shell(
        r#"echo hello; echo '{"port": "no", "message": {}}'; echo '{"port": "out", "message": {"x": 1}}'
           echo '{"port": "out"'; printf '\377\n\r\n'; printf '%5000000s\n' x; say fine; read x"#,
    );
    assert_eq!((heard(&mut host, 1), host.counter("bad_lines")), (vec!["fine".into()], 6));
}

#[test]
fn a_reply_to_the_programs_own_request_carries_its_tag() {
    let mut host = shell(
        r#"say ask ', "request": "mine"'; read -r line
           case $line in *'"request":"mine"'*) say matched;; *) say other;; esac; read x"#,
    );
    host.run_until(|host| host.published("out") == 1);
    let call = host.take_raw("out")[0].call;
    host.queue("in", &MessageType::of::<Text>(), call, &[]);
    assert_eq!(heard(&mut host, 1), ["matched"]);
}

#[test]
fn state_crosses_a_swap_and_a_crash() {
    let mut host =
        shell(r#"n=$((${BROKER_STATE:-0} + 1)); echo "{\"state\": $n}"; say $n; read x"#);
    assert_eq!(heard(&mut host, 1), ["1"]);
    host.swap().unwrap();
    assert_eq!(heard(&mut host, 1), ["2"]);
    host.restart().unwrap();
    assert_eq!(heard(&mut host, 1), ["3"]);
}

#[test]
fn a_program_that_stops_reading_blocks_nothing_and_is_ended_with_its_children() {
    let mut host = shell("sleep 60 & say $!; wait");
    let grandchild = Path::new("/proc").join(&heard(&mut host, 1)[0]).join("cwd");
    (0..200).for_each(|_| host.send("in", &text(&"x".repeat(1000))));
    assert!(host.is_paused("in") && grandchild.exists());
    host.advance(Duration::from_secs(2));
    assert_eq!(host.health(), Health::Unhealthy("the program has stopped reading its input"));
    host.restart().unwrap();
    host.run_until(|_| !grandchild.exists());
}

#[test]
fn a_full_route_holds_the_program_back_and_loses_nothing() {
    let mut host = shell("read x; say 1; say 2; say 3; read x");
    host.set_room("out", 1);
    host.send("in", &text(""));
    assert_eq!(heard(&mut host, 1), ["1"]);
    host.set_room("out", 9);
    assert_eq!(heard(&mut host, 2), ["2", "3"]);
}

#[test]
fn an_exit_fails_the_instance_with_its_last_words() {
    let mut host = shell("read x; say last; echo 'no such sensor' >&2; exit 3");
    let failure = catch_unwind(AssertUnwindSafe(|| {
        host.send("in", &text(""));
        host.run_until(|_| false);
    }));
    let reason = failure.unwrap_err().downcast::<String>().unwrap();
    assert!(reason.ends_with("exit status: 3 after saying: no such sensor"), "{reason}");
    assert_eq!(host.take::<Text>("out"), [text("last")]);
}

#[test]
fn a_stop_lets_the_program_say_its_last_words() {
    let mut host = shell("read x; say bye");
    host.stop();
    assert_eq!(host.take::<Text>("out"), [text("bye")]);
}

#[test]
fn bad_settings_are_named() {
    for (config, expected) in [
        (r#"(command: ["sh -c true"])"#, "no shell reads this"),
        (r#"(command: [])"#, "there is no program"),
        (r#"(command: ["./Cargo.toml"])"#, "executable"),
        (r#"(command: ["sh"], inputs: {"in": "no.Such"})"#, "no message type `no.Such`"),
        (r#"(command: ["sh"], motion: {"x": Zero})"#, "not in `inputs`"),
        (
            r#"(command: ["sh"], inputs: {"x": "std_msgs.Bool"}, motion: {"x": Json("{\"y\": 1}")})"#,
            "`y`",
        ),
        (r#"(command: ["sh"], retained: ["x"])"#, "not in `outputs`"),
    ] {
        let problems = TestHost::builder::<External>(config).problems();
        assert!(format!("{problems:?}").contains(expected), "{problems:?}");
    }
}

/// As [`shell`], with a second input `log`, and `in` as a motion input.
fn motor(at_stop: &str, script: &str) -> TestHost {
    let more = format!(r#"motion: {{"in": {at_stop}}}, inputs: {{"log": "std_msgs.String", "#);
    TestHost::start::<External>(&config(script).replace("inputs: {", &more)).unwrap()
}

#[test]
fn commands_that_the_program_has_not_read_are_taken_back_at_the_stop() {
    for (at_stop, first) in [("Hold", None), (r#"Json("{\"data\": \"brake\"}")"#, Some("brake"))] {
        let folder = tempfile::tempdir().unwrap();
        let go = folder.path().join("go");
        // It is caught in the middle of a line, and reads on once the file is there.
        let script = format!(
            r#"start=$(dd bs=1 count=9 2>/dev/null); say begun; until [ -e {go:?} ]; do sleep 0.01; done
               {{ printf %s "$start"; cat; }} | sed -u 's/"port":"[a-z]*"/"port":"out"/'"#
        );
        let mut host = motor(at_stop, &script);
        host.send("in", &text("half read"));
        heard(&mut host, 1);
        host.send("log", &text("kept"));
        let mut sent = 0;
        while !host.is_paused("in") {
            host.send("in", &text("old"));
            sent += 1;
        }
        host.latch();
        host.release();
        host.send("in", &text("new"));
        std::fs::write(&go, "").unwrap();
        let expected =
            Vec::from_iter(["half read"].into_iter().chain(first).chain(["kept", "new"]));
        assert_eq!(heard(&mut host, expected.len()), expected);
        assert_eq!(host.counter("stale_commands"), sent);
    }
}

#[test]
fn notices_tell_of_the_latch_and_of_callers_that_are_gone() {
    let script = r#"exec bash -c 'while read -r line <&$BROKER_NOTICES_FD; do
        echo "{\"port\": \"out\", \"message\": {\"data\": \"${line//\"/}\"}}"; done'"#;
    let mut host = motor("Zero", script);
    let now = host.now().as_nanos();
    let notice = |latched| format!("{{latched:{latched},time_ns:{now},stale_before:{{in:{now}}}}}");
    let call = host.call("log", &text(""));
    host.latch();
    host.release();
    host.abandon(call);
    let gone = format!("{{abandoned:{}}}", call.0);
    assert_eq!(heard(&mut host, 3), [notice(true), notice(false), gone]);
    host.latch();
    heard(&mut host, 1);
    host.restart().unwrap();
    assert!(heard(&mut host, 1)[0].starts_with("{latched:true"));
}

#[test]
fn a_program_that_ignores_notices_is_not_held_up_by_them() {
    let mut host = TestHost::start::<External>(External::EXAMPLE).unwrap();
    for _ in 0..2000 {
        host.latch();
        host.release();
    }
    host.send("in", &text("on"));
    assert_eq!((heard(&mut host, 1), host.health()), (vec!["on".into()], Health::Ok));
}

#[test]
fn a_program_latches_the_stop_even_while_its_output_is_held_back() {
    let mut host = shell(r#"read x; echo '{"latch": "a cliff"}'; read x"#);
    host.send("in", &text(""));
    host.run_until(|host| host.latch_reason() == Some("a cliff"));

    let mut host = shell(
        r#"read x; say held; bash -c 'echo "{\"latch\": \"a wall\"}" >&$BROKER_NOTICES_FD'; read x"#,
    );
    host.set_room("out", 0);
    host.send("in", &text(""));
    host.run_until(|host| host.latch_reason() == Some("a wall"));
}

#[test]
fn a_message_bears_its_lines_arrival_or_the_time_that_the_program_gives() {
    let folder = tempfile::tempdir().unwrap();
    let done = folder.path().join("done");
    let mut host =
        shell(&format!(r#"read x; say 1; say 2 ', "time_ns": 77'; touch {done:?}; read x"#));
    host.set_room("out", 0);
    host.send("in", &text(""));
    host.run_until(|_| done.exists());
    let written = host.now().as_nanos();
    host.stall(Duration::from_secs(3));
    host.set_room("out", 9);
    host.run_until(|host| host.published("out") == 2);
    let times = host.take_raw("out").into_iter().map(|message| message.time.as_nanos());
    assert_eq!(Vec::from_iter(times), [written, 77]);
}
