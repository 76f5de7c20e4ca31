//! One `subscribe` key. Its callbacks run on zenoh's threads.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use robot_broker_plugin::Result;
use robot_broker_plugin::log::warn;
use zenoh::qos::CongestionControl;
use zenoh::query::{ConsolidationMode, QueryTarget};
use zenoh::sample::{Locality, Sample, SampleKind};
use zenoh::{Session, Wait};

use crate::plan::Plan;
use crate::stamp::{self, Senders, Stamp};
use crate::traffic::{Inbound, Remote};

pub(crate) struct Subscriber {
    plan: Arc<Plan>,
    topic: usize,
    remote: Remote,
    senders: Mutex<Senders>,

    /// How many live samples have come. A retained one that was asked for before is out of date.
    live: AtomicU64,
    /// How many publishers that retain the key have appeared since it was last asked for.
    offers: AtomicU64,
}

impl Subscriber {
    pub fn declare(
        session: &Session,
        plan: &Arc<Plan>,
        topic: usize,
        remote: &Remote,
    ) -> Result<Arc<Self>> {
        let own = &plan.subscriptions[topic];
        let this = Arc::new(Self {
            plan: plan.clone(),
            topic,
            remote: remote.clone(),
            senders: Mutex::default(),
            live: AtomicU64::new(0),
            offers: AtomicU64::new(0),
        });
        let on = |handle: fn(&Self, &Sample)| {
            let this = this.clone();
            move |sample: Sample| {
                if sample.kind() == SampleKind::Put {
                    handle(&this, &sample);
                }
            }
        };
        if own.max_age.is_some() {
            let beat = on(|this, beat| _ = this.timing(beat, false));
            session.declare_subscriber(own.beat_key()).callback(beat).background().wait()?;
        }
        session
            .declare_subscriber(&own.key)
            .allowed_origin(Locality::Remote)
            .callback(on(Self::on_sample))
            .background()
            .wait()?;
        if own.retained {
            let offer = on(|this, _| _ = this.offers.fetch_add(1, Ordering::Relaxed));
            session
                .liveliness()
                .declare_subscriber(own.token_key("*"))
                .history(true)
                .callback(offer)
                .background()
                .wait()?;
        }
        Ok(this)
    }

    /// Asks for the retained message, if a publisher of it has appeared.
    pub fn fetch(self: &Arc<Self>, session: &Session) -> Result {
        if self.offers.swap(0, Ordering::Relaxed) == 0 {
            return Ok(());
        }
        let (this, live, key) = (
            self.clone(),
            self.live.load(Ordering::Relaxed),
            &self.plan.subscriptions[self.topic].key,
        );
        // With wildcards, the live sample may have been another key's.
        let several = key.contains('*');
        let get = session.get(key).target(QueryTarget::All).consolidation(ConsolidationMode::None);
        get.congestion_control(CongestionControl::Drop)
            .callback(move |reply| match reply.result() {
                Ok(sample) if several || this.live.load(Ordering::Relaxed) == live => {
                    this.deliver(sample)
                }
                _ => {}
            })
            .wait()
    }

    fn on_sample(&self, sample: &Sample) {
        self.live.fetch_add(1, Ordering::Relaxed);
        let (own, late) = (&self.plan.subscriptions[self.topic], self.timing(sample, true));
        if own.max_age.is_some_and(|limit| late > limit) {
            self.remote.add(self.plan.stale, 1);
            return warn!("dropped a sample on {} that came {late:.0?} late", sample.key_expr());
        }
        self.deliver(sample);
    }

    /// How late it is. One from a program that is no broker cannot be judged, and counts as prompt.
    fn timing(&self, sample: &Sample, counts: bool) -> Duration {
        let Some(stamp) = sample.attachment().and_then(|bytes| Stamp::parse(&bytes.to_bytes()))
        else {
            return Duration::ZERO;
        };
        let mut senders = self.senders.lock().unwrap_or_else(PoisonError::into_inner);
        let late = senders.lateness(stamp, stamp::now());
        if counts && let missed @ 1.. = senders.missed(stamp) {
            self.remote.add(self.plan.lost, missed);
        }
        late
    }

    fn deliver(&self, sample: &Sample) {
        match self.plan.subscriptions[self.topic].label.accept(sample.encoding(), sample.payload())
        {
            Ok(payload) => {
                let sample = robot_broker_bridge::Sample { topic: self.topic, payload };
                self.remote.deliver(Inbound::Sample(sample));
            }
            Err(why) => {
                self.remote.add(self.plan.refused, 1);
                warn!("refused a sample on {}: {why}", sample.key_expr());
            }
        }
    }
}
