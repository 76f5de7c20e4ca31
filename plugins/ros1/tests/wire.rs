//! Literal bytes of XML-RPC and TCPROS.

use plugin_ros1::wire::http;
use plugin_ros1::wire::tcpros::Header;
use plugin_ros1::wire::xmlrpc::{self, Value};
use robot_broker_testing::hex;

#[test]
fn a_call_may_leave_the_type_of_strings_out() {
    let call =
        "<?xml version='1.0'?>\n<methodCall>\n<methodName>requestTopic</methodName>\n<params>
        <param><value>/a &amp; b</value></param><param>\n<value><string/></value></param>
        <param><value><array><data>\n<value><int>-7</int></value></data></array></value></param>
        </params></methodCall>";
    let parameters = vec!["/a & b".into(), "".into(), Value::List(vec![Value::Int(-7)])];
    assert_eq!(
        xmlrpc::parse_call(call.as_bytes()),
        Ok(("requestTopic".into(), parameters.clone()))
    );
    assert_eq!(
        xmlrpc::parse_call(xmlrpc::call("m", &parameters).as_bytes()),
        Ok(("m".into(), parameters))
    );
}

#[test]
fn endless_nesting_is_an_error() {
    let deep = "<methodCall><params><param>".to_owned() + &"<value><array><data>".repeat(10_000);
    assert!(xmlrpc::parse_call(deep.as_bytes()).is_err());
}

#[test]
fn a_body_is_whole_only_at_its_last_byte() {
    let request = b"POST / HTTP/1.1\r\nContent-length: 2\r\n\r\nhi";
    assert!((0..request.len()).all(|cut| http::request_body(&request[..cut]) == Ok(None)));
    assert_eq!(http::request_body(request), Ok(Some(&b"hi"[..])));
    assert!(http::request_body(b"POST / HTTP/1.1\r\nContent-Length: 99999999\r\n\r\n").is_err());
    assert!(http::response_body(b"HTTP/1.0 404 Not Found\r\n\r\n").unwrap_err().contains("404"));
}

#[test]
fn a_header_is_blocks_in_a_block() {
    let bytes = hex("10000000 03000000 613d31 05000000 623d783d79");
    assert_eq!(Header::emit(&[("a", "1"), ("b", "x=y")]), bytes);
    assert_eq!(Header::split(&mut &bytes[..]).unwrap().unwrap().get("b"), "x=y");
    assert!(Header::split(&mut &bytes[..19]).unwrap().is_none());
    assert!(Header::split(&mut &hex("05000000 09000000 61")[..]).is_err());
}

#[test]
fn transforms_merge_by_their_child_frames() {
    use plugin_ros1::wire::tcpros::block;
    use plugin_ros1::wire::transforms::{MAX_BYTES, merge};
    let message = |transforms: &[(&str, u8)]| {
        let one = |(child, pose): &(&str, u8)| {
            [vec![0; 12], block(b"base"), block(child.as_bytes()), vec![*pose; 56]].concat()
        };
        let count = (transforms.len() as u32).to_le_bytes();
        count.into_iter().chain(transforms.iter().flat_map(one)).collect::<Vec<u8>>()
    };
    let (older, newer) = (message(&[("laser", 1), ("imu", 1)]), message(&[("laser", 2)]));
    assert_eq!(merge(&[], &older).as_ref(), Some(&older));
    assert_eq!(merge(&older, &newer), Some(message(&[("imu", 1), ("laser", 2)])));
    assert!((0..newer.len()).all(|end| merge(&older, &newer[..end]).is_none()));
    assert_eq!(merge(&older, &message(&[(&"x".repeat(MAX_BYTES - 100), 0)])), None);
}
