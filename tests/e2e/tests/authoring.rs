//! The commands for plugin authors, and the built-in plugins.

use e2e::{Folder, assert_says};

const BRIDGES: [&str; 2] = ["ros2", "zenoh"];

fn standard_plugins() -> Vec<String> {
    let folders = std::fs::read_dir(e2e::repository().join("plugins")).unwrap().map(Result::unwrap);
    let with_library = folders.filter(|folder| folder.path().join("so").is_dir());
    let names: Vec<_> =
        with_library.map(|folder| folder.file_name().to_str().unwrap().replace('-', "_")).collect();
    assert!(names.len() > 10);
    names
}

#[test]
fn every_standard_plugin_passes_validation_and_describes_itself() {
    let folder = Folder::with("");
    // `ros2` multicasts, so `tests/interop/ros2` validates it in a namespace.
    for name in standard_plugins().into_iter().filter(|name| name != "ros2") {
        let output = folder.command(&["validate", &name]).output().unwrap();
        assert!(
            output.status.success(),
            "{name}: {}",
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
        );
        let library = format!("lib{name}.so");
        assert_says(
            &folder.ok(&["inspect", &name]),
            &[&library, "\ndoes ", "\nversion ", "rustc", "SETTING", "PORT"],
        );
    }
    assert_eq!(std::fs::read_dir(folder.path("")).unwrap().count(), 1, "an example has left files");
}

#[test]
fn each_broken_plugin_fails_its_own_trial() {
    let folder = Folder::with("");
    assert_says(&folder.ok(&["validate", &folder.lab("starts-a-pool")]), &["has passed"]);
    for (variant, config, trial, why) in [
        ("fails-start", "()", "life cycle", "this build never starts"),
        ("v2", r#"(panic_in: "stop")"#, "life cycle", "while stopping"),
        ("rejects-state", "()", "state round trip", "this build reads 9"),
        ("v2", r#"(panic_in: "restore")"#, "damaged state", "told to fail in restore"),
        ("unwraps", "()", "malformed messages", "unwrap"),
        ("overruns", "()", "malformed messages", "SIGSEGV"),
        ("slow", "()", "slow callbacks", "held the loop"),
        ("leaks-descriptors", "()", "descriptors and threads", "descriptors open and 0 threads"),
        ("leaks-threads", "()", "descriptors and threads", "left 0 descriptors"),
    ] {
        let output = folder
            .command(&["validate", &folder.lab(variant), "--config", config])
            .output()
            .unwrap();
        let verdicts = String::from_utf8(output.stdout).unwrap();
        let failed = verdicts.lines().find(|line| line.starts_with(&format!("FAILED  {trial}")));
        assert_says(failed.unwrap_or_else(|| panic!("{variant}: {verdicts}")), &[why]);
        assert_eq!(output.status.code(), Some(1));
    }
}

#[test]
fn inspect_shows_settings_ports_and_messages_for_a_given_config() {
    let folder = Folder::with("");
    let words = |text: String| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let expected = [
        "buffer_size integer 32 The size of",
        "checksum Report | Enforce Report",
        "listen text (required)",
        "rx udp_module.Packet output",
        "bytes data = 6;",
    ];
    assert_says(&words(folder.ok(&["inspect", "udp_module"])), &expected);
    folder.write("config.ron", r#"(custom: "nav_msgs.Odometry")"#);
    let shown = folder.ok(&["inspect", "lab", "--config", "config.ron"]);
    assert_says(
        &words(shown),
        &["custom_in nav_msgs.Odometry input", "message geometry_msgs.Quaternion {"],
    );
    assert_says(
        &folder.refused(&["inspect", "lab", "--config", "(lable: 1)"]),
        &["did you mean `label`?"],
    );
}

#[test]
fn a_broker_on_its_own_has_every_standard_plugin_and_the_demo() {
    let folder = Folder::with("");
    std::fs::remove_file(folder.path("robot.ron")).unwrap();
    // A copy made here could still be open for writing in a child of another test's thread.
    let copied = std::process::Command::new("cp")
        .arg(e2e::programs().join("broker"))
        .arg(folder.path(""))
        .status();
    assert!(copied.unwrap().success());
    let alone = |arguments: &[&str]| {
        let mut command = std::process::Command::new(folder.path("broker"));
        let output =
            command.args(arguments).current_dir(folder.path("")).env_clear().output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    let listed = alone(&["plugins"]);
    for name in standard_plugins().into_iter().filter(|name| !BRIDGES.contains(&&**name)) {
        let row = listed.lines().find(|line| line.starts_with(&format!("{name} ")));
        assert!(
            row.is_some_and(|row| row.ends_with("built-in")),
            "{name} is not in broker/src/built_in.rs"
        );
    }
    alone(&["init"]);
    assert_says(&alone(&["check", "--routes", "robot.ron"]), &["ok"]);
}

#[test]
fn new_and_init_never_overwrite() {
    let folder = Folder::with("mine");
    assert_says(&folder.refused(&["init"]), &["robot.ron exists already"]);
    folder.write("my-lidar/src/lib.rs", "mine");
    assert_says(&folder.refused(&["new", "my-lidar"]), &["lib.rs exists already"]);
    assert!(!folder.path("my-lidar/Cargo.toml").exists());
    assert_says(&folder.refused(&["new", "3d"]), &["begin with a letter"]);
    assert_says(&folder.refused(&["new", "type"]), &["try `my_type`"]);
    folder.ok(&["new", "deep/er/my-arm"]);
    assert_says(
        &std::fs::read_to_string(folder.path("deep/er/my-arm/robot.ron")).unwrap(),
        &["libmy_arm.so"],
    );
}

#[test]
fn a_new_device_driver_takes_its_folders_name() {
    let folder = Folder::with("");
    folder.ok(&["new", "my-motor", "--device"]);
    let read = |file| std::fs::read_to_string(folder.path("my-motor").join(file)).unwrap();
    assert_says(&read("robot.ron"), &["libmy_motor.so", r#"to: "my_motor.rx""#]);
    assert_says(&read("src/lib.rs"), &[r#"NAME: &str = "my_motor""#, "cx.checkpoint"]);
    assert_says(&read("Cargo.toml"), &[r#"name = "my_motor""#, "sdk/plugin-api"]);
}
