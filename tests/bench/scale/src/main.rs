//! What `broker check` costs for each kind of file at a large usual size, and at ten times that.

use std::process::{Command, Stdio};
use std::time::Instant;

use rig::{Series, Target, report};

const ROUNDS: usize = 7;

/// The table's settings, and one more file.
type Files = (String, &'static str, String);
type Case = (&'static str, usize, fn(usize) -> Files);

fn many(count: usize, one: impl Fn(usize) -> String) -> String {
    (0..count).map(one).collect()
}

fn instance(plugin: &str, config: &str) -> String {
    format!(r#"plugins: {{"a": (plugin: "{plugin}", config: ({config}))}}"#)
}

const CASES: [Case; 5] = [
    ("routes", 1000, |size| {
        let plugins = many(100, |n| {
            format!(r#""m{n}": (plugin: "udp_module", config: (listen: "127.0.0.1:0")),"#)
        });
        let routes =
            many(size, |n| format!("(from: \"m{}.rx\", to: \"m{}.tx\"),\n", n % 100, n / 100));
        (format!("plugins: {{{plugins}}}, routes: [{routes}]"), "none", String::new())
    }),
    ("outputs of a transform", 100, |size| {
        let outputs = many(size, |n| {
            format!(r#""o{n}": (when: "data > {n}", set: {{"data": "2 * data"}}),"#)
        });
        let config = format!(r#"inputs: {{"i": "std_msgs.Float64"}}, outputs: {{{outputs}}}"#);
        (instance("transform", &config), "none", String::new())
    }),
    ("messages in a .proto file", 300, |size| {
        let messages =
            many(size, |n| format!("message M{n} {{ double x = 1; repeated string y = 2; }}\n"));
        let table = instance("transform", r#"inputs: {"i": "M0"}, outputs: {"o": ()}"#);
        (
            table + r#", schemas: ["a.proto"]"#,
            "a.proto",
            format!("syntax = \"proto3\";\n{messages}"),
        )
    }),
    ("fields in a .msg file", 400, |size| {
        let config = r#"definitions: ["."], publish: {"a": (topic: "/a", message: "p/A")}"#;
        (instance("ros1", config), "p/msg/A.msg", many(size, |n| format!("float32 f{n}\n")))
    }),
    ("functions in a descriptor", 300, |size| {
        let inputs = r#""Input-params": [{"Name": "x", "Data-type": "std_msgs/Bool"}]"#;
        let functions = many(size, |n| format!(r#"{{"Name": "f{n}", {inputs}}},"#));
        let descriptor =
            format!(r#"{{"Basic Module": "M", "Functions": [{functions} {{"Name": "last"}}]}}"#);
        (
            instance("basic_modules", r#"modules: {"m": (descriptor: "m.json")}"#),
            "m.json",
            descriptor,
        )
    }),
];

fn check_millis((table, name, text): Files) -> f64 {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir_all(folder.path().join("p/msg")).unwrap();
    std::fs::write(folder.path().join(name), text).unwrap();
    std::fs::write(folder.path().join("robot.ron"), format!("({table})")).unwrap();
    let (mut check, began) = (Command::new(rig::product("broker")), Instant::now());
    check.args(["check", "--routes", "robot.ron"]).current_dir(&folder).stdout(Stdio::null());
    assert!(check.status().unwrap().success());
    began.elapsed().as_secs_f64() * 1e3
}

fn main() {
    for (what, size, files) in CASES {
        let [mut usual, mut large] = [(); 2].map(|()| Series::default());
        for _ in 0..ROUNDS {
            usual.0.push(check_millis(files(size)));
            large.0.push(check_millis(files(10 * size)));
        }
        report(&format!("{} {what}, ms", 10 * size), &large, Target::None);
        report(&format!("  over {size}"), &large.over(&usual), Target::AtMost(10.0));
    }
}
