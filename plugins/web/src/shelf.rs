//! The latest message of each port: gathered on the loop, and shelved for the pages' threads.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use robot_broker_plugin::messages::broker::Status;
use robot_broker_plugin::{Context, Message, Time};
use serde::Deserialize;

use crate::board::Row;

/// A larger message is shown by its size alone.
pub(crate) const MAX_SHOWN_BYTES: usize = 128 << 10;
const MAX_PORTS: usize = 4096;

#[derive(Debug, Deserialize)]
pub(crate) struct Origin {
    pub port: String,
    pub type_name: String,
    /// Ports whose descriptors are equal share one.
    pub descriptor: Arc<[u8]>,
}

#[derive(Clone, Debug, Deserialize)]
pub(crate) struct Latest {
    pub origin: Arc<Origin>,
    pub time: Time,
    pub sequence: u64,
    pub size: usize,
    pub payload: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Contents {
    pub ports: BTreeMap<String, Arc<Latest>>,
    /// With when it came.
    pub status: Option<(Arc<Status>, Instant)>,
    pub board: Option<Arc<Vec<Row>>>,
}

/// Threads hold it only to copy pointers, and the loop never waits for it.
#[derive(Default)]
pub(crate) struct Shelf(Mutex<Contents>);

impl Shelf {
    pub fn lock(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, Contents>> {
        self.0.try_lock().ok()
    }
}

/// The loop's side. Taking a message costs a look-up and a copy.
#[derive(Default)]
pub(crate) struct Gatherer {
    /// Each with whether it is newer than what is on the shelf.
    slots: Vec<(Latest, bool)>,
    by_source: HashMap<u32, usize>,
}

impl Gatherer {
    pub fn restored(saved: Vec<Latest>) -> Self {
        Self { slots: saved.into_iter().map(|latest| (latest, true)).collect(), ..Self::default() }
    }

    pub fn all(&self) -> impl Iterator<Item = &Latest> {
        self.slots.iter().map(|(latest, _)| latest)
    }

    pub fn take(&mut self, cx: &mut Context, message: &Message) {
        let known = self.by_source.get(&message.source_id()).copied();
        let Some(index) = known.or_else(|| self.meet(cx, message)) else { return };
        let ((latest, fresh), payload) = (&mut self.slots[index], message.payload());
        (latest.time, latest.sequence) = (message.time(), message.sequence());
        (latest.size, *fresh) = (payload.len(), true);
        latest.payload.clear();
        latest.payload.extend_from_slice(if latest.size <= MAX_SHOWN_BYTES {
            payload
        } else {
            &[]
        });
    }

    pub fn shelve(&mut self, contents: &mut Contents) {
        for (latest, fresh) in self.slots.iter_mut().filter(|(_, fresh)| *fresh) {
            contents.ports.insert(latest.origin.port.clone(), Arc::new(latest.clone()));
            *fresh = false;
        }
    }

    #[cold]
    fn meet(&mut self, cx: &mut Context, message: &Message) -> Option<usize> {
        let source = cx.source()?;
        let known = self.slots.iter().position(|(latest, _)| latest.origin.port == source.port);
        let index = known.or(Some(self.slots.len()).filter(|next| *next < MAX_PORTS))?;
        let (type_name, bytes) =
            (source.message_type.name.into_owned(), &*source.message_type.descriptor);
        let shared = self.all().map(|latest| &latest.origin.descriptor).find(|d| ***d == *bytes);
        let descriptor = shared.cloned().unwrap_or_else(|| bytes.into());
        let origin = Arc::new(Origin { port: source.port, type_name, descriptor });
        let latest =
            Latest { origin, time: message.time(), sequence: 0, size: 0, payload: Vec::new() };
        match known {
            Some(index) => self.slots[index].0 = latest,
            None => self.slots.push((latest, false)),
        }
        self.by_source.retain(|_, slot| *slot != index);
        self.by_source.insert(message.source_id(), index);
        Some(index)
    }
}
