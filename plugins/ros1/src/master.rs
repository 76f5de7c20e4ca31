//! Keeping the master's list in step with the table, one call at a time. No I/O.
//!
//! A master that restarts forgets everything and tells no one, so it is asked every second whether
//! it still knows this node.

use std::collections::BTreeSet;
use std::time::Duration;

use robot_broker_plugin::Time;
use serde::{Deserialize, Serialize};

use crate::identity::Identity;
use crate::role::Typed;
use crate::wire::xmlrpc::Value;

const CHECK_PERIOD: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Kind {
    Publisher,
    Subscriber,
    Service,
}

pub(crate) type Entry = (Kind, Typed);

/// A call to the master.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Errand {
    Check,
    Register(Entry),
    Unregister(Entry),
}

impl Errand {
    /// The method and its parameters.
    pub fn call(&self, identity: &Identity) -> (String, Vec<Value>) {
        let (node, api, services) =
            (&identity.node, &identity.uri("http"), &identity.uri("rosrpc"));
        let (verb, kind, parameters) = match self {
            Self::Check => return ("lookupNode".into(), vec![node.as_str().into(); 2]),
            Self::Register((kind @ Kind::Service, own)) => {
                ("register", kind, vec![node, &own.name, services, api])
            }
            Self::Register((kind, own)) => {
                ("register", kind, vec![node, &own.name, &own.ros_type, api])
            }
            Self::Unregister((kind @ Kind::Service, own)) => {
                ("unregister", kind, vec![node, &own.name, services])
            }
            Self::Unregister((kind, own)) => ("unregister", kind, vec![node, &own.name, api]),
        };
        (
            format!("{verb}{kind:?}"),
            parameters.into_iter().map(|text| text.as_str().into()).collect(),
        )
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Master {
    /// Why the latest call failed.
    pub trouble: Option<String>,
    registered: BTreeSet<Entry>,
    busy: bool,
    #[serde(skip)]
    pub wanted: BTreeSet<Entry>,
    #[serde(skip)]
    next_check: Time,
}

impl Master {
    /// The call to make now.
    pub fn poll(&mut self, now: Time) -> Option<Errand> {
        if self.busy {
            return None;
        }
        let errand = if now >= self.next_check {
            self.next_check = now + CHECK_PERIOD;
            Errand::Check
        } else if self.trouble.is_some() || self.registered == self.wanted {
            return None;
        } else if let Some(old) = self.registered.difference(&self.wanted).next() {
            Errand::Unregister(old.clone())
        } else {
            Errand::Register(self.wanted.difference(&self.registered).next()?.clone())
        };
        self.busy = true;
        Some(errand)
    }

    pub fn on_answer(
        &mut self,
        errand: Errand,
        answer: &Result<Value, String>,
        identity: &Identity,
    ) {
        (self.busy, self.trouble) = (false, None);
        match (errand, answer) {
            (Errand::Check, Ok(uri)) if uri.text() == identity.uri("http") => {}
            (Errand::Check, _) => self.registered.clear(),
            (Errand::Register(entry), Ok(_)) => _ = self.registered.insert(entry),
            (Errand::Register((_, own)), Err(why)) => {
                self.trouble = Some(format!("it refused {}: {why}", own.name))
            }
            (Errand::Unregister(entry), _) => _ = self.registered.remove(&entry),
        }
    }

    pub fn on_failure(&mut self, why: String) {
        (self.busy, self.trouble) = (false, Some(why));
        // It may come back as a new master that knows only what is registered from then on.
        self.registered.retain(|entry| !self.wanted.contains(entry));
    }

    /// Whether nothing is left that could be done now.
    pub fn is_settled(&self) -> bool {
        self.trouble.is_some() || (!self.busy && self.registered == self.wanted)
    }
}
