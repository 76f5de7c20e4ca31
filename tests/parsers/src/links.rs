//! The broker's own two protocols, each against a running broker.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::{LazyLock, mpsc};
use std::time::{Duration, Instant};

use robot_broker::control::{Socket, serve};
use robot_broker::status::Status;
use robot_broker::{Broker, Clock, Handle, Table, Wiring};

const TABLE: &str = r#"(
    plugins: {
        "mux": (plugin: "mux", run: Thread, restart: (limit: 0), config: (sources: {"a": (priority: 1)})),
        "base": (plugin: "base_driver"),
    },
    routes: [(from: "mux.cmd_vel", to: "base.cmd_vel"), (from: "base.can_tx", to: "base.can_rx")],
)"#;

fn start() -> Broker {
    static WIRING: LazyLock<Wiring> = LazyLock::new(|| {
        let table = Table::parse("/nonexistent/robot.ron".as_ref(), TABLE).unwrap();
        Wiring::check(table, &crate::loader()).unwrap()
    });
    Broker::start(WIRING.clone(), crate::loader(), Clock::System).unwrap()
}

fn assert_counts_add_up(status: &Status) {
    for counts in status.routes.iter().map(|route| route.counts) {
        assert_eq!(counts.published, counts.delivered + counts.dropped + counts.queued);
    }
}

/// A line on the control socket. It must be answered, and the broker must run on.
pub fn control(bytes: &[u8]) {
    static SERVED: LazyLock<(PathBuf, Handle)> = LazyLock::new(|| {
        let path = std::env::temp_dir().join(format!("parsers-{}.sock", std::process::id()));
        let (socket, (tell, hear)) = (Socket::claim(&path).unwrap(), mpsc::channel());
        std::thread::spawn(move || {
            let broker = start();
            let _server = serve(&socket, broker.handle()).unwrap();
            tell.send(broker.handle()).unwrap();
            broker.run(false).unwrap();
        });
        (path, hear.recv().unwrap())
    });
    let mut client = UnixStream::connect(&SERVED.0).unwrap();
    client.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    // A broker that has its limit of clients answers before it is asked.
    let _ = client.write_all(&[bytes, b"\n"].concat());
    let line = BufReader::new(client).lines().next().unwrap().unwrap();
    let answer: serde_json::Value = serde_json::from_str(&line).unwrap();
    assert!(answer.get("ok").is_some() != answer["error"].is_string(), "{line}");
    assert_counts_add_up(&SERVED.1.status().unwrap());
}

/// What a child with corrupt memory sends. Only its own instance may fail.
pub fn process(bytes: &[u8]) {
    let (mut broker, (own, mut child)) = (start(), UnixStream::pair().unwrap());
    broker.splice_link("mux", own).unwrap();
    let stop = broker.wiring().port("mux.stop").unwrap().1.message_type.clone().unwrap();
    broker.send("mux.stop", &stop, 0, &[]).unwrap();
    broker.turn(Some(Duration::ZERO)).unwrap();
    child.write_all(&bytes[..bytes.len().min(16 << 10)]).unwrap();
    drop(child);
    let began = Instant::now();
    while broker.latest_fault().is_none() {
        assert!(began.elapsed().as_secs() < 60, "the link's end went unnoticed");
        broker.turn(Some(Duration::from_secs(1))).unwrap();
    }
    let status = broker.status();
    assert_counts_add_up(&status);
    assert_eq!(status.plugins[1].last_fault, "");
    broker.shut_down().unwrap();
}
