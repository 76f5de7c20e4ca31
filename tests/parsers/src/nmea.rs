//! A GPS receiver's line.

use plugin_nmea::{Frame, Nmea};
use robot_broker_testing::TestHost;

/// A line has exactly one fate, as it is and with its checksum made right.
pub fn nmea(bytes: &[u8]) {
    let mut host = TestHost::start::<Nmea>("(error_m: 1.0)").unwrap();
    let body = bytes.split(|byte| *byte == b'*').next().unwrap();
    let sum = body.iter().skip(1).fold(0, |sum, byte| sum ^ byte);
    host.send("rx", &Frame { data: bytes.into() });
    host.send("rx", &Frame { data: [body, format!("*{sum:02X}").as_bytes()].concat() });
    let counted: u64 =
        ["ignored", "bad_checksum", "unreadable"].map(|name| host.counter(name)).iter().sum();
    assert_eq!(counted as usize + host.published("fix") + host.published("velocity"), 2);
}
