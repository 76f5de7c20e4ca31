//! What an instance knows of the stop, and has yet to be told. Its [`PluginHost`] owns this.
//!
//! [`PluginHost`]: super::PluginHost

use robot_broker_abi as abi;

use crate::{Description, Source, StopMessage};

/// The `source` of every message at the stop is this, less the index of its input. The router
/// counts its own sources up from 1.
const FIRST_SOURCE: u32 = abi::NONE - 1;

#[derive(Default)]
pub(super) struct StopNews {
    pub latched: bool,
    /// What the plugin was last told.
    pub told: bool,
    /// Set by a latch, even if a release follows before the instance runs again.
    pub owed: Option<Vec<StopMessage>>,
    /// Whether those are of a latch, of which the plugin is told first.
    pub owed_latch: bool,
    /// The source of the message that is being delivered, if that is one of those.
    pub source: Option<Source>,
}

impl StopNews {
    /// Where the message that is being delivered comes from.
    pub fn source_or<'a>(&'a self, routed: Option<&'a Source>) -> Option<&'a Source> {
        self.source.as_ref().or(routed)
    }

    /// Makes `broker.stop` the source of the next message, and returns its number.
    pub fn send_to(&mut self, port: u32, description: &Description) -> u32 {
        let message_type = description.ports[port as usize].message_type.clone();
        self.source =
            message_type.map(|message_type| Source { port: "broker.stop".into(), message_type });
        FIRST_SOURCE - port
    }
}
