//! Keeps the hand-over ready for a crash. It owns the file, and arms the guard with it. The loop
//! appends each change, fault, checkpoint and kept descriptor as it happens, and writes the file
//! anew when it has doubled. A message costs it nothing.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use robot_broker_host::{Descriptor, State, log, memory_file};
use serde::Serialize;
use tracing::Level;

use super::blueprint::{store_build, store_descriptors};
use super::format::{BorrowedRecord, Fd, Origin, Record, StoredInstance, StoredState};
use super::{Records, StoredWiring};
use crate::guard::{self, Plan};
use crate::observation::View;
use crate::router::NodeId;

/// How much is appended at least before the file is written anew.
const SLACK: u64 = 256 << 10;

/// Empty for a broker that is used as a library.
#[derive(Default)]
pub(crate) struct Journal(Option<Box<Open>>);

struct Open {
    origin: Origin,
    records: Records,
    plan: &'static Plan,
    _reports: File,
    /// The wiring that the file names. `None` until the file is whole, or after a failed write.
    wiring: Option<Arc<StoredWiring>>,
    armed: bool,
    rewrite_at: u64,
}

impl Journal {
    /// After a crash, `program` is executed. The guard is armed by the first [`Journal::note`].
    pub fn new(origin: Origin, program: &Path) -> io::Result<Self> {
        let (records, reports) = (Records::new("hand-over")?, memory_file("reports")?);
        let plan = Box::leak(Box::new(Plan::new(program, &records.file, &reports)));
        let (wiring, armed, rewrite_at) = (None, false, u64::MAX);
        Ok(Self(Some(Box::new(Open {
            origin,
            records,
            plan,
            _reports: reports,
            wiring,
            armed,
            rewrite_at,
        }))))
    }

    pub fn origin(&self) -> Option<&Origin> {
        self.0.as_ref().map(|open| &open.origin)
    }

    pub fn file(&self) -> Option<&File> {
        self.0.as_ref().map(|open| &open.records.file)
    }

    /// From now on a crash ends the process.
    pub fn close(&mut self) {
        if let Some(open) = &mut self.0 {
            open.disarm();
        }
    }

    pub fn checkpoint(&mut self, instance: &str, version: u32, bytes: &[u8]) {
        self.append(|| {
            Ok(BorrowedRecord::Checkpoint(instance, version, serde_bytes::Bytes::new(bytes)))
        });
    }

    /// Notes the descriptor that an instance keeps under `name`, or that it has closed it.
    pub fn kept(&mut self, instance: &str, name: &str, kept: Option<&Descriptor>) {
        let fd = kept.and_then(|kept| kept.fd.as_ref());
        self.append(|| {
            Ok(Record::Kept(instance.to_owned(), name.to_owned(), fd.map(Fd::of).transpose()?))
        });
    }

    /// Notes the running wiring, and all about the instances at `nodes`.
    pub fn note(&mut self, view: View, stalled: Duration, nodes: impl Iterator<Item = NodeId>) {
        let Some((open, stored)) = self.0.as_mut().zip(view.instances.wiring().stored.as_ref())
        else {
            return;
        };
        let Some(named) = open.wiring.replace(stored.clone()) else {
            return self.rewrite(view, stalled);
        };
        nodes.for_each(|node| self.append(|| instance_record(view, stalled, node, None)));
        if !Arc::ptr_eq(&named, stored) {
            self.append(|| wiring_record(stored));
        }
    }

    /// Whether [`Journal::rewrite`] is due.
    #[inline]
    pub fn has_doubled(&self) -> bool {
        self.0.as_ref().is_some_and(|open| open.records.size() > open.rewrite_at)
    }

    pub fn rewrite(&mut self, view: View, stalled: Duration) {
        let whole = self.copy(view, stalled, &BTreeMap::new());
        let Some(open) = &mut self.0 else { return };
        match whole.and_then(|whole| open.records.replace_with(whole)) {
            Ok(()) => {
                open.wiring.clone_from(&view.instances.wiring().stored);
                (open.armed, open.rewrite_at) = (true, 2 * open.records.size() + SLACK);
                guard::arm(Some(open.plan));
            }
            Err(error) => open.fail(&error),
        }
    }

    /// A new file with all that the journal says, and with the states that instances have `saved`.
    pub fn copy(
        &self,
        view: View,
        stalled: Duration,
        saved: &BTreeMap<String, State>,
    ) -> io::Result<Records> {
        let wiring = view.instances.wiring();
        let (origin, stored) =
            self.origin().zip(wiring.stored.as_ref()).ok_or(io::ErrorKind::Unsupported)?;
        let mut records = Records::new("hand-over")?;
        records.append(&Record::Origin(origin.clone()))?;
        records.append(&wiring_record(stored)?)?;
        for name in wiring.instances.iter().map(|wired| wired.name()) {
            let node = view.instances.node(name).ok_or(io::ErrorKind::NotFound)?;
            records.append(&instance_record(view, stalled, node, saved.get(name))?)?;
        }
        Ok(records)
    }

    fn append<R: Serialize>(&mut self, record: impl FnOnce() -> io::Result<R>) {
        let Some(open) = self.0.as_mut().filter(|open| open.wiring.is_some()) else { return };
        if let Err(error) = record().and_then(|record| open.records.append(&record)) {
            open.fail(&error);
        }
    }
}

impl Open {
    fn disarm(&mut self) {
        (self.wiring, self.rewrite_at) = (None, u64::MAX);
        if std::mem::take(&mut self.armed) {
            guard::arm(None);
        }
    }

    /// An old checkpoint could move the robot, so no recovery is better than one from this file.
    #[cold]
    fn fail(&mut self, error: &io::Error) {
        self.disarm();
        let text = format_args!(
            "cannot write the hand-over: {error}; until the next change, a crash ends the broker"
        );
        log::limited(Level::ERROR, crate::OWN_INSTANCE, text);
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.disarm();
    }
}

fn wiring_record(stored: &StoredWiring) -> io::Result<Record> {
    Ok(Record::Wiring { blueprint: Fd::of(&stored.blueprint)?, specs: Fd::of(&stored.specs)? })
}

fn instance_record(
    view: View,
    stalled: Duration,
    node: NodeId,
    saved: Option<&State>,
) -> io::Result<Record> {
    let View { instances, executions, supervisor, .. } = view;
    let instance = instances.get(node).ok_or(io::ErrorKind::NotFound)?;
    let (record, mut counters) = (executions.record_at(node), BTreeMap::clone(&instance.counters));
    record.into_iter().for_each(|record| record.add_counts_to(&mut counters));
    let fallback = instance.fallback.as_ref().map(|old| {
        io::Result::Ok((store_build(&old.build)?, old.state.as_ref().map(store_state).transpose()?))
    });
    let stored = StoredInstance {
        history: supervisor.history(instance.name()).clone(),
        stalled,
        counters,
        times: instance.times.plus(record.map(|record| record.times).unwrap_or_default()),
        state: saved.or(instances.checkpoint(executions, node)).map(store_state).transpose()?,
        kept: store_descriptors(instances.kept(executions, node))?,
        fallback: fallback.transpose()?,
    };
    Ok(Record::Instance(instance.name().to_owned(), Box::new(stored)))
}

fn store_state(state: &State) -> io::Result<StoredState> {
    Ok(match state.file() {
        Some(file) => StoredState::File(state.version, Fd::of(file)?),
        None => StoredState::Bytes(state.version, state.bytes().to_vec().into()),
    })
}
