//! What `device` reads: a device's bytes, and the layouts in a table.

use std::time::Duration;

use plugin_device::{Device, Frame};
use robot_broker_plugin::MessageType;
use robot_broker_testing::TestHost;

const FRAMINGS: [&str; 6] = [
    "Whole",
    r#"Lines(end: "\r\n")"#,
    r#"Fixed(size: 10, start: "e"), checksum: (kind: "xor", hex_after: "*")"#,
    r#"Length(start: [0xb5, 0x62], at: 4, size: 2), checksum: (kind: "fletcher8", from: 2)"#,
    "Cobs",
    "Slip",
];

fn own_type(name: &'static str) -> MessageType {
    MessageType { name: name.into(), descriptor: Vec::new().into() }
}

/// The framing, the size of a read, and the stream. How it is cut into reads must not matter. The
/// same bytes are then taken as messages to send, each of which must be accounted for.
pub fn device_bytes(bytes: &[u8]) {
    let Some((&[framing, size], stream)) = bytes.split_first_chunk() else { return };
    let framing = FRAMINGS[usize::from(framing) % FRAMINGS.len()];
    let text = r#"(text: "e {a:i32} {b:f32} {c:str}")"#;
    let binary = r#"(c: "int16_t a[2]; struct { float x; } b; char c[2];", scale: {"a": 0.5})"#;
    let config = format!(
        r#"(link: Routed, framing: {framing}, max_frame_bytes: 64,
            receive: {{"a": {text}, "b": {binary}}}, send: {{"c": {text}, "d": {binary}}})"#
    );
    let [whole, cut] = [stream.len().max(1), usize::from(size) + 1].map(|size| {
        let mut host = TestHost::start::<Device>(&config).unwrap();
        stream.chunks(size).for_each(|part| host.send("link_rx", &Frame { data: part.into() }));
        host.advance(Duration::from_secs(1));
        host.swap().unwrap();
        assert!(host.checkpoint().unwrap().1.len() < 1000);
        host.queue("c", &own_type("test.C"), None, stream);
        host.queue("d", &own_type("test.D"), None, stream);
        host.send("tx", &Frame { data: stream.into() });
        assert_eq!(
            ["sent", "refused", "malformed"].map(|name| host.counter(name)).iter().sum::<u64>(),
            3
        );
        host.take::<Frame>("rx")
    });
    assert!(whole == cut || framing == "Whole");
}

/// The text of a `c` or a `text`. If it is taken, the frame that it sends for zeros must be its own.
pub fn device_layout(bytes: &[u8]) {
    let source = String::from_utf8_lossy(bytes).replace('\\', "\\\\").replace('"', "\\\"");
    for kind in ["c", "text"] {
        let layout = format!(r#"({kind}: "{source}")"#);
        let config = format!(
            r#"(link: Routed, max_frame_bytes: 65535, receive: {{"a": {layout}}}, send: {{"b": {layout}}})"#
        );
        let mut host = match TestHost::start::<Device>(&config) {
            Ok(host) => host,
            Err(error) => {
                assert!(!error.to_string().contains("panicked"), "{error}");
                continue;
            }
        };
        host.queue("b", &own_type("test.B"), None, &[]);
        host.settle();
        let sent = host.take::<Frame>("link_tx");
        sent.iter().for_each(|frame| host.send("link_rx", frame));
        // Text may be ambiguous, as when a digit follows a number.
        assert!(host.published("a") == 1 || kind == "text");
    }
}
