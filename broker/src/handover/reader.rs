//! The hand-over as the next program finds it. It owns what the last one has left until the broker
//! runs. The `broker` program reads it, and gives it to `runtime::resume`.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::RawFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use robot_broker_host::Time;

use super::format::{Fd, Live, Origin, Record, StoredInstance, StoredState};
use super::{Blueprint, Leftovers, Records};
use crate::guard::{self, Plan, Report};

/// How far the loop may have been behind its sockets, beyond what the guard has noticed.
const UNNOTICED: Duration = Duration::from_secs(1);

pub(crate) struct HandOver {
    pub origin: Origin,
    pub blueprint: Blueprint,
    /// Those that this program has written.
    pub specs: Fd,
    pub instances: HashMap<String, StoredInstance>,
    /// `None` after a crash.
    pub live: Option<Live>,
    /// How the last program has ended, unless it did so for an upgrade.
    pub report: Option<Report>,
    pub leftovers: Leftovers,
}

/// What a journal's records add up to.
#[derive(Default)]
struct Sum {
    origin: Origin,
    wiring: Option<(Fd, Fd)>,
    instances: HashMap<String, StoredInstance>,
    live: Option<Live>,
}

impl HandOver {
    /// Reads the files with these numbers. During an upgrade, it arms the guard to go back.
    ///
    /// A live hand-over is tried by the new program, and then by the old. After that, only its
    /// states are used, as after any crash.
    pub fn read(mut leftovers: Leftovers, journal: RawFd, reports: RawFd) -> io::Result<Self> {
        let Sum { origin, wiring, instances, live } =
            sum(Records::read(&leftovers.take_number(journal)?.into())?);
        leftovers.spare(&origin.descriptors);
        let (blueprint, mut specs) = wiring.ok_or_else(|| io::Error::other("it has no wiring"))?;
        let file = File::from(leftovers.take_number(reports)?);
        let mut text = vec![0; file.metadata()?.len() as usize];
        file.read_exact_at(&mut text, 0)?;
        let mut reported = Report::parse(&String::from_utf8_lossy(&text));
        let live = live.filter(|_| reported.len() < 2);
        if let Some(live) = &live {
            [live.old_program, specs]
                .into_iter()
                .try_for_each(|needed| leftovers.take(needed).map(drop))?;
            guard::arm(Some(Box::leak(Box::new(Plan::new(
                &live.old_program.path(),
                &journal,
                &reports,
            )))));
            specs = if reported.is_empty() { live.new_specs } else { specs };
        }
        let blueprint = Records::read_one(&leftovers.take(blueprint)?.into())?;
        Ok(Self { origin, blueprint, specs, instances, live, report: reported.pop(), leftovers })
    }

    /// Since when what the instances' descriptors hold may have waited there.
    pub fn unread_since(&self) -> Time {
        let crashed = |report: &Report| {
            Time(report.time.0.saturating_sub((report.stuck + UNNOTICED).as_nanos() as u64))
        };
        self.live
            .as_ref()
            .map(|live| live.held)
            .or(self.report.as_ref().map(crashed))
            .unwrap_or_default()
    }

    /// The same for the control socket, whose threads do not wait for the loop.
    pub fn clients_unread_since(&self) -> Time {
        self.live
            .as_ref()
            .map(|live| live.clients_held)
            .or(self.report.as_ref().map(|report| report.time))
            .unwrap_or_default()
    }

    /// The blueprint in the journal of another process, which goes on running.
    pub fn read_blueprint(leftovers: &Leftovers, journal: RawFd) -> io::Result<Blueprint> {
        let wiring = sum(Records::read(&leftovers.take_number(journal)?.into())?).wiring;
        let (blueprint, _) = wiring.ok_or_else(|| io::Error::other("it has no wiring"))?;
        Records::read_one(&leftovers.take(blueprint)?.into())
    }
}

fn sum(records: Vec<Record>) -> Sum {
    let mut sum = Sum::default();
    for record in records {
        match record {
            Record::Origin(origin) => sum.origin = origin,
            Record::Wiring { blueprint, specs } => sum.wiring = Some((blueprint, specs)),
            Record::Instance(name, instance) => drop(sum.instances.insert(name, *instance)),
            Record::Checkpoint(name, version, bytes) => {
                sum.instances.entry(name).or_default().state =
                    Some(StoredState::Bytes(version, bytes));
            }
            Record::Kept(instance, name, fd) => {
                let kept = &mut sum.instances.entry(instance).or_default().kept;
                kept.retain(|(other, _)| *other != name);
                kept.extend(fd.map(|fd| (name, fd)));
            }
            Record::Live(live) => sum.live = Some(*live),
        }
    }
    sum
}

#[cfg(test)]
mod tests {
    use super::super::file::parse;
    use super::super::format::{Activity, Sender, StoredBuild};
    use super::*;

    /// Both files were taken from a real upgrade, and are never written again.
    #[test]
    fn version_1_is_read_whole() {
        let Sum { origin, wiring, instances, live } =
            sum(parse(include_bytes!("../../tests/hand-over-1/journal")).unwrap());
        assert!(wiring.is_some() && origin.recoveries == 1 && !origin.cores.is_empty());
        let (it, live) = (&instances["it"], live.unwrap());
        assert!(it.history.swaps == 1 && it.fallback.is_some() && it.state.is_some());
        assert_eq!(live.stop.stopped.unwrap().reason, "a sample");
        assert!(live.instances["it"].saved && live.instances["it"].timers.len() == 2);
        assert!(live.outputs.iter().any(|output| output.retained.is_some()));
        let waiting = live.routes.iter().filter(|route| route.messages.len() == 1);
        let by_commands: Vec<bool> =
            waiting.map(|route| matches!(route.from, Sender::Commands(_))).collect();
        assert_eq!(by_commands, [false, true]);
        let clients: Vec<&Activity> = live.clients.iter().map(|(_, activity)| activity).collect();
        assert!(clients.iter().any(|activity| matches!(activity, Activity::Subscribed(_))));
        assert!(clients.iter().any(|activity| matches!(activity, Activity::Calling(_))));

        let blueprint: Blueprint =
            parse(include_bytes!("../../tests/hand-over-1/blueprint")).unwrap().remove(0);
        assert!(matches!(blueprint.instances[0].build, StoredBuild::Library(..)));
        assert!(
            blueprint.instances.iter().any(|placed| matches!(placed.build, StoredBuild::Linked(_)))
        );
    }
}
