//! `dbc` beside cantools, on the same frames of a message with eight signals.

use std::process::Command;
use std::time::Instant;

use rig::{Series, Target, report};
use robot_broker_can::can::Frame;
use robot_broker_host::Delivery;
use robot_broker_plugin::messages::prost::Message;

use crate::{ROUNDS, run};

const FRAMES: u64 = 20_000;

pub fn measure() {
    let (folder, tools) =
        (rig::root().join("tests/bench/can/src"), rig::root().join("target/cantools"));
    let succeeds =
        |command: &mut Command| assert!(command.status().unwrap().success(), "{command:?}");
    succeeds(Command::new("python3").args(["-m", "venv"]).arg(&tools));
    succeeds(Command::new(tools.join("bin/pip")).args([
        "install",
        "--quiet",
        "--disable-pip-version-check",
        "cantools",
    ]));
    let data = |n: u64| n.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_le_bytes().to_vec();
    let frames: Vec<_> = (0..FRAMES)
        .map(|n| Frame { id: 256, data: data(n), ..Frame::default() }.encode_to_vec())
        .collect();
    let config =
        format!(r#"(file: {:?}, receive: {{"status": "Status"}})"#, folder.join("status.dbc"));
    let [mut own, mut theirs] = <[Series; 2]>::default();
    let published = run::<plugin_dbc::Dbc>(&config, "can_rx", |cell, env, port| {
        for _ in 0..ROUNDS {
            let (began, time) = (Instant::now(), env.now);
            for payload in &frames {
                assert!(cell.deliver(
                    env,
                    &Delivery { port, source: 0, time, sequence: 1, call: 0, payload }
                ));
            }
            own.0.push(FRAMES as f64 / began.elapsed().as_secs_f64());
            let mut python = Command::new(tools.join("bin/python"));
            python.current_dir(&folder).args([
                "cantools_rate.py",
                "status.dbc",
                &FRAMES.to_string(),
            ]);
            theirs.0.push(
                String::from_utf8(python.output().unwrap().stdout).unwrap().trim().parse().unwrap(),
            );
        }
    });
    assert_eq!(published.iter().sum::<usize>(), ROUNDS * frames.len());
    report("frames that `dbc` decodes in a second", &own, Target::None);
    report("  over cantools", &own.over(&theirs), Target::AtLeast(20.0));
}
