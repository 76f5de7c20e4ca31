//! One `publish` key.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, PoisonError};

use robot_broker_plugin::Result;
use zenoh::bytes::ZBytes;
use zenoh::liveliness::LivelinessToken;
use zenoh::qos::CongestionControl;
use zenoh::sample::Locality;
use zenoh::{Session, Wait, pubsub};

use crate::plan::Channel;
use crate::stamp::{self, Stamp};

pub(crate) struct Publisher {
    samples: pubsub::Publisher<'static>,
    beats: pubsub::Publisher<'static>,
    /// For a retained key: its last message, and the token that tells subscribers to ask for it.
    retained: Option<(Arc<Mutex<Option<ZBytes>>>, LivelinessToken)>,
    sender: u64,
    count: u64,
}

impl Publisher {
    /// `kept` is the retained message from before a swap.
    pub fn declare(session: &Session, own: &Channel, kept: Option<Vec<u8>>) -> Result<Self> {
        let declare = |key: String| {
            // A slow subscriber loses samples, which it counts, and holds no one else up. Express
            // samples would take a whole batch each, so that a short burst could be lost too.
            let builder =
                session.declare_publisher(key).congestion_control(CongestionControl::Drop);
            builder
                .encoding(own.label.encoding.clone())
                .allowed_destination(Locality::Remote)
                .wait()
        };
        let sender = RandomState::new().hash_one(());
        let mut retained = None;
        if own.retained {
            let last = Arc::new(Mutex::new(kept.map(ZBytes::from)));
            let (shared, key, encoding) =
                (last.clone(), own.key.clone(), own.label.encoding.clone());
            let answer = move |query: zenoh::query::Query| {
                let last = shared.lock().unwrap_or_else(PoisonError::into_inner).clone();
                // If the asker has gone, there is no one to tell.
                let _ = last.map(|last| query.reply(&key, last).encoding(encoding.clone()).wait());
            };
            session
                .declare_queryable(&own.key)
                .allowed_origin(Locality::Remote)
                .callback(answer)
                .background()
                .wait()?;
            retained =
                Some((last, session.liveliness().declare_token(own.token_key(sender)).wait()?));
        }
        let (samples, beats) = (declare(own.key.to_string())?, declare(own.beat_key())?);
        Ok(Self { samples, beats, retained, sender, count: 0 })
    }

    pub fn put(&mut self, payload: Vec<u8>) -> Result {
        let payload = ZBytes::from(payload);
        if let Some((last, _)) = &self.retained {
            *last.lock().unwrap_or_else(PoisonError::into_inner) = Some(payload.clone());
        }
        self.count += 1;
        self.samples.put(payload).attachment(self.stamp()).wait()
    }

    /// Reaches the network only if a subscriber has `max_age_ms`.
    pub fn beat(&self) -> Result {
        self.beats.put(ZBytes::new()).attachment(self.stamp()).wait()
    }

    fn stamp(&self) -> Vec<u8> {
        Stamp { sender: self.sender, count: self.count, micros: stamp::now().as_micros() as u64 }
            .emit()
    }
}
