//! Feeds frames to `can_distributor` through the plugin ABI, as a `Routed` bus does, and counts the
//! packages that come out. Allocations do not depend on the clock, so any fails the run.

mod dbc;

use std::alloc::System;
use std::time::Instant;

use rig::{Series, Target, report};
use robot_broker_can::{Crc, Format, Id, view};
use robot_broker_host::{
    Clock, Code, Command, Delivery, Env, Inheritance, Outside, Owner, PluginHost, Reactor, Recipe,
    Report, Source, Time,
};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// What a full bus of 1 Mbit/s carries in a second.
const FULL_BUS: f64 = 8000.0;
const DEVICES: [u32; 2] = [0x11, 0x21];
const PACKAGES: u16 = 10_000;
const ROUNDS: usize = 15;

/// Takes the router's place, and counts what each port publishes.
struct Sink {
    published: Vec<usize>,
}

impl Outside for Sink {
    fn publish(&mut self, port: u32, _: Time, _: u64, payload: &[u8]) -> bool {
        self.published[port as usize] += 1;
        std::hint::black_box(payload);
        true
    }
    fn publish_promised(&mut self, _: u32, _: Time, _: u64, _: &[u8]) {}
    fn room(&mut self, _: u32, _: usize) -> u32 {
        u32::MAX
    }
    fn pause(&mut self, _: u32, _: bool) {}
    fn count(&mut self, _: u32, _: u64) {}
    fn checkpoint(&mut self, _: u32, _: &[u8]) {}
    fn source(&self, _: u32) -> Option<&Source> {
        None
    }
    fn report(&mut self, _: Report) {}
}

/// Encoded frames of both devices, interleaved.
fn traffic(crc: Crc, content: &[u8]) -> Vec<Vec<u8>> {
    let [base, gripper] = DEVICES.map(|id| {
        let mut frames = Vec::new();
        for number in 0..PACKAGES {
            Format { crc, ..Format::default() }.emit(
                Id::new(id, false).unwrap(),
                number,
                2,
                content,
                |frame| {
                    frames.push(Vec::new());
                    view::encode_frame(&frame, frames.last_mut().unwrap());
                },
            );
        }
        frames
    });
    base.into_iter().zip(gripper).flat_map(<[_; 2]>::from).collect()
}

/// Starts a plugin, and has `feed` deliver to `input`. Returns what each port has published.
fn run<P: robot_broker_plugin::Plugin>(
    config: &str,
    input: &str,
    feed: impl FnOnce(&mut PluginHost, &mut Env, u32),
) -> Vec<usize> {
    // SAFETY: the SDK's tables keep the ABI's contracts.
    let code = unsafe { Code::new(robot_broker_plugin::table::<P>()) };
    let recipe = Recipe {
        instance: "can",
        config,
        folder: ".".as_ref(),
        find_type: &mut |_| None,
        serial: 1,
    };
    let mut cell = code.create(recipe).unwrap();
    let port = cell.description().port(input).unwrap().0;
    let mut sink = Sink { published: vec![0; cell.description().ports.len()] };
    let mut reactor = Reactor::new(Clock::new_virtual()).unwrap();
    let now = reactor.clock().now();
    let env = &mut Env { reactor: &mut reactor, owner: Owner(0), outside: &mut sink, now };
    cell.command(env, Command::Start(Inheritance::default()));
    cell.command(env, Command::Activate);
    feed(&mut cell, env, port);
    sink.published
}

fn measure(what: &str, crc: Crc, content: &[u8]) {
    let config = format!(
        r#"(bus: Routed, crc: {crc:?}, devices: {{"a": (tx_id: 0x10, rx_id: 0x11), "b": (tx_id: 0x20, rx_id: 0x21)}})"#
    );
    let frames = traffic(crc, content);
    let published =
        run::<plugin_can_distributor::CanDistributor>(&config, "bus_rx", |cell, env, port| {
            time_rounds(what, &frames, cell, env, port);
        });
    // The devices' outputs are the plugin's first ports.
    assert_eq!(published[..DEVICES.len()], [(ROUNDS + 1) * usize::from(PACKAGES); 2]);
}

fn time_rounds(what: &str, frames: &[Vec<u8>], cell: &mut PluginHost, env: &mut Env, port: u32) {
    let now = env.now;
    let mut round = || {
        let began = Instant::now();
        for payload in frames {
            assert!(cell.deliver(
                env,
                &Delivery { port, source: 0, time: now, sequence: 1, call: 0, payload }
            ));
        }
        frames.len() as f64 / began.elapsed().as_secs_f64() / FULL_BUS
    };
    round();
    let before = ALLOCATOR.stats();
    let rates = [(); ROUNDS].map(|()| round());
    let used = ALLOCATOR.stats() - before;
    assert!(before.allocations > 0, "allocations are not being counted");

    report(
        &format!("full buses that it keeps up with: {what}"),
        &Series(rates.into()),
        Target::AtLeast(100.0),
    );
    let allocations = Series(vec![(used.allocations + used.reallocations) as f64]);
    assert!(report("    allocations", &allocations, Target::AtMost(0.0)));
}

fn main() {
    rig::pin(0);
    let state: Vec<u8> = (1..=43).collect();
    for crc in Crc::ALL {
        measure(&format!("43 bytes, {crc:?}"), crc, &state);
    }
    measure(
        "a false header in every frame",
        Crc::Ethernet,
        &[0, 1, 0x99, 0xfb, 0, 0, 0, 0].repeat(32),
    );
    dbc::measure();
}
