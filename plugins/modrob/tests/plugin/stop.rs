//! The robot's stop, and the times of readings.

use std::time::Duration;

use plugin_modrob::{Command, Write, Written};
use plugin_modrob_sim::Faults;

use crate::rig::{ARM, Rig};

const ACTUATORS: &str = r#"actuators: {
    "servo": (module: 131, device: 2), "wheel": (module: 132, device: 1, at_stop: [90])}"#;

fn writes(rig: &mut Rig) -> Vec<(u32, u8)> {
    rig.sim.take::<Write>("writes").iter().map(|write| (write.module, write.data[0])).collect()
}

#[test]
fn while_latched_only_an_actuators_own_stop_is_written_and_it_is_repeated() {
    let mut rig = Rig::discovered(ARM, ACTUATORS);
    rig.host.latch();
    ["servo", "wheel"].iter().for_each(|port| rig.host.send(port, &Command { data: vec![1] }));
    rig.host.send("write", &Write { module: 131, device: 2, data: vec![1] });
    rig.run(5);
    assert_eq!(writes(&mut rig), [(132, 90)]);
    rig.run(1000);
    assert_eq!(writes(&mut rig), [(132, 90)]);
    rig.host.release();
    rig.host.send("servo", &Command { data: vec![2] });
    rig.run(2000);
    assert_eq!(writes(&mut rig), [(131, 2)]);
}

#[test]
fn an_instance_that_starts_while_latched_stops_its_actuators_once_it_has_found_them() {
    let mut rig = Rig::discovered(ARM, ACTUATORS);
    rig.host.latch();
    rig.run(5);
    writes(&mut rig);
    rig.host.restart().unwrap();
    rig.run(30);
    assert_eq!(writes(&mut rig), [(132, 90)]);
}

#[test]
fn a_write_that_waits_for_a_discovery_is_sent_after_it_or_dropped_at_the_stop() {
    for (latch, expected) in [(false, vec![(131, 1)]), (true, vec![])] {
        let mut rig = Rig::discovered(ARM, "");
        rig.faults(131, Faults { delay_ms: 20, ..Faults::default() });
        rig.run(810);
        rig.host.send("write", &Write { module: 131, device: 2, data: vec![1] });
        rig.host.swap().unwrap();
        if latch {
            rig.host.latch();
            rig.host.release();
        }
        rig.run(50);
        assert_eq!(writes(&mut rig), expected);
        assert_eq!(rig.host.take::<Written>("written")[0].error.is_empty(), !latch);
    }
}

#[test]
fn a_reading_is_as_old_as_the_stall_in_which_it_came() {
    let mut rig = Rig::discovered(ARM, r#"sensors: {"a": (module: 132, device: 1, rate_hz: 2)}"#);
    rig.run(299);
    rig.host.advance(Duration::from_millis(1));
    rig.sim.advance(Duration::from_millis(1));
    rig.host.stall(Duration::from_millis(300));
    rig.host.run_until(|host| host.published("a") == 1);
    assert_eq!(rig.host.now() - rig.host.take_raw("a")[0].time, Duration::from_millis(300));
}
