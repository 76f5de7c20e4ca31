//! The blackboard in the real broker, killed and swapped while it is being written.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use e2e::{Folder, Robot, Value, assert_says, json, library, until};
use robot_broker::control::{Client, Request};
use rustix::process::Signal;

const WRITERS: usize = 8;

fn table(placement: &str) -> String {
    let board = format!(r#"(plugin: "blackboard", config: (path: "b.redb"), run: {placement})"#);
    format!(r#"Robot(plugins: {{"board": {board}}}, routes: [])"#)
}

fn names(writer: usize) -> [String; 2] {
    ["a", "b"].map(|half| format!("{half}{writer}"))
}

/// Counts upwards in two names at once, until `last` or until the broker has gone.
fn write(mut client: Client, writer: usize, acknowledged: &AtomicU64, last: &AtomicU64) {
    while acknowledged.load(SeqCst) < last.load(SeqCst) {
        let text = json!({"data": acknowledged.load(SeqCst) + 1}).to_string();
        let rostypes = ["std_msgs/UInt64"; 2];
        let message = json!({"names": names(writer), "rostypes": rostypes, "msgs": [text, text]});
        let request = Request::Call { port: "board.set".into(), message, timeout_ms: 30_000 };
        let Ok(reply) = client.ask::<Value>(&request) else { return };
        assert_eq!(reply["error"], "");
        acknowledged.fetch_add(1, SeqCst);
    }
}

/// Runs `meddle` while every writer is busy.
fn under_load(robot: &mut Robot, counts: &[AtomicU64], meddle: impl FnOnce(&mut Robot)) {
    let last = AtomicU64::new(u64::MAX);
    thread::scope(|scope| {
        for (writer, count) in counts.iter().enumerate() {
            let (client, last, before) = (robot.client(), &last, count.load(SeqCst));
            scope.spawn(move || write(client, writer, count, last));
            until("a write is acknowledged", || (count.load(SeqCst) > before).then_some(()));
        }
        let meddled = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| meddle(robot)));
        last.store(0, SeqCst);
        meddled.unwrap();
    });
}

fn stored(robot: &Robot, writer: usize) -> u64 {
    let found = robot.call("board.get", json!({"var_names": names(writer)}));
    assert_eq!(found["msgs"][0], found["msgs"][1], "half of a set was stored");
    let value: Value = serde_json::from_str(found["msgs"][0].as_str().unwrap()).unwrap();
    value["data"].as_u64().unwrap()
}

#[test]
fn no_acknowledged_write_is_lost_to_a_kill() {
    let mut robot = Robot::start(&table("Loop"));
    let counts: [AtomicU64; WRITERS] = Default::default();
    for _ in 0..10 {
        under_load(&mut robot, &counts, |robot| _ = robot.end_with(Signal::KILL));
        robot.start_again();
        for (writer, count) in counts.iter().enumerate() {
            let (stored, acknowledged) = (stored(&robot, writer), count.load(SeqCst));
            assert!((acknowledged..=acknowledged + 1).contains(&stored), "{stored} {acknowledged}");
        }
    }
}

#[test]
fn it_is_swapped_under_load_in_every_placement() {
    for placement in ["Loop", "Thread", "Process"] {
        let mut robot = Robot::start(&table(placement));
        let (counts, file): ([AtomicU64; WRITERS], _) = (Default::default(), library("blackboard"));
        under_load(&mut robot, &counts, |robot| {
            (0..3).for_each(|_| drop(robot.ok(&["swap", "board", file.to_str().unwrap()])));
        });
        for (writer, count) in counts.iter().enumerate() {
            assert_eq!(stored(&robot, writer), count.load(SeqCst));
        }
        let status = robot.status();
        assert_eq!((status.plugins[0].swaps, status.plugins[0].restarts), (3, 0));
        robot.stop();
    }
}

#[test]
fn a_foreign_file_ends_the_start_and_stays_as_it_is() {
    let folder = Folder::with(&table("Loop"));
    let file = folder.write("b.redb", "my notes");
    assert_says(&folder.refused(&["--routes", "robot.ron"]), &["b.redb", "no blackboard file"]);
    assert_eq!(std::fs::read_to_string(file).unwrap(), "my notes");
}
