//! `broker upgrade` replaces the program under traffic, and loses nothing.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use e2e::{Folder, Robot, Value, assert_says, json, programs, udp_socket, until};
use robot_broker::control::Request;
use rustix::process::Signal;

const PLACEMENTS: [&str; 3] = ["Loop", "Thread", "Process"];

fn upgrade(robot: &Robot) {
    robot.client().ask::<Value>(&Request::Upgrade { file: None }).unwrap();
}

fn descriptors(robot: &Robot) -> usize {
    fs::read_dir(format!("/proc/{}/fd", robot.pid())).unwrap().count()
}

#[test]
fn no_packet_is_lost_doubled_or_reordered_in_any_placement() {
    for run in PLACEMENTS {
        let (socket, address) = udp_socket();
        let robot = Robot::start(&format!(
            r#"(plugins: {{"a": (plugin: "udp_module", run: {run}, config: (listen: "127.0.0.1:0")),
                    "b": (plugin: "udp_module", run: {run}, config: (listen: "127.0.0.1:0", peer: "{address}"))}},
                routes: [(from: "a.rx", to: "b.tx")])"#
        ));
        let (into, mut sent, mut counts) = (robot.listener("a"), 0_u32, Vec::new());
        let packet =
            |n: u32| [&b"MSG\0\0\0\0"[..], &n.to_le_bytes(), &[0; 28], &[4, 0, 0]].concat();
        std::thread::scope(|scope| {
            let upgrades = scope.spawn(|| {
                (0..6).for_each(|_| counts.push((upgrade(&robot), descriptors(&robot)).1))
            });
            // At most a hundred are on their way, which any socket holds.
            for received in 0.. {
                while sent < received + 100 && !upgrades.is_finished() {
                    socket.send_to(&packet(sent), into).unwrap();
                    sent += 1;
                }
                if received == sent {
                    break;
                }
                let mut back = [0; 100];
                socket.recv(&mut back).unwrap();
                assert_eq!(back[7..11], received.to_le_bytes(), "{run}");
            }
        });
        let status =
            robot.status_when("all is counted", |status| status.routes[0].counts.queued == 0);
        assert_eq!(
            (status.upgrades, status.pid, status.routes[0].counts.delivered),
            (6, robot.pid(), sent.into())
        );
        assert!(counts[5] <= counts[0] + 2, "{counts:?}");
    }
}

#[test]
fn state_timers_queues_calls_connections_and_clients_carry_over() {
    for run in PLACEMENTS {
        let robot = Robot::start(&format!(
            r#"(plugins: {{"boss": (plugin: "lab"), "it": (plugin: "lab", run: {run}, config: (tick_ms: 20, listen: "127.0.0.1:0"))}},
                routes: [(from: "boss.out", to: "it.in")])"#
        ));
        robot.ok(&["swap", "it", &robot.lab("v2")]);
        fs::remove_file(robot.path("v2.so")).unwrap();
        robot.write("robot.ron", "an edit that nobody has asked to apply");
        let (mut ticks, mut out, mut idle) =
            (robot.echo("it.tick"), robot.echo("it.out"), robot.client());
        robot.publish("it.order", json!({"text": "announce", "n": 7}));
        robot.publish("it.order", json!({"text": "pause"}));
        robot.call("it.ask", json!({}));
        let mut news = robot.echo("it.news");
        assert_eq!(news.read()["n"], 7);
        for (n, port) in (1..).zip(["boss.in", "it.in", "boss.in"]) {
            robot.publish(port, json!({"n": n}));
            robot.call("boss.ask", json!({}));
        }
        let (mut asked, first) = (robot.echo("it.ask"), ticks.read()["n"].as_u64().unwrap());
        let call = robot.post(json!({"command": "call", "port": "it.ask", "message": {"n": 1500}}));
        asked.read();
        let mut peer = TcpStream::connect(robot.listener("it")).unwrap();
        peer.write_all(b"one\ntw").unwrap();
        let mut lines = BufReader::new(peer.try_clone().unwrap()).lines().map(Result::unwrap);
        assert_says(&lines.next().unwrap(), &["one"]);
        robot.latch("across the upgrade");
        let before = robot.status();

        assert_says(&robot.ok(&["upgrade"]), &["upgraded to", "routing paused"]);
        let after: e2e::Status = idle.ask(&Request::Status).unwrap();
        assert_eq!((&after.stop, after.routes[0].counts), (&before.stop, before.routes[0].counts));
        assert_eq!(
            (&after.plugins[1].build, after.plugins[1].swaps),
            (&before.plugins[1].build, 1)
        );
        assert_says(&BufReader::new(call).lines().next().unwrap().unwrap(), &["answer"]);
        peer.write_all(b"o\n").unwrap();
        assert_says(&lines.next().unwrap(), &["two"]);
        robot.publish("it.order", json!({"text": "resume"}));
        assert_eq!([0; 3].map(|_| out.read()["n"].clone()), [1, 2, 3], "{run}");
        (1..60).for_each(|n| assert_eq!(ticks.read()["n"], first + n));
        // The new instance is told of its peers, and says so. Nothing older comes again.
        assert_eq!(news.read()["text"], "failed peers");
        assert!(!robot.log().contains("listening again"));
    }
}

#[test]
fn another_program_takes_over_and_goes_on_recovering_and_shutting_down() {
    let mut robot = Robot::start(
        r#"(plugins: {"it": (plugin: "lab"), "down": (plugin: "lab", restart: (limit: 0))})"#,
    );
    robot.publish("down.order", json!({"text": "panic"}));
    fs::copy(programs().join("broker"), robot.path("next")).unwrap();
    // Another test's child may still hold the copy open for writing.
    until("it has taken over", || {
        robot.command(&["upgrade", "next"]).output().unwrap().status.success().then_some(())
    });
    let own = |file| format!("/proc/{}/{file}", robot.pid());
    assert_eq!(fs::read_link(own("exe")).unwrap(), robot.path("next").canonicalize().unwrap());
    assert_eq!(fs::read_to_string(own("comm")).unwrap(), "broker\n");
    assert_eq!(robot.status().plugins[1].state, "failed");
    robot.ok(&["restart", "down"]);
    fs::remove_file(robot.path("next")).unwrap();
    robot.signal(Signal::ABORT);
    assert_eq!(robot.recovered(1).upgrades, 1);
    robot.stop();
}

#[test]
fn a_broken_or_unsuitable_program_is_refused() {
    let robot = Robot::start(r#"(plugins: {"it": (plugin: "lab")})"#);
    let whole = fs::read(programs().join("broker")).unwrap();
    let cut = robot.write("cut", &whole[..100_000]);
    fs::set_permissions(cut, fs::metadata(programs().join("broker")).unwrap().permissions())
        .unwrap();
    for (file, words) in [
        ("missing", "No such file"),
        ("robot.ron", "no ELF header"),
        (".", "no ELF header"),
        ("cut", "cannot take over"),
        ("/bin/true", "no broker that can upgrade"),
        (&robot.lab("v2"), "cannot take over"),
    ] {
        assert_says(&robot.refused(&["upgrade", file]), &[words]);
    }
    robot.ok(&["swap", "it", &robot.lab("never-quiesces")]);
    assert_says(&robot.refused(&["upgrade"]), &["`it` did not quiesce"]);
    assert_eq!(
        (robot.status().upgrades, robot.call("it.ask", json!({}))["text"].clone()),
        (0, json!("answer"))
    );
}

#[test]
fn a_program_that_fails_after_the_hand_over_gives_it_back() {
    for fault in ["return RB_FAILED", "abort()", "spin()"] {
        let folder = Folder::with(
            r#"(plugins: {"it": (plugin: "it.so"), "boss": (plugin: "lab"), "paused": (plugin: "lab")},
                routes: [(from: "boss.out", to: "paused.in")])"#,
        );
        folder.driver("it.so", &[&format!(r#"-DON_START=if (unlink("once") == 0) {fault}"#)]);
        let robot = Robot::start_in(folder, &[]);
        let mut out = robot.echo("paused.out");
        robot.publish("paused.order", json!({"text": "pause"}));
        robot.publish("boss.in", json!({"n": 7}));
        robot.write("once", "");
        assert_says(
            &robot.refused(&["upgrade"]),
            &["could not take over, and the old program runs on"],
        );
        robot.publish("paused.order", json!({"text": "resume"}));
        assert_eq!(out.read()["n"], 7);
        let status = robot.status();
        assert_eq!((status.upgrades, status.recoveries, status.plugins[0].isolated), (0, 0, false));
    }
}

#[test]
fn it_upgrades_by_itself_when_old_builds_leave_no_room() {
    for greed in [
        r#"-DGLOBAL=static __thread char room[256] __attribute__((tls_model("initial-exec"))); char *use(void) { return room; }"#,
        "-DON_START=for (int n = 0; n < 60 * !nowhere; n++) { pthread_key_t key; if (pthread_key_create(&key, 0)) abort(); }",
    ] {
        let folder = Folder::with(r#"(plugins: {"it": (plugin: "it.so")})"#);
        let build = fs::read(folder.path(&folder.driver("it.so", &[greed]))).unwrap();
        let (robot, mut swaps) = (Robot::start_in(folder, &[]), 0_u32);
        while robot.status().upgrades < 2 {
            swaps += 1;
            robot.write("next.so", [&build[..], &swaps.to_le_bytes()].concat());
            robot.ok(&["swap", "it", "next.so"]);
            assert!(swaps < 100, "there is room for ever");
        }
        let status = robot.status();
        assert_eq!((status.plugins[0].swaps, status.recoveries), (swaps, 0));
    }
}

#[test]
fn an_instance_that_no_program_can_start_fails_alone() {
    let folder = Folder::with(
        r#"(plugins: {"it": (plugin: "it.so", restart: (forever: true, max_backoff_ms: 100)), "other": (plugin: "lab")})"#,
    );
    folder.driver("it.so", &[r#"-DON_START=if (access("unplugged", F_OK) == 0) return RB_FAILED"#]);
    let robot = Robot::start_in(folder, &[]);
    robot.publish("other.in", json!({}));
    let unplugged = robot.write("unplugged", "");
    assert_says(&robot.refused(&["upgrade"]), &["`it` cannot start"]);
    assert_eq!(robot.call("other.ask", json!({}))["total"], 1);
    fs::remove_file(unplugged).unwrap();
    robot.recovered(0);
}

#[test]
fn no_signal_is_lost_in_an_upgrade_and_none_of_a_drivers_ends_it() {
    for delay_ms in (0..150).step_by(15) {
        let mut robot = Robot::start(r#"(plugins: {"it": (plugin: "lab")})"#);
        let _upgrade = robot.post(json!({"command": "upgrade"}));
        for _ in 0..delay_ms {
            robot.signal(Signal::USR1);
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        robot.stop();
    }
}
