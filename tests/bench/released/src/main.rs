//! The UDP hop of this checkout, side by side with a release build of the released commit. A second
//! broker of the released build shows how far two that are the same differ.

use rig::{Broker, Middle, Spread, Target, report, udp_table};

const ROUNDS: usize = 45;
const HOPS: usize = 2000;
const NAMES: [&str; 3] = ["released", "released again", "today's"];

fn main() {
    rig::begin();
    let programs = [rig::released("broker"), rig::released("broker"), rig::product("broker")];
    rig::pin(0);
    for run in ["Loop", "Thread", "Process"] {
        let mut spreads = <[Spread; 3]>::default();
        for round in 0..ROUNDS {
            // Each round has new processes, since their place in memory sways a hop by some per
            // cent, and another of them goes first.
            for index in (0..3).map(|place| (place + round) % 3) {
                let broker = Middle::broker(|peer| {
                    Broker::start_program(&programs[index], &udp_table(peer, run, "", ""), |_| {})
                });
                spreads[index].push(&broker.hops(HOPS));
            }
        }
        println!("both instances as {run}, every process on one core");
        NAMES.iter().zip(&spreads).for_each(|(name, spread)| spread.report(&format!("  {name}")));
        let [released, again, today] = &spreads;
        let same = again.medians.over(&released.medians);
        report("  released again over released, median", &same, Target::None);
        let ratio = today.medians.over(&released.medians);
        report("  today's over released, median", &ratio, Target::AtMost(1.0));
        let ratio = today.tails.over(&released.tails);
        report("  today's over released, 99th percentile", &ratio, Target::None);
    }
}
