//! What a child with corrupt memory can do to the broker.

use std::os::unix::net::UnixStream;
use std::time::Duration;

use robot_broker_abi::MAX_CHECKPOINT_BYTES;
use robot_broker_host::Time;

use crate::link::{Frame, Link, Stream, Up};
use crate::{Broker, Clock, Loader, Table, Wiring};

const TABLE: &str = r#"(
    plugins: {
        "mux": (plugin: "mux", run: Thread, restart: (limit: 0), config: (sources: {"a": (priority: 1)})),
        "base": (plugin: "base_driver"),
    },
    routes: [(from: "mux.cmd_vel", to: "base.cmd_vel", queue: Backpressure(4))],
)"#;

/// Has the child of `mux` send what `write` puts in a frame, which is given its output.
fn after_receiving(
    write: impl FnOnce(&mut Frame, u32),
    before: impl FnOnce(&mut Broker),
) -> Broker {
    let loader = Loader::new("broker".into(), Vec::new());
    let wiring =
        Wiring::check(Table::parse("robot.ron".as_ref(), TABLE).unwrap(), &loader).unwrap();
    let (port, _) = wiring.instances[0].spec.description.port("cmd_vel").unwrap();
    let mut broker = Broker::start(wiring, loader, Clock::System).unwrap();
    before(&mut broker);
    let ((own, child), mut frame) = (UnixStream::pair().unwrap(), Frame::default());
    broker.splice_link("mux", own).unwrap();
    write(&mut frame, port);
    let mut child = Some(Link::Stream(Stream::new(child).unwrap()));
    child.as_mut().unwrap().send(&mut frame).unwrap();
    while broker.latest_fault().is_none() {
        broker.turn(Some(Duration::from_millis(10))).unwrap();
        child.take_if(|child| child.flush().unwrap_or(true));
    }
    broker.advance(Duration::from_millis(10)).unwrap();
    broker
}

#[test]
fn it_cannot_publish_beyond_its_credit() {
    let flood = |frame: &mut Frame, port| {
        (0..1000)
            .for_each(|_| frame.push(&Up::Publish { port, time: Time(0), call: 0, payload: &[] }));
    };
    let broker = after_receiving(flood, |_| {});
    assert!(broker.latest_fault().unwrap().contains("more than it had room for"));
    assert_eq!(broker.status().routes[0].counts.published, 4);
}

#[test]
fn it_cannot_keep_a_checkpoint_beyond_the_limit() {
    let large =
        |frame: &mut Frame, _| frame.push(&Up::Checkpoint(1, &vec![0; MAX_CHECKPOINT_BYTES + 1]));
    let broker = after_receiving(large, |_| {});
    assert!(broker.latest_fault().unwrap().contains("makes no sense"));
    assert!(broker.checkpoint("mux").is_none_or(|state| state.bytes().len() < 1000));
}

#[test]
fn its_times_cannot_lie_in_the_future() {
    let write = |frame: &mut Frame, port| {
        frame.push(&Up::Publish { port, time: Time(u64::MAX), call: 0, payload: &[] });
        frame.push(&Up::Busy(u64::MAX));
    };
    let mut tap = None;
    let mut broker = after_receiving(write, |broker| tap = broker.subscribe(&["mux.cmd_vel"]).ok());
    broker.flush_subscriptions();
    let (messages, status) = (tap.unwrap().messages.try_recv().unwrap(), broker.status());
    assert!(messages.iter().next().unwrap().0.time <= broker.clock().now());
    assert!(status.plugins[0].longest_ns <= status.uptime_ns);
}
