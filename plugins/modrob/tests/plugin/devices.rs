use std::net::UdpSocket;

use plugin_modrob::{Command, Read, Reading, Write, Written};
use plugin_modrob_sim::{Detach, Faults};

use crate::rig::{ARM, Rig};

fn data(rig: &mut Rig, port: &str) -> Vec<Vec<u8>> {
    rig.host.take::<Reading>(port).into_iter().map(|reading| reading.data).collect()
}

#[test]
fn a_write_is_seen_by_the_next_read() {
    let mut rig = Rig::discovered(ARM, "");
    assert_eq!(rig.read(131, 1).data, [0xeb, 0x03]);
    rig.host.call("write", &Write { module: 132, device: 1, data: vec![0x5a] });
    assert_eq!(rig.host.take::<Written>("written")[0].error, "");
    assert_eq!(rig.read(132, 1).data, [0x5a]);
}

#[test]
fn what_does_not_fit_is_refused_and_never_sent() {
    let mut rig = Rig::discovered(ARM, "");
    let sent = rig.sim.counter("requests");
    for (module, device, why) in [
        (7, 1, "module 7 has not been discovered"),
        (131 + 256, 1, "has not been discovered"),
        (131, 0, "has no device 0"),
        (131, 257, "has no device 257"),
        (130, 1, "it has 0"),
    ] {
        rig.host.call("read", &Read { module, device });
        rig.host.call("write", &Write { module, device, data: vec![1] });
        assert!(rig.host.take::<Reading>("reading")[0].error.contains(why));
        assert!(rig.host.take::<Written>("written")[0].error.contains(why));
    }
    assert!(rig.read(131, 2).error.contains("data size of 0"));
    for (device, length, why) in [(1, 0, "size of 0"), (2, 0, "not 0"), (2, 2, "1 bytes, not 2")] {
        rig.host.call("write", &Write { module: 131, device, data: vec![0; length] });
        assert!(rig.host.take::<Written>("written")[0].error.contains(why));
    }
    rig.run(10);
    assert_eq!((rig.sim.counter("requests"), rig.host.counter("refused")), (sent, 14));
}

#[test]
fn reads_retry_and_writes_do_not() {
    let mut rig = Rig::discovered(ARM, "");
    rig.faults(132, Faults { lose_next: 3, ..Faults::default() });
    rig.host.send("write", &Write { module: 132, device: 1, data: vec![1] });
    assert_eq!(rig.read(132, 1).data, [9]);
    assert_eq!((rig.host.counter("retries"), rig.sim.published("writes")), (2, 0));
}

#[test]
fn late_and_cut_replies_are_no_answer() {
    let mut rig = Rig::discovered(ARM, "");
    rig.faults(131, Faults { delay_ms: 51, ..Faults::default() });
    assert_eq!(rig.read(131, 1).error, "module 131 did not answer in 3 × 50 ms");
    rig.faults(131, Faults { truncate: 1, ..Faults::default() });
    assert!(rig.read(131, 1).error.ends_with("it has 1 bytes, and the device's data has 2"));
    assert_eq!(["late_replies", "bad_replies"].map(|name| rig.host.counter(name)), [3, 3]);
}

#[test]
fn a_doubled_reply_does_not_answer_the_next_read() {
    let mut rig = Rig::discovered(ARM, "");
    rig.faults(131, Faults { doubled: true, ..Faults::default() });
    let sent = rig.sim.counter("requests");
    rig.host.call("read", &Read { module: 131, device: 1 });
    rig.host.call("read", &Read { module: 131, device: 3 });
    rig.sim.run_until(|sim| sim.counter("requests") > sent);
    assert_eq!(rig.sim.counter("requests"), sent + 1, "one request is in flight");
    rig.run(10);
    assert_eq!(data(&mut rig, "reading"), [[235, 3], [1, 2]]);
    assert_eq!(rig.host.counter("doubled_replies"), 2);
}

/// The simulator's broadcast socket is replaced by the test's, which plays module 7.
#[test]
fn strangers_and_a_list_cut_between_devices_are_not_believed() {
    let mut rig = Rig::new("", "");
    let (prefix, port) = rig.network.clone();
    rig.sim.stop();
    rig.sim = Rig::new("", "").sim;
    let bind = |id: u8, port: u16| UdpSocket::bind((format!("{prefix}.{id}"), port)).unwrap();
    let (everyone, module) = (bind(255, port), bind(7, port));
    let serve = |rig: &mut Rig, on: &UdpSocket, from: &[&UdpSocket], reply: &[u8]| {
        on.set_nonblocking(true).unwrap();
        let mut asker = None;
        rig.host.run_until(|_| on.recv_from(&mut [0; 9]).map(|(_, at)| asker = Some(at)).is_ok());
        from.iter().for_each(|socket| drop(socket.send_to(reply, asker.unwrap())));
    };
    rig.run(1000);
    serve(&mut rig, &everyone, &[&module], &[0, 0, 0]);
    serve(&mut rig, &module, &[&module], &[2, 0, 1]);
    serve(&mut rig, &module, &[&module], &[2, 0, 1, 2, 0, 1]);
    rig.run(1000);
    assert!(rig.topology().modules[0].devices.is_empty());
    serve(&mut rig, &everyone, &[&module], &[0, 0, 0]);
    serve(&mut rig, &module, &[&module], &[2, 0, 1, 2, 0, 1]);
    rig.run(50);
    assert_eq!(rig.topology().modules[0].devices.len(), 2);

    rig.host.call("read", &Read { module: 7, device: 1 });
    serve(&mut rig, &module, &[&bind(8, port), &bind(7, 0)], &[66]);
    rig.host.run_until(|host| host.counter("stranger_replies") == 2);
    assert_eq!(rig.host.published("reading"), 0);
}

#[test]
fn a_dead_module_delays_no_other_and_fails_every_read() {
    let mut rig = Rig::discovered(ARM, "");
    rig.sim.send("detach", &Detach { module: 131 });
    (0..300).for_each(|_| _ = rig.host.call("read", &Read { module: 131, device: 1 }));
    assert_eq!(rig.host.take::<Reading>("reading").len(), 43, "the queue is bounded");
    rig.host.call("read", &Read { module: 132, device: 1 });
    rig.run(2);
    assert_eq!(data(&mut rig, "reading"), [[9]]);
    rig.run(3000);
    let failed = rig.host.take::<Reading>("reading");
    assert_eq!((failed.len(), &*failed[256].error), (257, "module 131 has left"));
}

#[test]
fn reads_in_flight_survive_a_swap() {
    let mut rig = Rig::discovered(ARM, "");
    rig.faults(131, Faults { delay_ms: 20, ..Faults::default() });
    let calls = [1, 3].map(|device| Some(rig.host.call("read", &Read { module: 131, device })));
    for _ in 0..10 {
        rig.run(5);
        rig.host.swap().unwrap();
    }
    assert_eq!(Vec::from_iter(rig.host.take_raw("reading").iter().map(|r| r.call)), calls);
    assert_eq!(["retries", "timeouts"].map(|name| rig.host.counter(name)), [0, 0]);
}

#[test]
fn a_reload_to_another_subnet_and_a_stop_answer_open_reads() {
    let [mut reloaded, mut stopped] = [(); 2].map(|()| Rig::discovered(ARM, ""));
    for rig in [&mut reloaded, &mut stopped] {
        rig.host.call("read", &Read { module: 131, device: 1 });
    }
    let elsewhere = format!(r#"(subnet: "127.62.0.0/24", port: {})"#, reloaded.network.1);
    reloaded.host.reload(&elsewhere).unwrap();
    stopped.host.stop();
    assert!(reloaded.host.take::<Reading>("reading")[0].error.contains("reload"));
    assert!(stopped.host.take::<Reading>("reading")[0].error.contains("stopping"));
}

#[test]
fn a_restart_answers_the_open_read_once() {
    let mut rig = Rig::discovered(ARM, "");
    assert_eq!(rig.read(132, 1).data, [9]);
    rig.host.call("read", &Read { module: 131, device: 1 });
    for expected in [&["`modrob` was restarted"][..], &[]] {
        rig.host.restart().unwrap();
        let errors = rig.host.take::<Reading>("reading").into_iter().map(|reading| reading.error);
        assert_eq!(Vec::from_iter(errors), expected);
    }
}

#[test]
fn a_reply_waits_for_room() {
    let mut rig = Rig::discovered(ARM, "");
    rig.host.set_room("reading", 0);
    rig.host.call("read", &Read { module: 132, device: 1 });
    rig.run(5);
    assert!(rig.host.is_paused("read"));
    rig.host.set_room("reading", 1);
    assert_eq!((data(&mut rig, "reading"), rig.host.is_paused("read")), (vec![vec![9]], false));
}

#[test]
fn named_devices_have_ports_of_their_own() {
    let named = r#"sensors: {"angle": (module: 132, device: 1, rate_hz: 100)},
                   actuators: {"servo": (module: 132, device: 1)}"#;
    let mut rig = Rig::discovered(ARM, named);
    rig.run(5);
    assert_eq!(data(&mut rig, "angle")[0], [9]);
    rig.host.send("servo", &Command { data: vec![77] });
    rig.run(2000);
    assert_eq!(data(&mut rig, "angle"), [[77]; 200]);
}
