//! The extensions `stop/1`, `arrival/1` and `calls/1`, through the SDK.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use robot_broker_plugin::messages::std_msgs::String as Text;
use robot_broker_plugin::net::Listener;
use robot_broker_plugin::{
    AtStop, CallId, Context, Input, Interest, Message, Named, Output, Plugin, Ready, Result, Setup,
};
use robot_broker_testing::TestHost;

/// Says all that it is told, and passes on what its client sends, a byte at a time.
struct Witness {
    speed: Input<Text>,
    said: Output<Text>,
    bytes: Output<Text>,
    listener: Listener<TcpListener>,
    client: Option<Named<TcpStream>>,
    calls: Vec<CallId>,
}

fn text(data: &str) -> Text {
    Text { data: data.into() }
}

impl Plugin for Witness {
    const NAME: &str = "witness";
    type Config = ();

    fn new((): (), setup: &mut Setup) -> Result<Self> {
        setup.port("position").motion(AtStop::Hold).input::<Text>();
        setup.input::<Text>("other");
        Ok(Self {
            speed: setup.port("speed").motion(AtStop::message(&text("brake"))).input(),
            said: setup.output("said"),
            bytes: setup.output("bytes"),
            listener: setup.tcp_listener("", &"127.0.0.1:0".parse()?, ""),
            client: None,
            calls: Vec::new(),
        })
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.client = cx.find("client", Interest::Read)?;
        self.listener.open(cx)
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        let Text { data } = message.decode(cx).unwrap();
        match data.as_str() {
            "pause" => cx.set_paused(self.speed, true),
            "bump" => cx.latch("the bumper was hit"),
            "brake" => assert_eq!(cx.source().unwrap().port, "broker.stop"),
            _ => {}
        }
        self.calls.extend(message.call());
        cx.publish(self.said, &text(&data));
        Ok(())
    }

    fn on_latch(&mut self, cx: &mut Context, latched: bool) -> Result {
        assert_eq!(cx.is_latched(), latched);
        cx.publish(self.said, &text(if latched { "latched" } else { "released" }));
        Ok(())
    }

    fn on_abandoned(&mut self, cx: &mut Context) -> Result {
        self.calls.retain(|call| !cx.is_abandoned(*call));
        cx.publish(self.said, &text(&format!("{} left", self.calls.len())));
        Ok(())
    }

    fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
        if ready.is(&self.listener) {
            let (client, _) = self.listener.accept()?;
            client.set_nonblocking(true)?;
            self.client = Some(cx.keep("client", client, Interest::Read)?);
        } else if let Some(client) = &mut self.client
            && let Ok(1) = client.read(&mut [0])
        {
            cx.publish_at(self.bytes, cx.arrival(client), &Text::default());
            cx.again(client);
        }
        Ok(())
    }
}

fn said(host: &mut TestHost) -> Vec<String> {
    host.take::<Text>("said").into_iter().map(|text| text.data).collect()
}

/// The ages of the next `count` bytes, in seconds.
fn ages(host: &mut TestHost, count: usize) -> Vec<u64> {
    host.run_until(|host| host.published("bytes") == count);
    host.take_raw("bytes").iter().map(|byte| (host.now() - byte.time).as_secs()).collect()
}

#[test]
fn a_paused_motion_input_gets_its_message_and_nothing_else_until_the_release() {
    let mut host = TestHost::start::<Witness>("()").unwrap();
    host.send("other", &text("pause"));
    host.send("speed", &text("waits"));
    host.latch();
    for port in ["speed", "position", "other"] {
        host.send(port, &text(port));
    }
    host.release();
    host.send("position", &text("moves"));
    assert_eq!(said(&mut host), ["pause", "latched", "brake", "other", "released", "moves"]);
}

#[test]
fn an_instance_that_starts_while_latched_is_told_first() {
    let mut host = TestHost::start::<Witness>("()").unwrap();
    host.send("other", &text("bump"));
    assert_eq!(host.latch_reason(), Some("the bumper was hit"));
    assert_eq!(said(&mut host), ["bump", "latched", "brake"]);
    host.swap().unwrap();
    host.restart().unwrap();
    assert_eq!(said(&mut host), ["latched", "brake", "latched", "brake"]);
}

#[test]
fn only_the_call_whose_caller_is_gone_is_abandoned() {
    let mut host = TestHost::start::<Witness>("()").unwrap();
    let calls = ["a", "b"].map(|name| host.call("other", &text(name)));
    host.abandon(calls[1]);
    assert_eq!(said(&mut host), ["a", "b", "1 left"]);
}

#[test]
fn bytes_are_as_old_as_the_stall_in_which_they_came_and_no_older() {
    let mut host = TestHost::start::<Witness>("()").unwrap();
    host.advance(Duration::from_secs(100));
    let mut client = TcpStream::connect(host.listen_address()).unwrap();
    client.set_nodelay(true).unwrap();
    client.write_all(b"abc").unwrap();
    host.stall(Duration::from_secs(3));
    assert_eq!(ages(&mut host, 3), [3, 3, 3], "in a connection that was not yet accepted");

    host.advance(Duration::from_secs(100));
    client.write_all(b"d").unwrap();
    assert_eq!(ages(&mut host, 1), [0], "after a long silence");

    host.advance(Duration::from_secs(100));
    client.write_all(b"ef").unwrap();
    host.stall(Duration::from_secs(4));
    host.swap().unwrap();
    assert_eq!(ages(&mut host, 2), [4, 4], "across a swap");
}
