use robot_broker_plugin::messages::std_msgs;
use robot_broker_testing::{Builder, TestHost};

fn probe(config: &str) -> Builder {
    let folder = tempfile::tempdir().unwrap();
    Builder::library(&crate::compile(&folder, "tests/c/probe.c".as_ref()), config).unwrap()
}

fn said(host: &mut TestHost) -> Vec<String> {
    host.take::<std_msgs::String>("out").into_iter().map(|text| text.data).collect()
}

#[test]
fn settings_are_read_by_path() {
    for (config, expected) in [
        ("()", "0 none -1 0 "),
        (r#"(on: true, mode: Fast, devices: {"añil": (ids: [0x10])})"#, "1 Fast 16 1 añil"),
        (r#"(on: None, /* why */ mode: Some("a\"(b"))"#, "0 a\"(b -1 0 "),
    ] {
        assert_eq!(said(&mut probe(config).start().unwrap()), [expected]);
    }
}

#[test]
fn wrong_and_unknown_settings_are_pointed_at() {
    for (config, place, expected) in [
        ("(on: 3)", "3", ""),
        ("(mood: Fast)", "mood", "unknown setting `mood`"),
        (r#"(devices: {"añil": (idz: [1])})"#, "idz", "did you mean `ids`?"),
        ("(devices: 4)", "4", "must be a list, a map or a struct"),
        ("(on: true, on: false)", "on", "given twice"),
    ] {
        let problem = probe(config).problems().remove(0);
        assert_eq!(&config[problem.span.clone()], place);
        assert!(format!("{} {}", problem.message, problem.help).contains(expected), "{problem:?}");
    }
}

#[test]
fn any_message_becomes_json_and_failures_say_why() {
    let mut host = probe("()").start().unwrap();
    said(&mut host);
    host.send("in", &std_msgs::Bool { data: true });
    assert_eq!(
        said(&mut host),
        [
            r#"{"data":true,"list":[{"on":true},2]}"#,
            "`list.9` cannot be reached at `9`",
            "not a valid std_msgs.String: there is no field `dada`; did you mean `data`?",
            "no such port",
        ]
    );
}
