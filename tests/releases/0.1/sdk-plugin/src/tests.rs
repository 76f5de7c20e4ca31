use std::net::UdpSocket;

use robot_broker_module::AsPlugin;
use robot_broker_plugin::messages::Typed;
use robot_broker_plugin::messages::basic_modules::{Call, Outcome};
use robot_broker_testing::{TestHost, hex};

use super::*;

#[test]
fn it_counts_through_swaps_reloads_and_restarts() -> Result {
    let builder = TestHost::builder::<Survey>("()").folder(".").types(Mark::DESCRIPTOR);
    assert_eq!(builder.clone().checkpoint(0, &[]).problems().len(), 0);
    let mut host = builder.saved(0, &[0; 10]).start()?;
    let changes: [fn(&mut TestHost) -> Result; 4] =
        [TestHost::swap, TestHost::swap_to::<Survey>, TestHost::restart, |host| {
            host.reload(r#"(copy: "survey.Mark")"#)
        }];
    for change in changes {
        host.send("point", &Point { x: 1.0, y: 2.0, z: 3.0 });
        change(&mut host)?;
    }
    assert_eq!(host.take::<Mark>("mark").pop().map(|mark| mark.count), Some(14));
    assert_eq!(host.checkpoint().map(|(version, _)| version), Some(1));

    host.set_room("answer", 0);
    let call = host.call("ask", &Empty {});
    assert!(host.is_paused("ask"));
    host.set_room("answer", 2);
    let reply = host.take_raw("answer").remove(0);
    assert_eq!((reply.call, reply.time, reply.payload), (Some(call), host.now(), hex("08 0e")));

    host.queue("any", &MessageType::of::<Mark>(), None, &hex("08 01"));
    host.set_peers("point", 1, 1);
    host.advance(Duration::from_secs(1));
    assert_eq!((host.published("copy"), host.counter("ticks")), (1, 10));
    assert_eq!(host.health(), Health::Unhealthy("no points come"));
    host.stop();
    assert_eq!(host.published("answer"), 1);
    Ok(())
}

#[test]
fn it_returns_a_datagram() -> Result {
    let (mut host, socket) =
        (TestHost::start::<Survey>(Survey::EXAMPLE)?, UdpSocket::bind("127.0.0.1:0")?);
    socket.set_nonblocking(true)?;
    socket.send_to(b"ping", host.listen_address())?;
    host.settle();
    host.run_until(|_| socket.recv(&mut [0; 8]).is_ok_and(|size| size == 4));
    Ok(())
}

#[test]
fn the_module_doubles() -> Result {
    let mut host = TestHost::start::<AsPlugin<skill::Doubler>>("()")?;
    let msgs = vec![r#"{"data": 2}"#.into()];
    host.call("call", &Call { function: "double".into(), msgs, ..Call::default() });
    assert_eq!(host.take::<Outcome>("result")[0].msgs, [r#"{"data": 4.0}"#]);
    assert_eq!(host.published("events"), 1);
    Ok(())
}
