//! The simulator, through its frames.

use std::f64::consts::FRAC_PI_2;
use std::time::Duration;

use plugin_moma_sim::{Faults, MomaSim, Truth};
use robot_broker_can::{Event, Format, Id, Reassembler, can, view};
use robot_broker_moma::{BaseState, BaseVelocity, GripperCommand};
use robot_broker_plugin::messages::prost::Message;
use robot_broker_testing::TestHost;

fn send(host: &mut TestHost, id: u32, message_type: u16, command: impl Message) {
    let content = command.encode_to_vec();
    Format::default().emit(Id::new(id, false).unwrap(), 0, message_type, &content, |frame| {
        host.send("bus_rx", &can::Frame { id, data: frame.data().into(), ..can::Frame::default() });
    });
}

fn after(host: &mut TestHost, milliseconds: u64) -> Truth {
    host.advance(Duration::from_millis(milliseconds));
    host.take("truth").pop().unwrap()
}

fn base_states(host: &mut TestHost) -> Vec<BaseState> {
    let (mut reassembler, mut states) = (Reassembler::default(), Vec::new());
    let frames =
        host.take_raw("bus_tx").into_iter().map(|m| view::decode_frame(&m.payload).unwrap());
    for frame in frames.filter(|frame| frame.id.number() == 0x11) {
        reassembler.push(&frame, |event| {
            if let Event::Package(2, content) = event {
                states.push(BaseState::decode(content).unwrap());
            }
        });
    }
    states
}

#[test]
fn the_base_follows_an_arc_until_its_watchdog_bites() {
    let mut host = TestHost::start::<MomaSim>("(watchdog_ms: 1000)").unwrap();
    let quarter = FRAC_PI_2 as f32;
    send(&mut host, 0x10, 1, BaseVelocity { linear: quarter, angular: quarter, expires_ms: 0 });
    after(&mut host, 333);
    host.swap().unwrap();
    let truth = after(&mut host, 2000);
    assert!((truth.x - 1.0).hypot(truth.y - 1.0) < 1e-6, "{truth:?}");
    assert_eq!((truth.linear, host.counter("watchdog_stops")), (0.0, 1));
    assert_eq!(base_states(&mut host).pop().unwrap().x, truth.x);
}

#[test]
fn a_command_that_comes_too_late_moves_nothing() {
    let mut host = TestHost::start::<MomaSim>("()").unwrap();
    after(&mut host, 1000);
    for expires_ms in [999, 2001] {
        send(&mut host, 0x10, 1, BaseVelocity { linear: 1.0, angular: 0.0, expires_ms });
    }
    assert_eq!((after(&mut host, 100).x, host.counter("ignored")), (0.0, 2));
}

#[test]
fn a_reboot_resets_the_count_but_moves_nothing() {
    let mut host = TestHost::start::<MomaSim>("()").unwrap();
    host.send("faults", &Faults { object_width: 0.03125, ..Faults::default() });
    send(&mut host, 0x10, 1, BaseVelocity { linear: 1.0, angular: 0.0, expires_ms: 0 });
    send(&mut host, 0x20, 3, GripperCommand { position: 0.0, max_effort: 5.0 });
    let (before, old) = (after(&mut host, 1000), base_states(&mut host).pop().unwrap());
    assert_eq!((before.grip_position, before.grip_effort), (0.03125, 5.0));
    host.send("faults", &Faults { reboot: true, ..Faults::default() });
    assert_eq!(after(&mut host, 20), Truth { grip_effort: 0.0, ..before });
    let new = base_states(&mut host).pop().unwrap();
    assert_eq!((new.x, new.uptime_ms, new.boot_id == old.boot_id), (0.0, 20, false));
}

#[test]
fn each_switch_spoils_some_packages() {
    let none = Faults::default();
    for (faults, expected) in [
        (none, 100..=100),
        (Faults { loss: 0.1, ..none }, 30..=90),
        (Faults { corruption: 0.1, ..none }, 30..=90),
        (Faults { doubling: 0.1, ..none }, 30..=95),
        (Faults { silent: true, ..none }, 0..=0),
    ] {
        let mut host = TestHost::start::<MomaSim>("()").unwrap();
        host.send("faults", &faults);
        base_states(&mut host);
        after(&mut host, 2000);
        let whole = base_states(&mut host).len();
        assert!(expected.contains(&whole), "{faults:?}: {whole}");
    }
}
