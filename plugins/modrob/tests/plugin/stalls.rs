//! Real modules stall for 5 s when a discovery finds one of them busy, or one misses it.

use plugin_modrob::modrob::event::Kind::{Left, Moved};
use plugin_modrob::{Command, Reading, Write, Written};
use plugin_modrob_sim::{Detach, Faults, Stall};

use crate::rig::Rig;

const POLLED: &str = r#"actuators: {"servo": (module: 2, device: 2)}, sensors: {
    "a": (module: 1, device: 1, rate_hz: 10), "b": (module: 2, device: 1, rate_hz: 13),
    "c": (module: 3, device: 1, rate_hz: 30)}"#;
const SENSORS: [&str; 3] = ["a", "b", "c"];

/// A chain of three whose sensors take `read_ms`, with the default timeout, 3 s after the start.
fn chain(read_ms: u32) -> Rig {
    let devices = format!("devices: [(data: [7], read_ms: {read_ms}), (command_size: 1)]");
    let modules = format!(
        "(id: 1, ports: [(to: 2)], {devices}), (id: 2, ports: [(to: 1), (to: 3)], {devices}),
         (id: 3, ports: [(to: 2)], {devices})"
    );
    let mut rig = Rig::start(&modules, POLLED, Faults::default());
    rig.run(2900);
    rig.events();
    SENSORS.iter().for_each(|sensor| _ = polls(&mut rig, sensor));
    rig
}

/// How many polls succeeded, and how many failed.
fn polls(rig: &mut Rig, sensor: &str) -> (usize, usize) {
    let readings = rig.host.take::<Reading>(sensor);
    let good = readings.iter().filter(|reading| reading.data == [7]).count();
    (good, readings.len() - good)
}

/// The lengths of the stalls that have ended, in milliseconds.
fn stalls(rig: &mut Rig) -> Vec<u32> {
    rig.sim.take::<Stall>("stalls").iter().map(|stall| stall.duration_ms).collect()
}

/// Has `module` miss the broadcast that is due in 100 ms, and runs until that is 700 ms past.
fn miss_broadcast(rig: &mut Rig, module: u32) {
    rig.run(99);
    rig.faults(module, Faults { loss: 1.0, ..Faults::default() });
    rig.run(700);
    rig.faults(module, Faults::default());
}

#[test]
fn slow_sensors_never_stall_a_discovery() {
    for read_ms in [6, 20] {
        let mut rig = chain(read_ms);
        for _ in 0..10 {
            rig.run(1003);
            rig.host.swap().unwrap();
        }
        assert_eq!(stalls(&mut rig), [0; 0]);
        let (good, failed) = polls(&mut rig, "a");
        assert!(good >= 99 && failed == 0, "{good} and {failed}");
    }
}

#[test]
fn one_missed_broadcast_costs_one_stall_and_no_module() {
    let mut rig = chain(1);
    miss_broadcast(&mut rig, 1);
    rig.host.swap().unwrap();
    rig.run(5500);
    assert_eq!(stalls(&mut rig), [5000]);
    polls(&mut rig, "b");
    rig.run(5000);
    assert_eq!((stalls(&mut rig), rig.events(), polls(&mut rig, "b").1), (vec![], vec![], 0));
}

#[test]
fn with_lost_datagrams_polls_succeed_outside_stalls_and_every_stall_ends() {
    const SLICE_MS: u32 = 100;
    let mut rig = chain(20);
    rig.faults(0, Faults { loss: 0.01, reply_loss: 0.01, ..Faults::default() });
    let (mut slices, mut stalled) = (Vec::new(), Vec::new());
    for now in 0..1500_usize {
        rig.run(SLICE_MS);
        slices.push(SENSORS.map(|sensor| polls(&mut rig, sensor)));
        for length in stalls(&mut rig) {
            assert_eq!(length, 5000, "a broadcast came during a stall, or during a read");
            stalled.push(now - (length / SLICE_MS) as usize..=now + 1);
        }
    }
    let outside = (0..).zip(&slices).filter(|(at, _)| !stalled.iter().any(|s| s.contains(at)));
    let sum = |(a, b), (good, failed): &(usize, usize)| (a + good, b + failed);
    let (good, failed) = outside.flat_map(|(_, slice)| slice).fold((0, 0), sum);
    assert!(!stalled.is_empty() && good > 3000 && failed * 99 <= good, "{good} and {failed}");
    assert_eq!(rig.events(), []);
    rig.faults(0, Faults::default());
    rig.run(6000);
    stalls(&mut rig);
    rig.run(12_000);
    assert_eq!(stalls(&mut rig), [0; 0]);
}

#[test]
fn a_module_that_is_gone_costs_the_others_no_poll() {
    let mut rig = chain(2);
    rig.sim.send("detach", &Detach { module: 1 });
    rig.run(5000);
    assert_eq!((polls(&mut rig, "c"), rig.events()), ((150, 0), vec![(Moved, 2), (Left, 1)]));
}

#[test]
fn a_neighbour_that_never_hears_is_asked_for_less_and_less_often() {
    let mut rig = chain(2);
    rig.faults(1, Faults { loss: 1.0, ..Faults::default() });
    rig.run(60_000);
    assert_eq!((stalls(&mut rig).len(), rig.events()), (4, vec![(Left, 1)]));
}

#[test]
fn a_write_is_never_left_to_wait_in_a_stalled_module() {
    let mut rig = chain(1);
    miss_broadcast(&mut rig, 1);
    for _ in 0..4 {
        rig.host.send("servo", &Command { data: vec![1] });
        rig.run(1000);
        assert!(rig.host.take::<Written>("written")[0].error.contains("may be stalled"));
    }
    rig.host.send("write", &Write { module: 1, device: 2, data: vec![2] });
    rig.run(1500);
    rig.host.send("servo", &Command { data: vec![3] });
    rig.run(20);
    let written = rig.sim.take::<Write>("writes").into_iter().map(|write| write.data[0]);
    assert_eq!(Vec::from_iter(written), [2, 3]);
}
