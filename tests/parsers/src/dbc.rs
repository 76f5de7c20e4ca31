//! A DBC file.

use robot_broker_can::can::Frame;
use robot_broker_plugin::MessageType;
use robot_broker_testing::TestHost;

/// If the file is taken, its messages must survive any frame and any message. Its own first bytes
/// serve as both.
pub fn dbc(bytes: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.dbc"), bytes).unwrap();
    let data = &bytes[..bytes.len().min(64)];
    for (name, id, extended) in
        [("Command", 256, false), ("Status", 257, true), ("Wide", 258, false)]
    {
        let config =
            format!(r#"(file: "a.dbc", receive: {{"in": "{name}"}}, send: {{"out": "{name}"}})"#);
        match TestHost::builder::<plugin_dbc::Dbc>(&config).folder(folder.path()).start() {
            Err(error) => assert!(!error.to_string().contains("panicked"), "{error}"),
            Ok(mut host) => {
                host.send("can_rx", &Frame { id, extended, data: data.into(), fd: true });
                let decoded = host.take_raw("in").pop().map(|it| it.payload).unwrap_or_default();
                let own = MessageType { name: "test.Out".into(), descriptor: Vec::new().into() };
                [&decoded, data].iter().for_each(|message| host.queue("out", &own, None, message));
                host.settle();
                let fates = ["sent", "refused", "malformed"].map(|name| host.counter(name));
                assert_eq!(fates.iter().sum::<u64>(), 2);
            }
        }
    }
}
