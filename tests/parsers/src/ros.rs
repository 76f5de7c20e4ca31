//! ROS definitions, messages and connections.

use std::sync::LazyLock;

use byteorder::LittleEndian;
use plugin_ros1::wire::{http, tcpros, xmlrpc};
use robot_broker_plugin::MessageType;
use robot_broker_plugin::messages::{Typed, std_msgs};
use robot_broker_reflect::prost_reflect::{DescriptorPool, DynamicMessage};
use robot_broker_rosmsg::{Bridge, FromCdr, Library, ToCdr};
use serde::de::DeserializeSeed;

const DEMO: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../plugins/support/rosmsg/tests/demo");

fn shared(name: &str) -> Option<MessageType> {
    const DESCRIPTOR: &[u8] = std_msgs::Empty::DESCRIPTOR;
    static POOL: LazyLock<DescriptorPool> =
        LazyLock::new(|| DescriptorPool::decode(DESCRIPTOR).unwrap());
    POOL.get_message_by_name(name)?;
    Some(MessageType { name: name.to_owned().into(), descriptor: DESCRIPTOR.into() })
}

/// A message with every kind of field, as ROS 1 bytes, as protobuf and as CDR.
pub fn ros_bytes(bytes: &[u8]) {
    static BRIDGE: LazyLock<Bridge> = LazyLock::new(|| {
        Library::new(vec![DEMO.into()]).message("demo/Everything", None, &mut shared).unwrap()
    });
    static TYPE: LazyLock<robot_broker_reflect::MessageDescriptor> = LazyLock::new(|| {
        let MessageType { name, descriptor } = &BRIDGE.message_type;
        robot_broker_reflect::describe(name, descriptor).unwrap()
    });
    let Bridge { codec, spec, .. } = &*BRIDGE;
    let from_cdr = |cdr: &[u8]| {
        FromCdr(spec.clone())
            .deserialize(&mut cdr_encoding::CdrDeserializer::<LittleEndian>::new(cdr))
    };
    let (mut protobuf, mut ros, mut again) = (Vec::new(), Vec::new(), Vec::new());
    if codec.to_protobuf(bytes, &mut protobuf).is_ok() {
        DynamicMessage::decode(TYPE.clone(), &*protobuf).unwrap();
        codec.to_ros(&protobuf, &mut ros).unwrap();
        assert_eq!(codec.to_protobuf(&ros, &mut again), Ok(&[][..]));
        assert_eq!(again, protobuf);
        let cdr = cdr_encoding::to_vec::<_, LittleEndian>(&ToCdr(spec.clone(), ros.clone()));
        assert_eq!(from_cdr(&cdr.unwrap()).unwrap(), ros);
    }
    let _ = codec.to_ros(bytes, &mut Vec::new());
    let _ = from_cdr(bytes);
}

/// The files `A.msg`, `B.msg` and `S.srv`, divided by NUL, for ROS 1 and for ROS 2.
pub fn ros_msg(bytes: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in
        ["p/msg/A.msg", "p/msg/B.msg", "p/srv/S.srv"].iter().zip(bytes.split(|b| *b == 0))
    {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    for open in [Library::new, Library::ros2] {
        let mut library = open(vec![folder.path().into()]);
        if let Ok(Bridge { spec, message_type, .. }) = library.message("p/A", None, &mut shared) {
            assert_eq!((spec.md5().len(), &*message_type.name), (32, "p.A"));
            spec.full_text();
        }
        let _ = library.service("p/S", [None, None], &mut shared);
    }
}

/// What another ROS 1 node sends: HTTP with XML-RPC, or TCPROS.
pub fn ros1_link(bytes: &[u8]) {
    let bodies = [http::request_body(bytes), http::response_body(bytes), Ok(Some(bytes))];
    for body in bodies.into_iter().flatten().flatten() {
        let _ = xmlrpc::parse_response(body);
        if let Ok((_, values)) = xmlrpc::parse_call(body) {
            let again = xmlrpc::parse_call(xmlrpc::call("m", &values).as_bytes());
            assert!(again.is_err() || again.is_ok_and(|(_, again)| again.len() == values.len()));
        }
    }
    if let Some(merged) = plugin_ros1::wire::transforms::merge(&[], bytes) {
        assert_eq!(plugin_ros1::wire::transforms::merge(&merged, bytes).as_deref(), Some(bytes));
    }
    let mut rest = bytes;
    if let Ok(Some(header)) = tcpros::Header::split(&mut rest) {
        let _ = header.agree("std_msgs/Empty", "d41d8cd98f00b204e9800998ecf8427e");
        while let Ok(Some(block)) = tcpros::split_block(&mut rest) {
            assert!(block.len() + rest.len() < bytes.len());
        }
    }
}
