//! What `broker validate` puts a plugin through. Each trial has a broker of its own.

use std::time::{Duration, Instant};

use robot_broker_host::State;

use super::subject::INSTANCE;
use crate::change::Inherit;
use crate::cli::Globals;
use crate::error::refused;
use crate::{Broker, Clock, Result, Wiring};

type Trial = fn(&Wiring, &Globals) -> Result;

pub(crate) const ALL: [(&str, Trial); 6] = [
    ("life cycle", life_cycle),
    ("state round trip and swap with itself", swaps),
    ("damaged state", damaged_state),
    ("malformed messages", malformed_messages),
    ("slow callbacks", slow_callbacks),
    ("descriptors and threads", leaks),
];

const MOMENT: Duration = Duration::from_millis(20);
/// Long enough for first timers to fire.
const WHILE: Duration = Duration::from_millis(300);
const SLOW: Duration = Duration::from_millis(20);

/// Starts the plugin, does `work`, stops the plugin, and fails on any fault along the way.
fn with_broker(
    wiring: &Wiring,
    globals: &Globals,
    work: impl FnOnce(&mut Broker) -> Result,
) -> Result {
    let mut broker = Broker::start(wiring.clone(), globals.loader(), Clock::System)?;
    let worked = work(&mut broker).and_then(|()| broker.advance(MOMENT));
    let sound = broker.latest_fault().is_none();
    broker.end_instances()?;
    match broker.latest_fault() {
        Some(fault) if sound => Err(refused!("it failed while stopping: {fault}")),
        Some(fault) => Err(refused!("it failed: {fault}")),
        None => worked,
    }
}

fn swap(broker: &mut Broker, inherit: Inherit) -> Result {
    broker.drive(|handle| handle.swap_with_itself(INSTANCE, &inherit))?;
    broker.advance(MOMENT)
}

/// Sends each payload to each input. A paused input may refuse some.
fn feed(broker: &mut Broker, payloads: &[Vec<u8>]) -> Result {
    let wiring = broker.wiring().clone();
    for port in wiring.ports(INSTANCE).unwrap_or_default().iter().filter(|port| !port.is_output()) {
        let Some(of) = port.message_type.clone().or_else(|| wiring.find_type("std_msgs.String"))
        else {
            continue;
        };
        for payload in payloads {
            let call = if port.reply.is_some() { broker.new_call() } else { 0 };
            let _ = broker.send(&format!("{INSTANCE}.{}", port.name), &of, call, payload);
            broker.turn(Some(Duration::ZERO))?;
        }
    }
    broker.advance(MOMENT)
}

fn life_cycle(wiring: &Wiring, globals: &Globals) -> Result {
    with_broker(wiring, globals, |broker| {
        broker.advance(WHILE)?;
        broker.drive(|handle| handle.restart(INSTANCE, false)).map(drop)
    })
}

/// The second swap saves what the first restored.
fn swaps(wiring: &Wiring, globals: &Globals) -> Result {
    with_broker(wiring, globals, |broker| {
        swap(broker, Inherit::Live)?;
        feed(broker, &[Vec::new()])?;
        swap(broker, Inherit::Live)?;
        swap(broker, Inherit::Live)
    })
}

/// It may refuse the state or start without it. If it refuses, the old instance must resume.
fn damaged_state(wiring: &Wiring, globals: &Globals) -> Result {
    with_broker(wiring, globals, |broker| {
        for (version, bytes) in [(1, vec![]), (1, vec![0xff; 3]), (u32::MAX, vec![0; 64])] {
            match swap(broker, Inherit::Given(Some(State::new(version, &bytes)))) {
                Ok(()) | Err(crate::Error::State { .. }) => broker.advance(MOMENT)?,
                Err(error) => {
                    return Err(refused!("it must refuse such a state with an error, but {error}"));
                }
            }
        }
        swap(broker, Inherit::Live)
    })
}

fn malformed_messages(wiring: &Wiring, globals: &Globals) -> Result {
    let mut payloads: Vec<Vec<u8>> = vec![
        vec![],
        vec![0],
        vec![0xff; 11],
        vec![0xff; 1 << 20],
        // Lengths that run past the end.
        b"\x0a\x05ab".to_vec(),
        b"\x0a\xff\xff\xff\xff\x07".to_vec(),
        // Groups that never close.
        vec![0x0b; 10_000],
    ];
    // Each of the first fields with each wire type, cut short so that none can be a command.
    payloads.extend((8..0x48).map(|key| vec![key, 0x80]));
    with_broker(wiring, globals, |broker| feed(broker, &payloads))
}

/// On a busy machine any callback can be held up, so only one that is slow every time counts.
fn slow_callbacks(wiring: &Wiring, globals: &Globals) -> Result {
    let mut least = Duration::MAX;
    for _ in 0..4 {
        with_broker(wiring, globals, |broker| {
            feed(broker, &[Vec::new()])?;
            broker.advance(WHILE)?;
            swap(broker, Inherit::Live)?;
            least = least.min(Duration::from_nanos(broker.status().plugins[0].longest_ns));
            Ok(())
        })?;
        if least < SLOW {
            return Ok(());
        }
    }
    Err(refused!(
        "a callback held the loop for {least:.0?}, and the limit is {SLOW:?}; do such work in a thread"
    ))
}

/// What a library starts once is no leak, so the count begins after some life cycles.
fn leaks(wiring: &Wiring, globals: &Globals) -> Result {
    const CYCLES: usize = 8;
    let cycle = |_| {
        with_broker(wiring, globals, |broker| {
            feed(broker, &[Vec::new()])?;
            swap(broker, Inherit::Live)
        })
    };
    let count = || {
        ["fd", "task"]
            .map(|what| std::fs::read_dir(format!("/proc/self/{what}")).map_or(0, Iterator::count))
    };
    (0..3).try_for_each(cycle)?;
    let before = count();
    (0..CYCLES).try_for_each(cycle)?;
    let deadline = Instant::now() + Duration::from_secs(3);
    loop {
        let after = count();
        let [descriptors, threads] = [0, 1].map(|kind| after[kind].saturating_sub(before[kind]));
        if descriptors.max(threads) < CYCLES / 2 {
            return Ok(());
        } else if Instant::now() > deadline {
            return Err(refused!(
                "{CYCLES} life cycles left {descriptors} descriptors open and {threads} threads running"
            ));
        }
        std::thread::sleep(MOMENT);
    }
}
