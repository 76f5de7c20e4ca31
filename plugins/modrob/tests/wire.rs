//! The bytes captured from the firmware.

use plugin_modrob::wire::{self, Device, Error, Structure};
use proptest::prelude::*;
use robot_broker_testing::hex;

const BAR: &str = "02 82 84 0c 000000000100 00a00000ff00 10 00000014 00a00014 00a0ffec 0000ffec";
const HUB: &str = "04 83 00 00 00 18 000000000100 002affe10001 00540000ff00 002a001f00ff
                   10 0000001f 0054001f 0054ffe1 0000ffe1";

#[test]
fn captured_structures() {
    let bar = Structure::parse(&hex(BAR)).unwrap();
    assert_eq!(bar.neighbours, [130, 132]);
    assert_eq!(bar.attributes_by_port(), [hex("000000000100"), hex("00a00000ff00")]);
    assert_eq!(bar.attributes, hex("00000014 00a00014 00a0ffec 0000ffec"));
    let hub = Structure::parse(&hex(HUB)).unwrap();
    assert_eq!(hub.neighbours, [131, 0, 0, 0]);
    assert_eq!(hub.attributes_by_port()[3], hex("002a001f00ff"));
}

#[test]
fn the_size_for_one_port_is_accepted_when_only_it_fits() {
    assert_eq!(Structure::parse(&hex(&BAR.replace("0c", "06"))), Structure::parse(&hex(BAR)));
    let both_fit = Structure::parse(&hex("02 00 00 02 aabb 03 cc 01 01")).unwrap();
    assert_eq!(both_fit.port_attributes, hex("aabb"));
}

#[test]
fn a_module_without_ports() {
    let lone = Structure::parse(&hex("00 00 02 abcd")).unwrap();
    assert_eq!((lone.attributes_by_port().len(), &lone.attributes), (0, &hex("abcd")));
}

#[test]
fn captured_devices_and_requests() {
    let sensor = Device { command_size: 0, data_size: 2, attributes: vec![7, 8, 9] };
    let servo = Device { command_size: 1, data_size: 0, attributes: vec![5, 6, 7] };
    let list = wire::parse_devices(&hex("05 00 02 07 08 09  05 01 00 05 06 07"));
    assert_eq!(list, Ok(vec![sensor, servo]));
    assert_eq!((wire::read(1), wire::write(2, &[0x5a])), (hex("01"), hex("82 5a")));
}

#[test]
fn cut_or_padded_replies_are_refused() {
    for whole in [hex(BAR), hex(HUB)] {
        for length in 0..whole.len() {
            assert!(Structure::parse(&whole[..length]).is_err(), "{length} bytes");
        }
        assert!(Structure::parse(&[&whole[..], &[0]].concat()).is_err());
    }
    assert_eq!(Structure::parse(&[17; 40]), Err(Error::Ports(17)));
    for list in ["", "05 00 02 07", "01 00", "00"] {
        assert!(wire::parse_devices(&hex(list)).is_err(), "{list}");
    }
}

proptest! {
    #[test]
    fn whatever_parses_accounts_for_every_byte(bytes in prop::collection::vec(0..5_u8, 0..12)) {
        if let Ok(found) = Structure::parse(&bytes) {
            let ports: usize = found.attributes_by_port().iter().map(|port| port.len()).sum();
            prop_assert_eq!(3 + found.neighbours.len() + ports + found.attributes.len(), bytes.len());
        }
        if let Ok(list) = wire::parse_devices(&bytes) {
            prop_assert_eq!(list.iter().map(|d| 3 + d.attributes.len()).sum::<usize>(), bytes.len());
        }
    }
}
