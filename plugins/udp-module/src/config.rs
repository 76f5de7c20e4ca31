use robot_broker_plugin::Setup;
use robot_broker_plugin::net::Address;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::likeness::STOCK_BUFFER_SIZE;
use crate::wire;

/// The settings of `udp_module`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// Where the module's packets arrive: its Tx port.
    pub listen: Address,
    /// Where packets for the module go: its Rx port. Without it, the instance only receives.
    #[serde(default)]
    pub peer: Option<Address>,
    /// The size of the data buffer that the module was compiled with.
    #[serde(default = "stock_buffer_size")]
    pub buffer_size: usize,
    /// What to do with a packet whose checksum is wrong.
    #[serde(default)]
    pub checksum: Checksum,
    /// The least time between two packets to the module.
    #[serde(default)]
    pub min_gap_ms: u32,
    /// Three ASCII characters to send in place of each message's own header.
    #[serde(default)]
    pub header: Option<String>,
    /// Vouches that the struct is the template's, so that packets with no data bring no warning.
    #[serde(default)]
    pub stock_layout: bool,
}

/// What to do with a packet whose checksum is wrong. Either way it is counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Checksum {
    /// Publish it with `checksum_ok` false. The stock programs never compute a checksum.
    #[default]
    Report,
    /// Drop it.
    Enforce,
}

fn stock_buffer_size() -> usize {
    STOCK_BUFFER_SIZE
}

impl Config {
    pub(crate) fn check(&self, setup: &mut Setup) {
        if !(1..=wire::MAX_BUFFER_SIZE).contains(&self.buffer_size) {
            let message = format!("`buffer_size` must be from 1 to {}", wire::MAX_BUFFER_SIZE);
            setup.error("buffer_size", message, "use the size that the module was compiled with");
        }
        if self.header.as_ref().is_some_and(|header| wire::header(header.as_bytes()).is_none()) {
            setup.error(
                "header",
                "a header is three ASCII characters",
                "a stock module takes \"REQ\"",
            );
        }
        let literal = self.peer.as_ref().and_then(Address::literal);
        if self.peer.as_ref().is_some_and(|peer| peer.port() == 0)
            || literal.is_some_and(|peer| peer.ip().to_canonical().is_unspecified())
        {
            let help = "give the module's own address and its Rx port";
            setup.error("peer", "nothing can be sent to port 0 or to a wildcard address", help);
        }
    }

    /// The three arguments that the module is started with, for `broker ports`.
    pub(crate) fn module_arguments(&self) -> String {
        let wildcard = self.listen.literal().is_some_and(|listen| listen.ip().is_unspecified());
        let local = self
            .peer
            .as_ref()
            .filter(|peer| peer.literal().is_some_and(|peer| peer.ip().is_loopback()));
        let host = match (wildcard, local) {
            (false, _) => self.listen.host(),
            (true, Some(peer)) => peer.host(),
            (true, None) => "THIS_MACHINE",
        };
        let rx =
            self.peer.as_ref().map_or("ANY_FREE_PORT".to_owned(), |peer| peer.port().to_string());
        format!("{} {} {rx}", host.trim_matches(['[', ']']), self.listen.port())
    }
}
