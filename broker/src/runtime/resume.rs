//! Makes a running broker of a hand-over. The `broker` program calls it in place of a start.
//!
//! The wiring is first put in place with every instance down, so that no plugin runs until all that
//! the last program knew is back. After an upgrade, one change then starts them all or none. After
//! a crash each is restarted by itself, so that none waits for a slow or a broken one.

use std::collections::{BTreeMap, HashMap};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use robot_broker_host::{Snapshot, Time};

use super::{Broker, queues};
use crate::change::{Cause, Parts, prepare};
use crate::error::{During, refused};
use crate::guard::Report;
use crate::handover::format::{Activity, Errand, Live, LiveInstance, Origin, StoredInstance};
use crate::handover::{Blame, HandOver, Journal, Leftovers};
use crate::instances::{Fallback, Remains};
use crate::observation::Subscription;
use crate::stop::Stopped;
use crate::supervision::Supervisor;
use crate::{Clock, Error, Loader, OWN_INSTANCE, Outcome, Result, Text};

/// This many crashes with no culprit, within this time, end the broker.
const MAX_UNEXPLAINED: usize = 3;
const UNEXPLAINED_WINDOW: Duration = Duration::from_secs(60);
/// How long a broker that must end waits for its instances, so that they can say their last words.
const LAST_START_PATIENCE: Duration = Duration::from_secs(2);

/// What the control socket goes on with.
#[derive(Default)]
pub(crate) struct Clients {
    /// Nothing that is still to be read has come before this time.
    pub unread_since: Time,
    pub connected: Vec<(UnixStream, Activity, Option<Subscription>)>,
    /// What came of an upgrade, and what it has made room for.
    pub upgrade: Option<(Result<Outcome>, Option<Errand>)>,
}

impl Broker {
    /// Fails after a clean shutdown if the crash came during one, or was one too many.
    pub(crate) fn resume(
        mut hand_over: HandOver,
        loader: Loader,
        latch_file: PathBuf,
    ) -> Result<(Self, Clients)> {
        let crash = hand_over.report.clone().filter(|_| hand_over.live.is_none());
        let crash = crash.map(|report| (Blame::of(&report, &hand_over), report));
        let unread_since = hand_over.unread_since();
        let HandOver { origin, blueprint, specs, instances, live, report, leftovers } =
            &mut hand_over;
        let dumper = report.as_ref().and_then(|report| report.dumper);
        Leftovers::end_children(&[&origin.children[..], dumper.as_slice()].concat());
        dumper.into_iter().for_each(crate::system::reap_later);

        let supervisor = Supervisor::from(
            instances.iter().map(|(name, stored)| (name.clone(), stored.history.clone())),
        );
        let stalled = instances.values().map(|stored| stored.stalled).max().unwrap_or_default();
        // On the histories' own time, when the callback began that never returned.
        let began = |report: &Report| {
            Time(report.time.0.saturating_sub((report.stuck + stalled).as_nanos() as u64))
        };
        if let Some((blame, report)) = &crash {
            count_crash(origin, blame, report)?;
            let moved = blueprint.instances.iter().filter(|placed| {
                blame.culprits.contains(&placed.name)
                    && supervisor.probation(&placed.name).is_none_or(|until| until <= began(report))
            });
            blueprint.isolated.extend(moved.map(|placed| (placed.name.clone(), placed.run)));
        }
        origin.upgrades += u32::from(report.is_none());

        let specs = leftovers.take(*specs).during("read the hand-over")?.into();
        let wiring = blueprint.wiring(Some(&specs), leftovers, &loader)?;
        let stopped = live.as_ref().and_then(|live| live.stop.stopped.clone());
        let stopped = stopped
            .or(report.as_ref().filter(|report| report.latched).map(|_| latched_in_a_crash()));
        let journal =
            Journal::new(origin.clone(), &loader.program).during("prepare the hand-over")?;
        let mut broker =
            Self::empty(&wiring, loader, Clock::System, Some(latch_file), stopped, journal)
                .during("create the loop")?;
        broker.core.reactor.set_stalled(stalled);
        broker.taking_over = true;
        live.iter().for_each(|live| broker.stop.restore(&mut broker.core.router, &live.stop));
        broker.change_to(wiring, Cause::Resume)?;
        broker.supervisor = supervisor;
        broker.restore_instances(instances, leftovers, unread_since)?;

        let clients = match (live.take(), &crash) {
            (Some(live), _) => broker.take_over(live, report.take(), leftovers)?,
            (None, Some((blame, report))) => {
                leftovers.close_unnamed();
                broker.recover(blame, began(report), report.shutting_down);
                Clients::default()
            }
            (None, None) => {
                return Err(refused!("the hand-over says neither why nor how to go on"));
            }
        };
        broker.taking_over = false;
        hand_over.leftovers.close_all();
        match crash {
            Some((blame, report)) if report.shutting_down => {
                Err(broker
                    .end_after(refused!("the shutdown was disturbed by {}", Text(blame.summary))))
            }
            Some(_) if hand_over.origin.unexplained.len() >= MAX_UNEXPLAINED => {
                Err(broker.end_after(too_many_crashes(&hand_over.origin)))
            }
            _ => Ok((broker, clients)),
        }
    }

    fn restore_instances(
        &mut self,
        stored: &HashMap<String, StoredInstance>,
        leftovers: &Leftovers,
        unread_since: Time,
    ) -> Result {
        for (name, stored) in stored {
            let Some(instance) =
                self.instances.node(name).and_then(|node| self.instances.get_mut(node))
            else {
                continue;
            };
            let state =
                |state: &Option<_>| state.as_ref().map(|state| leftovers.state(state)).transpose();
            let checkpoint =
                state(&stored.state).during(format_args!("read the state of `{name}`"))?;
            let (kept, unread_since) =
                (leftovers.descriptors(&stored.kept, false), Some(unread_since));
            instance.remains = Remains { checkpoint, kept, unread_since };
            (instance.counters, instance.times) = (Arc::new(stored.counters.clone()), stored.times);
            instance.fallback = stored.fallback.as_ref().and_then(|(build, saved)| {
                Some(Fallback {
                    build: leftovers.build(build, &self.handle.factory().loader).ok()?,
                    state: state(saved).ok()?,
                })
            });
        }
        Ok(())
    }

    /// With a `failure`, this is the old program again, since the new one has failed.
    fn take_over(
        &mut self,
        live: Live,
        failure: Option<Report>,
        leftovers: &mut Leftovers,
    ) -> Result<Clients> {
        self.handle.factory().count_on_from(live.last_serial);
        self.senders.last_call = live.last_call;
        self.executions.abandon(live.abandoned);
        let connected = queues::restore(self, live.outputs, live.routes, |broker| {
            let connected = live.clients.into_iter().filter_map(|(socket, activity)| {
                let messages = match &activity {
                    Activity::Subscribed(listening) => {
                        Some(broker.subscribe(&listening.ports).ok()?)
                    }
                    Activity::Calling(calling) => Some(broker.subscribe(&[&calling.reply]).ok()?),
                    _ => None,
                };
                Some((leftovers.take(socket).ok()?.into(), activity, messages))
            });
            connected.collect()
        });
        leftovers.close_unnamed();
        let mut snapshots: BTreeMap<String, Snapshot> = (live.instances.into_iter())
            .map(|(name, LiveInstance { saved, timers, waiting, last_empty, last_call })| {
                let state = self.checkpoint(&name).filter(|_| saved).cloned();
                (name, Snapshot { state, timers, waiting, last_empty, last_call })
            })
            .collect();
        let outcome = loop {
            let change = prepare::take_over(
                self.handle.factory(),
                self.wiring().clone(),
                snapshots.clone(),
            )?;
            match self.make(change) {
                // No program can start it now, as when its device is gone. It is restarted by itself.
                Err(Error::Start { instance, .. } | Error::State { instance, .. })
                    if failure.is_some() =>
                {
                    snapshots.remove(&instance);
                }
                other => break other?,
            }
        };
        self.core.reactor.again(crate::core::RESTARTS, 0);
        self.restarts.resume(
            &self.instances,
            &self.executions,
            &self.supervisor,
            self.core.now,
            Cause::Fault,
        );
        let outcome = match failure {
            Some(report) => Err(refused!(
                "{} could not take over, and the old program runs on: {}",
                live.shown,
                Text(report)
            )),
            None => Ok(Outcome {
                changes: vec![format!(
                    "upgraded to {}, version {}",
                    live.shown,
                    env!("CARGO_PKG_VERSION")
                )],
                paused: self.core.read_clock() - live.held,
                waited: Duration::ZERO,
                ..outcome
            }),
        };
        Ok(Clients {
            unread_since: live.clients_held,
            connected,
            upgrade: Some((outcome, live.errand)),
        })
    }

    fn recover(&mut self, blame: &Blame, began: Time, shutting_down: bool) {
        let Self { core, instances, executions, supervisor, stop, taps, restarts, .. } = self;
        let parts = &mut Parts { core, instances, executions, supervisor, stop, taps };
        parts.stop.halt(parts.core, parts.instances);
        // Before the verdicts, so that a second crash still finds the build to go back to.
        parts.note_in_journal([]);
        for name in &blame.culprits {
            restarts.take_crash(parts, name, blame.reason.clone(), began, shutting_down);
        }
        restarts.resume(
            parts.instances,
            parts.executions,
            parts.supervisor,
            parts.core.now,
            Cause::Recovery,
        );
        parts.core.reactor.again(crate::core::RESTARTS, 0);
    }

    /// Lets the instances start, so that the shutdown's zero reaches the motors.
    fn end_after(mut self, error: Error) -> Error {
        crate::guard::note_shutdown();
        let deadline = self.core.now + LAST_START_PATIENCE;
        while self.idle_turn().is_ok() && self.is_busy() && self.core.now < deadline {}
        self.shut_down().err().unwrap_or(error)
    }
}

/// Logs a crash, and fails if even the shutdown after too many of them has crashed.
fn count_crash(origin: &mut Origin, blame: &Blame, report: &Report) -> Result {
    tracing::error!(
        "recovering from a crash of {}; the messages that were queued are lost",
        Text(&blame.summary)
    );
    origin.recoveries += 1;
    origin.last_recovery.clone_from(&blame.summary);
    origin.unexplained.retain(|time| report.time - *time < UNEXPLAINED_WINDOW);
    origin.unexplained.extend((!blame.explained || report.shutting_down).then_some(report.time));
    if origin.unexplained.len() > MAX_UNEXPLAINED { Err(too_many_crashes(origin)) } else { Ok(()) }
}

fn too_many_crashes(origin: &Origin) -> Error {
    refused!(
        "{MAX_UNEXPLAINED} crashes within {} s had no culprit, the last of {}; to find one, place plugins with `run: Process`",
        UNEXPLAINED_WINDOW.as_secs(),
        Text(&origin.last_recovery)
    )
}

fn latched_in_a_crash() -> Stopped {
    let unix_time_ns = Clock::System.unix_time().as_nanos() as u64;
    Stopped {
        reason: "it was latched as the broker crashed".to_owned(),
        by: OWN_INSTANCE.to_owned(),
        unix_time_ns,
    }
}
