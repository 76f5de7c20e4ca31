//! Real UDP module packets through the real program.

use std::net::UdpSocket;
use std::time::Duration;

use e2e::{Folder, Robot, assert_says, json, udp_socket};
use robot_broker_testing::hex;
use rustix::process::Signal;

/// Captured from a module, and what is sent for it: zero-filled, with the right checksum.
const SEEN: &str =
    "4d5347 00 d4 01 02 00000000000000000000803f0000000000000000000000000000803f00000000 1c00 81";
const SEEN_SENT: &str =
    "4d5347 00 d4 01 02 00000000000000000000803f0000000000000000000000000000803f00000000 1c00 cb";
const EMPTY: &str =
    "4d5347 00 d4 01 02 0080819adbd4550000404936b1fd7f000068fc9276ed7f000001840000000000 0080 81";
const EMPTY_SENT: &str =
    "4d5347 00 d4 01 02 0000000000000000000000000000000000000000000000000000000000000000 0000 d7";
const HI: &str =
    "524551 02 09 07 05 6869000000000000000000000000000000000000000000000000000000000000 0200 0a";

/// The shipped table on free ports, and the manager's and the module's sockets.
fn example(run: &str) -> (Robot, UdpSocket, UdpSocket) {
    let ((manager, to_manager), (arm, to_arm)) = (udp_socket(), udp_socket());
    let replacements = [
        ("127.0.0.1:24001", "127.0.0.1:0"),
        ("127.0.0.1:33001", "127.0.0.1:0"),
        ("127.0.0.1:25001", &to_manager.to_string()),
        ("127.0.0.1:34001", &to_arm.to_string()),
        ("config:", &format!("run: {run}, config:")),
    ];
    let robot = Robot::start_in(Folder::example("udp-modules.ron", &replacements), &[]);
    (robot, manager, arm)
}

fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = [0; 100];
    let size = socket.recv(&mut buffer).unwrap();
    buffer[..size].to_vec()
}

#[test]
fn captured_packets_pass_both_ways_in_every_placement() {
    for run in ["Loop", "Thread", "Process"] {
        let (mut robot, manager, arm) = example(run);
        let maps = std::fs::read_to_string(format!("/proc/{}/maps", robot.pid())).unwrap();
        assert_eq!(maps.contains("libudp_module.so"), run != "Process", "{run}");
        let mut echo = robot.echo("manager.rx");

        manager.send_to(&hex(HI), robot.listener("manager")).unwrap();
        assert_eq!(receive(&arm), hex(HI));
        for (seen, sent) in [(SEEN, SEEN_SENT), (EMPTY, EMPTY_SENT)] {
            arm.send_to(&hex(seen), robot.listener("arm")).unwrap();
            assert_eq!(receive(&manager), hex(sent));
        }
        let shown = json!({
            "header": "REQ", "module_id": 2, "host_id": 9, "code": 7, "option": 5,
            "data": "aGk=", "checksum_ok": true,
        });
        assert_eq!(echo.read(), shown);
        let delivered =
            |status: &e2e::Status| status.routes.iter().map(|r| r.counts.delivered).eq([1, 2]);
        let status = robot.status_when("all are counted", delivered);
        assert_eq!(status.plugin("arm").unwrap().counters["bad_checksum"], 2);
        robot.stop();
        assert!(!robot.path("control.sock").exists());
    }
}

#[test]
fn a_datagram_of_the_wrong_size_is_counted_and_explained_without_flooding_the_log() {
    let (robot, manager, _arm) = example("Loop");
    let listener = robot.listener("manager");
    let larger = hex(&format!("524551 02090705 {} 4000 00", "41".repeat(64)));
    for _ in 0..100 {
        manager.send_to(&larger, listener).unwrap();
    }
    robot.status_when("all are counted", |status| status.plugins[0].counters["bad_size"] == 100);
    robot.await_log("74 bytes");
    assert_says(&robot.log(), &[&manager.local_addr().unwrap().to_string(), "buffer_size: 64"]);
    assert!(robot.log().matches("74 bytes").count() < 50);
}

#[test]
fn no_buffer_size_is_advised_for_a_customised_struct() {
    let (robot, manager, _arm) = example("Loop");
    let (stock, checksum) = SEEN.rsplit_once(' ').unwrap();
    let more_floats = format!("{stock} 0000c03f 00002040 {checksum}");
    for bytes in [&more_floats, "504f53 0000803f 00000040 00004040"] {
        manager.send_to(&hex(bytes), robot.listener("manager")).unwrap();
    }
    robot.await_log("15 bytes");
    assert_says(&robot.log(), &["50 bytes", "`device`"]);
    assert!(!robot.log().contains("would fit"), "{}", robot.log());
}

#[test]
fn a_frozen_broker_drops_the_commands_that_grew_old_and_only_those() {
    const LIMIT: Duration = Duration::from_secs(2);
    let ((manager, _), (arm, to_arm)) = (udp_socket(), udp_socket());
    let table = format!(
        r#"Robot(plugins: {{"m": (plugin: "udp_module", config: (listen: "127.0.0.1:0", peer: "{to_arm}"))}},
           routes: [(from: "m.rx", to: "m.tx", max_age_ms: {})])"#,
        LIMIT.as_millis()
    );
    let robot = Robot::start_in(Folder::with(&table), &[]);
    let listener = robot.listener("m");
    manager.send_to(&hex(HI), listener).unwrap();
    assert_eq!(receive(&arm), hex(HI));
    robot.signal(Signal::STOP);
    let stat = format!("/proc/{}/stat", robot.pid());
    e2e::until("it is frozen", || std::fs::read_to_string(&stat).unwrap().find(") T "));
    manager.send_to(&hex(SEEN), listener).unwrap();
    std::thread::sleep(LIMIT);
    manager.send_to(&hex(HI), listener).unwrap();
    robot.signal(Signal::CONT);
    assert_eq!(receive(&arm), hex(HI));
}

#[test]
fn what_the_kernel_drops_shows_in_status() {
    const SENT: u64 = 30_000;
    let (robot, manager, _arm) = example("Loop");
    let listener = robot.listener("manager");
    robot.signal(Signal::STOP);
    (0..SENT).for_each(|_| _ = manager.send_to(&hex(HI), listener).unwrap());
    robot.signal(Signal::CONT);
    let status = robot.status_when("every datagram is accounted for", |status| {
        let counters = &status.plugins[0].counters;
        counters["received"] + counters["kernel_drops"] == SENT
    });
    assert!(status.plugins[0].counters["kernel_drops"] > 0);
}

#[test]
fn ports_gives_each_modules_arguments() {
    let ports = Folder::example("udp-modules.ron", &[]).ok(&["ports", "--routes", "robot.ron"]);
    let words = ports.split_whitespace().collect::<Vec<_>>().join(" ");
    assert_says(
        &words,
        &["arm listens on udp 127.0.0.1:33001", "arm sends to udp 127.0.0.1:34001"],
    );
    assert_says(&words, &["127.0.0.1 24001 25001", "127.0.0.1 33001 34001"]);
}
