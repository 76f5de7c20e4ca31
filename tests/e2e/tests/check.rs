//! `broker check`, and the same checks when running.

use e2e::{Folder, assert_says, udp_socket};

const CHECK: [&str; 3] = ["check", "--routes", "robot.ron"];

fn complaint(table: &str) -> String {
    Folder::with(table).refused(&CHECK)
}

#[test]
fn every_fault_is_reported_in_one_run_at_its_place() {
    let table = r#"Robot(
    plugins: {
        "a": (plugin: "udp_module", config: (listen: "0.0.0.0:24001", peer: "127.0.0.1:24002")),
        "b": (plugin: "udp_module", config: (listen: "127.0.0.1:24001")),
        "c": (plugin: "udp_module", config: (listen: "localhost:24002"), run: Proces),
        "d": (plugin: "udp_modul"),
        "e": (plugin: "udp_module", config: (lisen: "127.0.0.1:0", checksum: Enforse)),
        "a": (plugin: "udp_module"),
        "lab": (plugin: "lab", restrat: (limit: 1)),
    },
    routes: [
        (from: "a.tx", to: "b.rx"),
        (from: "a.rx", to: ["b.tx", "b.tx"]),
        (from: "a.rz", to: "lap.in"),
        (from: "b.rx", to: "lab.in", queue: DropOldest(0)),
        (from: "d.rx", to: "a"),
    ],
)"#;
    let expected = [
        ("3:77", "where `c` of this broker listens", "add a route"),
        ("4:54", "overlaps 0.0.0.0:24001 of `a`", "a port of its own"),
        ("5:79", "Proces", "did you mean `Process`?"),
        ("6:23", "unknown plugin `udp_modul`", "did you mean `udp_module`? Looked for"),
        ("7:46", "lisen", "did you mean `listen`?"),
        ("7:78", "Enforse", "did you mean `Enforce`?"),
        ("8:9", "`a` is named twice", "rename"),
        ("9:32", "unknown setting `restrat`", "did you mean `restart`?"),
        ("12:16", "the wrong way round", "exchange `from` and `to`"),
        ("13:37", "a.rx -> b.tx is given twice", "remove one"),
        ("14:16", "`a` has no port `rz`", "did you mean `rx`?"),
        ("14:28", "unknown instance `lap`", "did you mean `lab`?"),
        ("15:28", "`udp_module.Packet` and the other `lab.Note`", "transform"),
        ("15:45", "a queue holds from 1", "DropOldest(1024)"),
        ("16:28", "`a` names no port", "write `a.PORT`"),
    ];
    let complaint = complaint(table);
    let errors: Vec<&str> = complaint.split("\n\n").collect();
    assert_eq!(errors.last().unwrap().trim(), "15 errors", "{complaint}");
    for (error, (place, what, help)) in errors.iter().zip(expected) {
        let line =
            table.lines().nth(place.split(':').next().unwrap().parse::<usize>().unwrap() - 1);
        assert_says(error, &[&format!("robot.ron:{place}"), line.unwrap().trim(), what, help]);
    }
    assert_eq!(Folder::with(table).refused(&["--routes", "robot.ron"]), complaint);
}

#[test]
fn a_table_that_is_no_table_is_told_so() {
    assert_says(&complaint(" // nothing\n"), &["the table is empty"]);
    assert_says(&complaint("Robot(\n  plugins: {}\n  routes: [])"), &["robot.ron:3:3", "comma"]);
    assert_says(&complaint("Robot(plugins: {"), &["robot.ron:1:17", "ends too early"]);
    assert_says(&complaint("Robot(plugins: [])"), &["expected `{`"]);
    assert_says(&complaint(&format!("Robot(plugins: {}", "(".repeat(100_000))), &["less deeply"]);
    let folder = Folder::with("");
    assert_says(&folder.refused(&["--routes", "absent.ron"]), &["absent.ron", "No such file"]);
    assert_says(&folder.refused(&["--routes", "/dev/zero"]), &["larger than the limit"]);
}

#[test]
fn a_long_line_is_cut_around_the_fault() {
    let padding = "/* é */".repeat(2000);
    let complaint =
        complaint(&format!(r#"Robot({padding} plugins: {{"a": (plugin: "nil")}} {padding})"#));
    assert_says(&complaint, &[r#"(plugin: "nil")"#, "robot.ron:1:14032"]);
    assert!(complaint.len() < 1000, "{complaint}");
}

#[test]
fn a_fault_in_a_schema_is_shown_in_that_file() {
    let folder = Folder::with(r#"Robot(schemas: ["proto/my.proto", "gone.proto"], plugins: {})"#);
    folder
        .write("proto/my.proto", "syntax = \"proto3\";\r\nmessage M {\r\n  flaot x = 1;\r\n}\r\n");
    let expected = ["my.proto:3:3", "flaot x = 1;", "robot.ron:1:35", "gone.proto: No such file"];
    assert_says(&folder.refused(&CHECK), &expected);
}

#[test]
fn checking_opens_nothing_but_running_names_the_port_in_use() {
    let (_socket, taken) = udp_socket();
    let table =
        format!(r#"(plugins: {{"a": (plugin: "udp_module", config: (listen: "{taken}"))}})"#);
    let folder = Folder::with(&table);
    assert_says(&folder.ok(&CHECK), &["ok"]);
    assert_says(
        &folder.refused(&["--routes", "robot.ron"]),
        &["`a`", &taken.to_string(), "in use"],
    );
    assert!(!folder.path("control.sock").exists());
}

#[test]
fn a_fault_that_a_plugin_finds_off_the_loop_ends_the_start() {
    for run in ["Loop", "Thread", "Process"] {
        let folder = Folder::with(&format!(
            r#"(plugins: {{"a": (plugin: "lab", run: {run}, config: (lock: "file"))}})"#
        ));
        let file = std::fs::File::open(folder.write("file", "")).unwrap();
        file.lock().unwrap();
        assert_says(
            &folder.refused(&["--routes", "robot.ron"]),
            &["`a` cannot start", "locked by another"],
        );
    }
}

#[test]
fn a_name_is_looked_up_in_the_plugin_folders_in_order() {
    let folder = Folder::with(r#"(plugins: {"a": (plugin: "mine")})"#);
    let [good, bad] = ["v1", "rejects-config"]
        .map(|variant| std::fs::read(folder.path(&folder.lab(variant))).unwrap());
    folder.write("first/libmine.so", good);
    folder.write("second/libmine.so", bad);
    let passes = |flags: &[&str]| {
        let output =
            folder.command(&CHECK).args(flags).env("BROKER_PLUGIN_PATH", "none:second").output();
        output.unwrap().status.success()
    };
    assert!(passes(&["--plugin-dir", "first"]) && !passes(&[]));
    let looked =
        [folder.path("third"), e2e::programs().to_owned()].map(|dir| dir.display().to_string());
    let complaint = folder.refused(&["check", "--routes", "robot.ron", "--plugin-dir", "third"]);
    assert_says(&complaint, &[&looked[0], &looked[1], "built-in"]);
}

#[test]
fn the_graph_comes_as_mermaid_or_dot() {
    let folder = Folder::example("udp-modules.ron", &[]);
    let mermaid = folder.ok(&["graph", "--routes", "robot.ron"]);
    assert_says(
        &mermaid,
        &["flowchart LR", r#"n1["arm<br>udp_module"]"#, r#"n0 -->|"rx → tx"| n1"#],
    );
    let dot = folder.ok(&["graph", "--routes", "robot.ron", "--format", "dot"]);
    assert_says(&dot, &["digraph robot {", r#"n1 -> n0 [label="rx → tx"];"#]);
}

#[test]
fn every_shipped_table_passes() {
    let files = std::fs::read_dir(e2e::repository().join("config"))
        .unwrap()
        .map(|file| file.unwrap().path());
    let tables: Vec<_> =
        files.filter(|path| path.extension().is_some_and(|end| end == "ron")).collect();
    assert!(!tables.is_empty());
    for table in tables {
        Folder::with("").ok(&["check", "--routes", table.to_str().unwrap()]);
    }
}
