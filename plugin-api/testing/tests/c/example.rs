use std::net::UdpSocket;
use std::time::Duration;

use robot_broker_plugin::MessageType;
use robot_broker_plugin::messages::geometry_msgs::{Twist, Vector3};
use robot_broker_plugin::messages::std_msgs::UInt64;
use robot_broker_testing::Builder;

fn twist(x: f64) -> Twist {
    let angular = Some(Vector3 { x: 0.0, y: 0.0, z: 0.1 });
    Twist { linear: Some(Vector3 { x, y: 0.0, z: 0.0 }), angular }
}

#[test]
fn the_example_limits_counts_and_swaps() {
    let folder = tempfile::tempdir().unwrap();
    let library = crate::compile(&folder, "../../examples/c/starter.c".as_ref());
    let mut host = Builder::library(&library, "(max_speed: 1)").unwrap().start().unwrap();
    [0.25, 3.0, -3.0, f64::NAN].into_iter().for_each(|x| host.send("in", &twist(x)));
    assert_eq!(host.take::<Twist>("out"), [0.25, 1.0, -1.0, 0.0].map(twist));

    host.queue("in", &MessageType::of::<Twist>(), None, &[0xff]);
    host.advance(Duration::from_millis(600));
    let client = UdpSocket::bind("127.0.0.1:0").unwrap();
    client.set_nonblocking(true).unwrap();
    client.send_to(b"?", host.listen_address()).unwrap();
    host.swap().unwrap();
    host.advance(Duration::from_millis(400));
    assert_eq!((host.take("count"), host.counter("malformed")), (vec![UInt64 { data: 3 }], 1));
    let mut answer = [0; 2];
    host.run_until(|_| client.recv(&mut answer).is_ok());
    assert_eq!(&answer, b"3\n");
}
