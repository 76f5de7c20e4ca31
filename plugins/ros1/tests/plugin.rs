//! The node against scripted peers, for what real ones cannot be made to do on cue. Real ones are
//! in `tests/interop/ros1`.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use plugin_ros1::wire::http;
use plugin_ros1::wire::tcpros::{Header, block, split_block};
use plugin_ros1::wire::xmlrpc::{self, Value};
use plugin_ros1::{CallError, Ros1};
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::messages::std_msgs::{Empty, String as Text};
use robot_broker_plugin::{Health, MessageType};
use robot_broker_testing::TestHost;

const PUBLISH: &str =
    r#"publish: {"out": (topic: "news", message: "std_msgs.String", retained: true)}"#;
const SUBSCRIBE: &str = r#"subscribe: {"in": (topic: "/news", message: "std_msgs.String")}"#;
const SERVICE: &str = r#"{"ping": (service: "~ping", ros_type: "std_srvs/Empty", request: "std_msgs.Empty", response: "std_msgs.Empty")}"#;
const STRING_MD5: &str = "992ce8a1687cec8c8bd883ec73ca41d1";

/// The node, and one listener that plays its master and every other node.
struct Scene {
    host: TestHost,
    world: TcpListener,
}

impl Scene {
    fn new(settings: &str) -> Self {
        let world = TcpListener::bind("127.0.0.1:0").unwrap();
        world.set_nonblocking(true).unwrap();
        Self { host: TestHost::start::<Ros1>(&config(&world, settings)).unwrap(), world }
    }

    /// One whose master has taken its one registration, answering with itself as the other party.
    fn registered(settings: &str, method: &str) -> Self {
        let mut scene = Self::new(settings);
        scene.expect("lookupNode", Err("unknown node".into()));
        scene.expect(
            method,
            Ok(Value::texts([format!("http://localhost:{}/", scene.port()).as_str()])),
        );
        scene.host.run_until(|host| host.counter("registrations") == 1);
        scene
    }

    fn port(&self) -> u16 {
        self.world.local_addr().unwrap().port()
    }

    fn accept(&mut self) -> TcpStream {
        let mut stream = None;
        self.host.run_until(|_| {
            stream = self.world.accept().ok();
            stream.is_some()
        });
        let (stream, _) = stream.unwrap();
        stream.set_nonblocking(true).unwrap();
        stream
    }

    fn dial(&self, opening: &[u8]) -> TcpStream {
        let mut stream = TcpStream::connect(self.host.listen_address()).unwrap();
        stream.write_all(opening).unwrap();
        stream.set_nonblocking(true).unwrap();
        stream
    }

    /// Reads until `whole` or the end of the stream.
    fn read(&mut self, mut stream: &TcpStream, whole: impl Fn(&[u8]) -> bool) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.host.run_until(|_| stream.read_to_end(&mut bytes).is_ok() || whole(&bytes));
        bytes
    }

    /// A header, and what came after it.
    fn header(&mut self, stream: &TcpStream) -> (Header, Vec<u8>) {
        let bytes = self.read(stream, |mut bytes| split_block(&mut bytes).unwrap().is_some());
        let mut rest = &bytes[..];
        (Header::split(&mut rest).unwrap().unwrap(), rest.into())
    }

    /// Answers the next call, and gives its parameters.
    fn expect(&mut self, method: &str, answer: Result<Value, String>) -> Vec<Value> {
        let mut stream = self.accept();
        let request = self.read(&stream, |bytes| http::request_body(bytes).unwrap().is_some());
        let (called, parameters) =
            xmlrpc::parse_call(http::request_body(&request).unwrap().unwrap()).unwrap();
        assert_eq!(called, method);
        stream.write_all(&http::response(&xmlrpc::response(answer))).unwrap();
        self.read(&stream, |_| false);
        parameters
    }

    fn subscriber(&mut self, md5: &str) -> (TcpStream, Header, Vec<u8>) {
        let stream =
            self.dial(&Header::emit(&[("callerid", "/peer"), ("topic", "/news"), ("md5sum", md5)]));
        let (header, rest) = self.header(&stream);
        (stream, header, rest)
    }

    fn publisher(&mut self, md5: &str) -> TcpStream {
        let place = vec!["TCPROS".into(), "127.0.0.1".into(), Value::Int(self.port().into())];
        self.expect("requestTopic", Ok(Value::List(place)));
        let mut stream = self.accept();
        assert_eq!(self.header(&stream).0.get("md5sum"), STRING_MD5);
        stream.write_all(&Header::emit(&[("md5sum", md5)])).unwrap();
        stream
    }
}

fn config(world: &TcpListener, settings: &str) -> String {
    format!(
        r#"(node: "/robot", host: "127.0.0.1", master: "http://{}", {settings})"#,
        world.local_addr().unwrap()
    )
}

fn text(data: &str) -> Text {
    Text { data: data.into() }
}

fn on_the_wire(data: &str) -> Vec<u8> {
    block(&block(data.as_bytes()))
}

#[test]
fn a_master_that_hangs_and_then_forgets_is_told_again() {
    let mut scene = Scene::registered(PUBLISH, "registerPublisher");
    scene.host.advance(Duration::from_secs(1));
    let _ignored = scene.accept();
    scene.host.advance(Duration::from_secs(5));
    assert!(
        matches!(scene.host.health(), Health::Unhealthy(why) if why.contains("waiting for the ROS master"))
    );
    scene.expect("lookupNode", Err("unknown node".into()));
    let uri = format!("http://{}/", scene.host.listen_address());
    let parameters = scene.expect("registerPublisher", Ok(Value::List(Vec::new())));
    assert_eq!(Value::List(parameters), Value::texts(["/robot", "/news", "std_msgs/String", &uri]));
    assert_eq!(scene.host.health(), Health::Ok);
}

#[test]
fn a_subscriber_and_the_latched_message_outlive_a_swap() {
    let mut scene = Scene::registered(PUBLISH, "registerPublisher");
    let (early, header, _) = scene.subscriber("*");
    assert_eq!([header.get("md5sum"), header.get("latching")], [STRING_MD5, "1"]);
    scene.host.send("out", &text("one"));
    scene.host.swap().unwrap();
    assert_eq!(scene.subscriber(STRING_MD5).2, on_the_wire("one"));
    scene.host.send("out", &text("two"));
    assert_eq!(
        scene.read(&early, |bytes| bytes.len() >= 22),
        [on_the_wire("one"), on_the_wire("two")].concat()
    );
    assert!(scene.subscriber("0123").1.get("error").contains(STRING_MD5));
}

#[test]
fn a_subscriber_that_does_not_read_misses_whole_messages() {
    let mut scene = Scene::registered(PUBLISH, "registerPublisher");
    let ((stream, ..), long) = (scene.subscriber("*"), "x".repeat(100_000));
    while scene.host.counter("slow_subscriber_drops") == 0 {
        scene.host.send("out", &text(&long));
    }
    let expected = on_the_wire(&long).repeat(scene.host.counter("sent") as usize);
    assert!(scene.read(&stream, |bytes| bytes.len() >= expected.len()) == expected);
}

#[test]
fn half_a_message_outlives_a_swap_and_a_lost_publisher_is_sought_again() {
    let mut scene = Scene::registered(SUBSCRIBE, "registerSubscriber");
    let mut stream = scene.publisher(STRING_MD5);
    let bytes = [block(b"bad"), on_the_wire("one"), on_the_wire("two")].concat();
    stream.write_all(&bytes[..22]).unwrap();
    scene.host.run_until(|host| host.published("in") == 1);
    scene.host.swap().unwrap();
    scene.expect(
        "lookupNode",
        Ok(format!("http://{}/", scene.host.listen_address()).as_str().into()),
    );
    stream.write_all(&[&bytes[22..], &[0xff; 4]].concat()).unwrap();
    scene.host.run_until(|host| host.counter("disconnects") == 1);
    assert_eq!(
        (scene.host.take("in"), scene.host.counter("malformed")),
        (vec![text("one"), text("two")], 2)
    );

    scene.host.advance(Duration::from_millis(300));
    let _other_type = scene.publisher("0123");
    scene.host.run_until(
        |host| matches!(host.health(), Health::Warning(why) if why.contains("MD5 0123")),
    );
}

#[test]
fn a_reload_takes_a_topic_off_the_masters_list() {
    let mut scene = Scene::registered(PUBLISH, "registerPublisher");
    let (stream, ..) = scene.subscriber("*");
    scene.host.reload(&config(&scene.world, "")).unwrap();
    assert_eq!(scene.read(&stream, |_| false), b"");
    scene.expect(
        "lookupNode",
        Ok(format!("http://{}/", scene.host.listen_address()).as_str().into()),
    );
    scene.expect("unregisterPublisher", Ok(Value::Int(1)));
}

#[test]
fn a_persistent_client_gets_a_reply_a_timeout_and_a_reply_again() {
    let mut scene = Scene::registered(&format!("serve: {SERVICE}"), "registerService");
    let header = Header::emit(&[("service", "/robot/ping"), ("md5sum", "*"), ("persistent", "1")]);
    let stream = scene.dial(&[header, block(b"").repeat(3)].concat());
    assert_eq!(scene.header(&stream).0.get("type"), "std_srvs/Empty");
    let call = scene.host.take_raw("ping").remove(0).call;
    scene.host.swap().unwrap();
    for _ in 0..2 {
        scene.host.queue("ping_reply", &MessageType::of::<Empty>(), call, &[]);
    }
    scene.host.advance(Duration::from_secs(5));
    // The answer to the second request comes too late, and must not serve for the third.
    for request in scene.host.take_raw("ping") {
        scene.host.queue("ping_reply", &MessageType::of::<Empty>(), request.call, &[]);
    }
    let expected =
        [&SUCCESS[..], &failure("nothing in the broker's table replied in time"), &SUCCESS]
            .concat();
    assert_eq!(scene.read(&stream, |bytes| bytes.len() >= expected.len()), expected);
    assert_eq!(scene.host.counter("stray_replies"), 2);
}

const SUCCESS: [u8; 5] = [1, 0, 0, 0, 0];

fn failure(why: &str) -> Vec<u8> {
    [vec![0], block(why.as_bytes())].concat()
}

#[test]
fn a_relayed_failure_is_passed_on_without_waiting_for_the_timeout() {
    let far = SERVICE.replace("ping", "far");
    let mut scene = Scene::registered(&format!("serve: {SERVICE}, call: {far}"), "registerService");
    let header = Header::emit(&[("service", "/robot/ping"), ("md5sum", "*"), ("persistent", "1")]);
    let client = scene.dial(&[header, block(b"").repeat(2)].concat());
    scene.header(&client);

    let call = scene.host.take_raw("ping").remove(0).call;
    scene.host.queue("far", &MessageType::of::<Empty>(), call, &[]);
    scene.expect("lookupService", Ok(Value::Text(format!("rosrpc://127.0.0.1:{}", scene.port()))));
    let mut server = scene.accept();
    scene.header(&server);
    server.write_all(&[Header::emit(&[("md5sum", "*")]), failure("")].concat()).unwrap();
    scene.host.run_until(|host| host.published("call_errors") == 1);
    assert_eq!(scene.host.take::<CallError>("call_errors")[0].error, "the service returned false");
    scene.host.advance(Duration::from_millis(150));
    let expected = failure("/robot/far: the service returned false");
    assert_eq!(scene.read(&client, |bytes| bytes.len() >= expected.len()), expected);

    let call = scene.host.take_raw("ping").remove(0).call;
    let error = CallError { service: "elsewhere".into(), error: "no".into() };
    scene.host.queue("serve_errors", &MessageType::of::<CallError>(), call, &error.encode_to_vec());
    assert_eq!(scene.read(&client, |bytes| !bytes.is_empty()), failure("elsewhere: no"));
}

#[test]
fn a_request_whose_caller_has_gone_is_never_sent() {
    let mut scene = Scene::new(&format!("max_calls: 1, call: {SERVICE}"));
    scene.expect("lookupNode", Err("unknown node".into()));
    let calls = [(); 2].map(|()| scene.host.call("ping", &Empty {}));
    calls.into_iter().rev().for_each(|call| scene.host.abandon(call));
    let errors = scene.host.take::<CallError>("call_errors");
    assert_eq!(errors.iter().map(|e| &e.error).collect::<Vec<_>>(), ["its caller is gone"; 2]);
}

#[test]
fn messages_that_waited_through_a_stall_are_as_old_as_it() {
    let mut scene = Scene::registered(SUBSCRIBE, "registerSubscriber");
    let mut stream = scene.publisher(STRING_MD5);
    stream.set_nodelay(true).unwrap();
    for stall in [4, 0] {
        stream.write_all(&on_the_wire("go")).unwrap();
        let sent = scene.host.now();
        scene.host.stall(Duration::from_secs(stall));
        scene.host.run_until(|host| host.published("in") == 1);
        assert_eq!(scene.host.take_raw("in")[0].time, sent);
    }
}

#[test]
fn two_inputs_share_a_topic_only_if_they_agree() {
    let config = |retained| {
        let topic = r#"topic: "/news", message: "std_msgs.String""#;
        format!(
            r#"publish: {{"a": ({topic}, retained: true), "b": ({topic}, retained: {retained})}}"#
        )
    };
    let problems = TestHost::builder::<Ros1>(&format!("({})", config(false))).problems();
    assert!(problems[0].message.contains("two ports"));
    // To the test host, each input has a source of its own.
    let mut scene = Scene::registered(&config(true), "registerPublisher");
    for (port, data) in [("a", "old"), ("b", "other"), ("a", "new")] {
        scene.host.send(port, &text(data));
        scene.host.swap().unwrap();
    }
    assert_eq!(scene.subscriber("*").2, [on_the_wire("other"), on_the_wire("new")].concat());
}

#[test]
fn calls_take_turns_and_each_ends_in_a_reply_or_an_error() {
    let mut scene = Scene::new(&format!("max_calls: 1, call: {SERVICE}"));
    scene.expect("lookupNode", Err("unknown node".into()));
    let calls = [(); 3].map(|()| Some(scene.host.call("ping", &Empty {})));
    scene.expect("lookupService", Err("no provider".into()));
    scene.expect("lookupService", Ok(Value::Text(format!("rosrpc://127.0.0.1:{}", scene.port()))));
    let mut stream = scene.accept();
    scene.header(&stream);
    stream.write_all(&[Header::emit(&[("md5sum", "*")]), vec![1], block(b"")].concat()).unwrap();
    scene.host.run_until(|host| host.published("ping_reply") == 1);
    assert_eq!(scene.host.take_raw("ping_reply")[0].call, calls[1]);
    scene.host.advance(Duration::from_secs(5));
    let errors: Vec<String> =
        scene.host.take::<CallError>("call_errors").into_iter().map(|e| e.error).collect();
    assert_eq!(errors, ["the master says: no provider", "it did not answer in time"]);
}

#[test]
fn strangers_that_say_nothing_or_nonsense_are_dropped() {
    let mut scene = Scene::registered(PUBLISH, "registerPublisher");
    let quiet = scene.dial(b"");
    for nonsense in
        [&b"GET / HTTP/1.1\r\n\r\n"[..], b"POST / HTTP/1.1\r\nContent-Length: 1\r\n\r\n<"]
    {
        let stream = scene.dial(nonsense);
        assert_eq!(scene.read(&stream, |_| false), b"");
    }
    scene.host.advance(Duration::from_secs(5));
    assert_eq!((scene.read(&quiet, |_| false).len(), scene.host.counter("refused")), (0, 3));
}

#[test]
fn bad_settings_are_named() {
    for (config, expected) in [
        (r#"(master: "localhost")"#, "write it as in `http://127.0.0.1:11311`"),
        (r#"(host: "0.0.0.0")"#, "by which other nodes reach"),
        (r#"(publish: {"a": (topic: "/no spaces", message: "std_msgs.Bool")})"#, "is no ROS name"),
        (r#"(publish: {"a": (topic: "/a", message: "my/Own")})"#, "my/msg/Own.msg"),
        (r#"(call: {"a": (service: "/a", ros_type: "my/Own")})"#, "my/srv/Own.srv"),
    ] {
        let problems = TestHost::builder::<Ros1>(config).problems();
        assert!(problems.iter().any(|problem| problem.message.contains(expected)), "{problems:?}");
    }
}
