//! Drivers as they are really built: with neighbours, helpers, and ideas about the process.

use e2e::{Folder, Robot, assert_says, json, until};
use rustix::process::Signal;

fn table(run: &str) -> String {
    format!(r#"(plugins: {{"it": (plugin: "driver/lib/it.so", run: {run})}})"#)
}

fn helper(folder: &Folder, file: &str, number: u32) {
    folder.write("helper.c", format!("int helper(void) {{ return {number}; }}"));
    folder.compile(file, &["helper.c"]);
}

fn answer(robot: &Robot) -> f64 {
    robot.call("it.ask", json!({}))["data"].as_f64().unwrap()
}

#[test]
fn a_driver_finds_its_helper_and_its_data_in_every_placement_and_after_an_upgrade() {
    for run in ["Loop", "Thread", "Process"] {
        let folder = Folder::with(&table(run));
        helper(&folder, "driver/vendor/libhelper.so", 40);
        let flags = [
            "-DANSWER=helper() + read_data()",
            r#"-DDATA_FILE="../share/data""#,
            "-Ldriver/vendor",
            "-lhelper",
            "-Wl,-rpath,$ORIGIN/../vendor",
        ];
        folder.driver("driver/lib/it.so", &flags);
        let mut command = folder.command(&["--routes", "robot.ron"]);
        std::fs::create_dir(folder.path("temp")).unwrap();
        command.env("TMPDIR", folder.path("temp"));
        let robot = Robot::start_as(folder, &mut command);
        robot.write("driver/share/data", "2");
        assert_eq!(answer(&robot), 42.0, "{run}");
        robot.ok(&["upgrade"]);
        assert_eq!(answer(&robot), 42.0, "{run}");
        assert_eq!(robot.path("temp").read_dir().unwrap().count(), 0);
    }
}

#[test]
fn an_old_helper_never_stands_in_for_a_new_one() {
    let folder = Folder::with(&table("Loop"));
    let build = |folder: &Folder, place: &str, number| {
        helper(folder, &format!("{place}/libhelper.so"), number);
        folder.driver(
            &format!("{place}/it.so"),
            &["-DANSWER=helper()", &format!("-L{place}"), "-lhelper", "-Wl,-rpath,$ORIGIN"],
        )
    };
    build(&folder, "driver/lib", 1);
    let robot = Robot::start_in(folder, &[]);
    robot.ok(&["swap", "it", &build(&robot, "same", 1)]);
    let refusal = robot.refused(&["swap", "it", &build(&robot, "other", 2)]);
    assert_says(&refusal, &["other/libhelper.so", "driver/lib/libhelper.so", "`run: Process`"]);
    let rebuilt = build(&robot, "driver/lib", 3);
    assert_says(
        &robot.refused(&["swap", "it", &rebuilt]),
        &["an earlier build of it", "`broker upgrade`"],
    );
    assert_eq!(answer(&robot), 1.0);
    robot.write("robot.ron", table("Process"));
    robot.ok(&["reload", "--builds"]);
    assert_eq!(answer(&robot), 3.0);
}

#[test]
fn a_driver_cannot_take_the_shutdown_or_the_recovery_away() {
    let folder = Folder::with(&table("Loop"));
    let seize = "-DON_START=signal(SIGTERM, SIG_IGN); signal(SIGCHLD, SIG_IGN); \
        sigaction(SIGSEGV, &(struct sigaction){.sa_handler = SIG_DFL}, 0)";
    folder.driver("driver/lib/it.so", &[seize, r#"-DON_STOP=fputs("last words", stderr)"#]);
    let mut robot = Robot::start_in(folder, &[]);
    robot.signal(Signal::SEGV);
    robot.recovered(1);
    robot.stop();
    assert_says(&robot.log(), &["it: it may not take over SIGTERM", "last words"]);
}

#[test]
fn a_driver_may_fork_and_let_its_child_exit_or_crash() {
    let folder = Folder::with(&table("Loop"));
    let run = "-DGLOBAL=int run(int crash) { int status; if (!fork()) { if (crash) abort(); exit(7); } wait(&status); return status & 0x7f ? status & 0x7f : status >> 8; }";
    folder.driver("driver/lib/it.so", &[run, "-DANSWER=10 * run(0) + run(1)"]);
    let robot = Robot::start_in(folder, &[]);
    assert_eq!((answer(&robot), robot.status().recoveries), (76.0, 0));
}

#[test]
fn a_large_frame_has_room_wherever_a_driver_runs() {
    for run in ["Loop", "Thread", "Process"] {
        let folder = Folder::with(&table(run));
        let large = "volatile char large[2700000]; memset((char *)large, 1, sizeof large)";
        let file = folder.driver(
            "driver/lib/it.so",
            &[&format!("-DON_CREATE={large}"), &format!("-DON_START={large}")],
        );
        let robot = Robot::start_in(folder, &[]);
        robot.ok(&["swap", "it", &file]);
        robot.ok(&["restart", "it"]);
        assert_eq!(robot.status().recoveries, 0, "{run}");
    }
}

#[test]
fn the_loops_core_is_not_passed_on_to_threads_programs_or_the_next_broker() {
    let cores = rustix::thread::sched_getaffinity(None).unwrap();
    let first = (0..).find(|core| cores.is_set(*core)).unwrap().to_string();
    let folder = Folder::with(&table("Loop"));
    let both = r#"-DANSWER=1000 * cores_of_a_new_thread() + (system("exit $(nproc)") >> 8)"#;
    folder.driver("driver/lib/it.so", &[both]);
    let robot = Robot::start_in(folder, &["--cpu", &first]);
    for _ in 0..2 {
        assert_eq!(answer(&robot), f64::from(1001 * cores.count()));
        let pid = rustix::process::Pid::from_raw(robot.pid() as i32);
        assert_eq!(rustix::thread::sched_getaffinity(pid).unwrap().count(), 1);
        robot.ok(&["upgrade"]);
    }
}

#[test]
fn what_a_child_or_a_script_has_started_does_not_outlive_a_killed_broker() {
    let script = r#"(plugins: {"it": (plugin: "external", config: (command: ["sh", "-c", "sleep 100 & echo $! > pid; wait"]))})"#;
    for table in [&table("Process"), script] {
        let folder = Folder::with(table);
        folder.driver("driver/lib/it.so", &[r#"-DON_START=system("sleep 100 & echo $! > pid")"#]);
        let mut robot = Robot::start_in(folder, &[]);
        let pid = until("it has started", || {
            std::fs::read_to_string(robot.path("pid")).ok()?.trim().parse::<u32>().ok()
        });
        robot.end_with(Signal::KILL);
        let stat = || std::fs::read_to_string(format!("/proc/{pid}/stat")).ok();
        until("it is dead", || stat().is_none_or(|stat| stat.contains(") Z ")).then_some(()));
    }
}
