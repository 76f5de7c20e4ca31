//! Lateness between clocks that are not in step.

use std::time::Duration;

use plugin_zenoh::stamp::{Senders, Stamp};

fn lateness(senders: &mut Senders, sent_ms: u64, arrived_ms: u64) -> u128 {
    let stamp = Stamp { sender: 1, count: 0, micros: 7_000_000_000 + sent_ms * 1000 };
    assert_eq!(Stamp::parse(&stamp.emit()), Some(stamp));
    senders.lateness(stamp, Duration::from_millis(arrived_ms)).as_millis()
}

#[test]
fn what_was_sent_during_a_cut_is_late_when_it_heals() {
    let mut senders = Senders::default();
    let seen = [(0, 5), (100, 1505), (1400, 1505), (1500, 1505)];
    assert_eq!(seen.map(|(sent, arrived)| lateness(&mut senders, sent, arrived)), [0, 1399, 99, 0]);
}

#[test]
fn drift_over_a_day_is_not_lateness() {
    for parts_per_million in [999_800, 1_000_200] {
        let mut senders = Senders::default();
        let late = |sent: u64| lateness(&mut senders, sent, sent * parts_per_million / 1_000_000);
        assert!((0..86_400_000).step_by(1000).map(late).all(|late| late <= 1));
    }
}

#[test]
fn gaps_are_counted_for_each_sender() {
    let mut senders = Senders::default();
    let missed = [(1, 5), (2, 9), (1, 6), (1, 9)].map(|(sender, count)| {
        let stamp = Stamp { sender, count, micros: 0 };
        senders.lateness(stamp, Duration::ZERO);
        senders.missed(stamp)
    });
    assert_eq!(missed, [0, 0, 0, 2]);
}
