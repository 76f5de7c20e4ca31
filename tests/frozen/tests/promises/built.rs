//! Plugins that were built against a release.

use abi_stable::abi_stability::abi_checking::check_layout_compatibility;
use e2e::{Folder, Robot, json};

#[test]
fn every_part_of_the_abi_has_its_released_layout() {
    for (name, released) in frozen_abi::layout::PARTS {
        let today = robot_broker_abi::layout::PARTS.iter().find(|(part, _)| part == name);
        let (_, today) = today.unwrap_or_else(|| panic!("`{name}` is gone"));
        for (one, other) in [(today, released), (released, today)] {
            check_layout_compatibility(one, other).unwrap_or_else(|why| panic!("{name}: {why}"));
        }
    }
}

#[test]
fn every_constant_has_its_released_value() {
    let constants = |root: &str| -> Vec<String> {
        let files = frozen::files(root.as_ref()).into_iter();
        let text: String = files.map(|file| std::fs::read_to_string(file).unwrap()).collect();
        let lines = text
            .lines()
            .map(str::trim)
            .filter(|line| line.contains("const ") && line.contains(" = "));
        lines.map(str::to_owned).collect()
    };
    let (released, today) =
        (constants("../releases/0.1/abi/src"), constants("../../plugin-api/internal/abi/src"));
    assert!(released.len() > 40);
    let changed: Vec<_> = released.iter().filter(|line| !today.contains(line)).collect();
    assert!(changed.is_empty(), "{changed:#?}");
}

#[test]
fn plugins_on_the_released_abi_sdk_and_header_run_and_swap() {
    for run in ["Loop", "Thread", "Process"] {
        let folder = Folder::with(&format!(
            r#"(plugins: {{
                "abi": (plugin: "frozen_abi_plugin", run: {run}),
                "sdk": (plugin: "frozen_sdk_plugin", run: {run}),
                "c": (plugin: "starter.so", run: {run}, config: (max_speed: 0.25)),
            }})"#
        ));
        let mut compiler = std::process::Command::new("cc");
        compiler
            .args(["-shared", "-fPIC", "../releases/0.1/c/starter.c", "-o"])
            .arg(folder.path("starter.so"));
        assert!(compiler.status().unwrap().success());
        let robot = Robot::start_in(folder, &[]);
        let [mut text, mut mark, mut twist] =
            ["abi.out", "sdk.mark", "c.out"].map(|port| robot.echo(port));
        for count in 1..=2 {
            robot.publish("abi.in", json!({"data": "señal"}));
            robot.publish("sdk.point", json!({"x": 1}));
            robot.publish("c.in", json!({"linear": {"x": 9}}));
            assert_eq!(text.read()["data"], "señal");
            assert_eq!(mark.read()["count"], count);
            assert_eq!(twist.read()["linear"]["x"], 0.25);
            for plugin in robot.status().plugins {
                robot.ok(&["swap", &plugin.name, &plugin.path]);
            }
        }
    }
}
