//! The standard messages, against ROS 1's sums.
//!
//! `sums.txt` is what genmsg computes from the `.msg` files of Debian 12's ROS packages.

use robot_broker_plugin::MessageType;
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::messages::{Typed, nav_msgs::OccupancyGrid};
use robot_broker_plugin::reflect::prost_reflect::DescriptorPool;
use robot_broker_plugin::reflect::{describe, is_standard};
use robot_broker_rosmsg::{Bridge, Library};

const SHARED: &[u8] = OccupancyGrid::DESCRIPTOR;

fn bridge(mut library: Library, name: &str) -> Bridge {
    let mut find = |name: &str| {
        describe(name, SHARED).ok()?;
        Some(MessageType { name: name.to_owned().into(), descriptor: SHARED.into() })
    };
    library.message(name, None, &mut find).unwrap()
}

#[test]
fn each_has_the_sum_that_ros_1_gives_it() {
    let pool = DescriptorPool::decode(SHARED).unwrap();
    for message in pool.all_messages().filter(is_standard) {
        let spec = bridge(Library::new(Vec::new()), message.full_name()).spec;
        let line = format!("{} {}", spec.name, spec.md5());
        assert!(include_str!("sums.txt").lines().any(|known| known == line), "{line}");
    }
}

#[test]
fn an_unknown_map_takes_a_byte_for_each_cell() {
    let codec = bridge(Library::new(Vec::new()), "nav_msgs/OccupancyGrid").codec;
    let map = OccupancyGrid { data: vec![0xff; 1400 * 1400], ..OccupancyGrid::default() };
    let (mut ros, mut back) = (Vec::new(), Vec::new());
    codec.to_ros(&map.encode_to_vec(), &mut ros).unwrap();
    codec.to_protobuf(&ros, &mut back).unwrap();
    assert!(back.len() < map.data.len() + 200);
    assert!(OccupancyGrid::decode(&*back).unwrap().data == map.data);
}
