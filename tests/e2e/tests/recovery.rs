//! A driver that crashes, exits or hangs in the broker's own process costs a pause, not the robot.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use e2e::{Firmware, Folder, Phone, Robot, assert_says, json, udp_socket, until};
use rustix::process::Signal;

fn start(settings: &str, flags: &[&str]) -> Robot {
    let folder = Folder::with(&format!(
        r#"(plugins: {{"it": (plugin: "it.so", {settings}), "other": (plugin: "lab"),
                "child": (plugin: "lab", run: Process), "udp": (plugin: "udp_module", config: (listen: "127.0.0.1:0"))}})"#
    ));
    folder.driver("it.so", flags);
    Robot::start_in(folder, &[])
}

/// Sends a velocity, which the broker may not live to answer.
fn provoke(robot: &Robot) {
    let request = json!({"command": "pub", "port": "it.in", "message": {"linear": {"x": 1}}});
    let _ = std::io::Read::read(&mut robot.post(request), &mut [0]);
}

#[test]
fn faulty_builds_are_rolled_back_while_the_phone_drives() {
    let (firmware, folder) =
        (Firmware::start(), Folder::example("robot.ron", &[("127.0.0.1:1717", "127.0.0.1:0")]));
    folder.edit("bus: Routed,", &format!("bus: {},", firmware.bus()));
    folder.edit(
        r#""moma_sim": (plugin: "moma_sim"),"#,
        r#""limit": (plugin: "good.so", hang_ms: 1000, probation_ms: 600000),"#,
    );
    folder.edit(r#"(from: "can.bus_tx", to: "moma_sim.bus_rx", max_age_ms: 200),"#, "");
    folder.edit(r#"(from: "moma_sim.bus_tx", to: "can.bus_rx", max_age_ms: 200),"#, "");
    folder.edit(
        r#"to: "base.cmd_vel","#,
        r#"to: "limit.in"), (from: "limit.out", to: "base.cmd_vel","#,
    );
    folder.driver("good.so", &[]);
    let robot = Robot::start_in(folder, &[]);
    let good = robot.status().plugin("limit").unwrap().build.clone();
    let (mut phone, (_driving, ended)) =
        (Phone::connect(robot.listener("android")).unwrap(), channel::<()>());
    let stick = std::thread::spawn(move || {
        while ended.recv_timeout(Duration::from_millis(50)) == Err(RecvTimeoutError::Timeout) {
            phone.send(1.0, 0.0).expect("the phone stays connected");
        }
    });
    let faults = [
        ("segfault(0)", "(SIGSEGV) in `segfault` at bad.so+0x"),
        ("abort()", "aborted (SIGABRT) in `on_message`"),
        ("exit(3)", "called exit(3) in `on_message`"),
        ("spin()", "ms in `spin`"),
    ];
    for (times, (fault, words)) in (1..).zip(faults) {
        until("it drives", || (firmware.truth().linear == 0.5).then_some(()));
        firmware.take_obeyed();
        let bad = robot.driver("bad.so", &[&format!("-DON_MOTION={fault}")]);
        robot.command(&["swap", "limit", &bad]).output().unwrap();
        let status = robot.recovered(times);
        let limit = status.plugin("limit").unwrap();
        assert_eq!((&limit.build, limit.rollbacks, limit.isolated), (&good, times, false));
        assert_says(&limit.last_fault, &[words, "of build"]);
        assert_eq!(status.plugins.iter().map(|plugin| plugin.restarts).sum::<u32>(), times);
        until("it has been stopped", || {
            firmware.take_obeyed().iter().any(|now| now.speed == 0.0).then_some(())
        });
    }
    until("it drives", || (firmware.truth().linear == 0.5).then_some(()));
    assert!(!stick.is_finished() && !robot.status().stop.latched);
    assert_eq!(robot.log().matches("has connected").count(), 1);
    assert_says(&robot.log(), &["recovering from a crash of `limit`", "queued are lost"]);
}

#[test]
fn any_other_culprit_goes_on_as_a_process_from_its_checkpoint() {
    for (run, fault, words) in [
        ("Loop", "overflow(0)", "(SIGSEGV) in `overflow`"),
        ("Thread", "overflow(0)", "(SIGSEGV) in `overflow`"),
        ("Thread", "_exit(0)", "called exit(0)"),
        ("Loop", "errx(1, \"no device\")", "called exit(1)"),
        ("Loop", "on_a_thread(segfault)", "in `segfault`"),
        ("Thread", "on_a_thread(overflow)", "in `overflow`"),
        (
            "Loop",
            "{ sigset_t all; sigfillset(&all); sigprocmask(SIG_BLOCK, &all, 0); on_a_thread(segfault); }",
            "in `segfault`",
        ),
        ("Loop", "free((char *)self + 1)", "aborted"),
    ] {
        let robot = start(
            &format!("run: {run}"),
            &["-w", &format!("-DON_MOTION=if (self->moves == 2) {fault}")],
        );
        provoke(&robot);
        robot.call("it.ask", json!({}));
        provoke(&robot);
        let status = robot.recovered(1);
        assert_says(&status.plugins[0].last_fault, &[words]);
        // A thread's checkpoint reaches the loop at the end of its turn.
        let moves = robot.call("it.ask", json!({}))["data"].clone();
        assert!(moves == 2.0 || moves == 1.0 && run == "Thread", "{fault}: {moves}");
        robot.ok(&["reload", "--builds"]);
        robot.ok(&["swap", "it", "it.so"]);
        let it = robot.status().plugins.remove(0);
        assert!(it.isolated && it.pid != Some(robot.pid()), "{it:?}");
        assert_says(
            &robot.ok(&["status"]),
            &["it: it runs as `Process` since it crashed", "recoveries: 1"],
        );
    }
}

#[test]
fn listeners_checkpoints_and_the_latch_are_kept_and_children_are_not() {
    let robot = start("", &["-DANSWER=(long)segfault(0)"]);
    let (before, mut echo) = (robot.status(), robot.echo("other.out"));
    for name in ["other", "child"] {
        robot.publish(&format!("{name}.in"), json!({}));
        robot.publish(&format!("{name}.order"), json!({"text": "checkpoint"}));
        robot.call(&format!("{name}.ask"), json!({}));
    }
    echo.read();
    robot.latch("before the crash");
    assert_says(&robot.refused(&["call", "it.ask", "{}"]), &["recovered from a crash of `it`"]);
    let after = robot.recovered(1);
    assert_eq!(
        (after.stop.reason.as_str(), &after.plugins[3].listeners),
        ("before the crash", &before.plugins[3].listeners)
    );
    assert!(after.uptime_ns > before.uptime_ns);
    assert!(!std::fs::exists(format!("/proc/{}", before.plugins[2].pid.unwrap())).unwrap());
    assert_eq!(
        ["other.ask", "child.ask"].map(|port| robot.call(port, json!({}))["total"].clone()),
        [1, 1]
    );
    let listener = std::thread::spawn(move || echo.read());
    until("the subscriber is back", || {
        robot.publish("other.in", json!({}));
        listener.is_finished().then_some(())
    });
    listener.join().unwrap();
    let mut packets = robot.echo("udp.rx");
    udp_socket()
        .0
        .send_to(&[&b"MSG\0\0\x07"[..], &[0; 36]].concat(), robot.listener("udp"))
        .unwrap();
    assert_eq!(packets.read()["code"], 7);
}

#[test]
fn a_build_that_crashes_as_it_starts_leaves_the_old_one_where_it_was() {
    let robot = start("", &[]);
    let before = robot.status().plugins.remove(0);
    for (times, fault) in (1..).zip(["segfault(0)", "abort()", "exit(0)", "spin()"]) {
        let bad = robot.driver("bad.so", &[&format!("-DON_START={fault}")]);
        assert_says(
            &robot.refused(&["swap", "it", &bad]),
            &["a build of `it` that was not the running one"],
        );
        let after = robot.recovered(times).plugins.remove(0);
        assert_eq!((after.build, after.run, after.swaps), (before.build.clone(), before.run, 0));
    }
}

#[test]
fn a_hung_thread_is_unhealthy_and_then_recovered_from() {
    let robot = start(
        "run: Thread, hang_ms: 300",
        &["-DON_MOTION=if (self->moves == 1) sleep(2); else spin()"],
    );
    for _ in 0..2 {
        robot.recovered(0);
        provoke(&robot);
        let status = robot.status_when("it shows", |status| status.plugins[0].state == "unhealthy");
        assert_says(&status.plugins[0].health, &["it hangs"]);
    }
    assert_says(&robot.recovered(1).plugins[0].last_fault, &["it hung", "in `spin`"]);
}

#[test]
fn a_hung_loop_is_recovered_from_and_a_stop_that_came_meanwhile_holds() {
    let robot = start("", &["-DON_MOTION=spin()"]);
    provoke(&robot);
    until("the loop is stuck", || {
        let status = robot.command(&["status"]).output().unwrap();
        String::from_utf8_lossy(&status.stderr)
            .contains("stuck in a callback of `it`")
            .then_some(())
    });
    let _stop = robot.post(json!({"command": "stop"}));
    let status = robot.recovered(1);
    assert!(status.stop.latched && status.plugins[0].isolated);
}

#[test]
fn crashes_with_no_culprit_end_the_broker_at_the_third() {
    let mut robot = start("", &[]);
    for times in 1..3 {
        robot.signal(Signal::SEGV);
        assert!(robot.recovered(times).plugins.iter().all(|plugin| plugin.restarts == 0));
    }
    assert_eq!(robot.end_with(Signal::SEGV).code(), Some(1));
    assert_says(
        &robot.log(),
        &["error: 3 crashes within 60 s had no culprit", "sent SIGSEGV by process"],
    );
    assert!(!robot.path("control.sock").exists());
}

#[test]
fn a_crash_in_a_shutdown_still_lets_the_others_say_their_last_words() {
    let folder =
        Folder::with(r#"(plugins: {"it": (plugin: "it.so"), "other": (plugin: "it2.so")})"#);
    folder.driver("it.so", &["-DON_STOP=abort()"]);
    folder.driver("it2.so", &[r#"-DON_STOP=fputs("last words", stderr)"#]);
    let mut robot = Robot::start_in(folder, &[]);
    assert_eq!(robot.end_with(Signal::TERM).code(), Some(1));
    assert_says(&robot.log(), &["last words", "error: the shutdown was disturbed by `it`"]);
}

#[test]
fn a_journal_that_has_been_written_anew_many_times_still_has_the_latest_checkpoint() {
    let folder = Folder::with(
        r#"(plugins: {"it": (plugin: "it.so")}, routes: [(from: "it.out", to: "it.in")])"#,
    );
    folder.driver("it.so", &["-DON_MOTION=if (self->moves == 50000) abort()"]);
    let robot = Robot::start_in(folder, &[]);
    provoke(&robot);
    robot.recovered(1);
    assert_eq!(robot.call("it.ask", json!({}))["data"], 50000.0);
}

#[test]
fn a_latch_holds_even_if_its_callback_then_crashes() {
    for run in ["Loop", "Thread", "Process"] {
        let robot = start(
            &format!("run: {run}"),
            &[r#"-DON_MOTION=self->stop->latch(host, rb_str("overcurrent")); abort()"#],
        );
        provoke(&robot);
        robot.await_log("it: restarted");
        assert!(robot.status().stop.latched, "{run}");
    }
}

#[test]
fn a_shutdown_ends_though_one_instance_after_another_hangs_in_it() {
    let folder = Folder::with(r#"(plugins: {"a": (plugin: "it.so"), "b": (plugin: "it.so")})"#);
    folder.driver("it.so", &["-DON_STOP=pause()"]);
    assert_eq!(Robot::start_in(folder, &[]).end_with(Signal::TERM).code(), Some(1));
}
