use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Result;

/// An instance's state, as [`Plugin::save`](crate::Plugin::save) returns it.
///
/// Values are stored as CBOR, by field name. A field added with `#[serde(default)]` therefore
/// needs no new version.
///
/// ```
/// use robot_broker_plugin::messages::std_msgs::{Empty, UInt64};
/// use robot_broker_plugin::{Context, Message, Output, Plugin, Result, Saved, Setup, State};
///
/// /// Counts its messages, through swaps and crashes.
/// struct Tally {
///     count: u64,
///     total: Output<UInt64>,
/// }
///
/// impl Plugin for Tally {
///     const NAME: &str = "tally";
///     type Config = ();
///
///     fn new(_: (), setup: &mut Setup) -> Result<Self> {
///         setup.input::<Empty>("tick");
///         Ok(Self { count: 0, total: setup.output("total") })
///     }
///
///     fn restore(&mut self, saved: &Saved) -> Result {
///         self.count = saved.read(1)?;
///         Ok(())
///     }
///
///     fn on_message(&mut self, cx: &mut Context, _: &Message) -> Result {
///         self.count += 1;
///         cx.checkpoint(1, &self.count); // for a crash
///         cx.publish(self.total, &UInt64 { data: self.count });
///         Ok(())
///     }
///
///     fn save(&self) -> Option<State> {
///         Some(State::new(1, &self.count)) // for a swap
///     }
/// }
///
/// # fn main() -> Result {
/// let mut host = robot_broker_testing::TestHost::start::<Tally>("()")?;
/// host.send("tick", &Empty {});
/// host.swap()?;
/// host.send("tick", &Empty {});
/// host.restart()?;
/// host.send("tick", &Empty {});
/// assert_eq!(host.take::<UInt64>("total").last(), Some(&UInt64 { data: 3 }));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    pub(crate) version: u32,
    pub(crate) bytes: Vec<u8>,
}

impl State {
    /// Encodes `value` as the plugin's format `version`.
    ///
    /// # Panics
    /// If `value`'s own `Serialize` fails.
    pub fn new(version: u32, value: &impl Serialize) -> Self {
        let mut bytes = Vec::new();
        encode(value, &mut bytes);
        Self { version, bytes }
    }

    /// State in an encoding of the plugin's own.
    pub fn from_bytes(version: u32, bytes: Vec<u8>) -> Self {
        Self { version, bytes }
    }
}

pub(crate) fn encode(value: &impl Serialize, bytes: &mut Vec<u8>) {
    if let Err(error) = ciborium::into_writer(value, bytes) {
        panic!("the state cannot be serialised: {error}");
    }
}

/// An earlier instance's state, as [`Plugin::restore`](crate::Plugin::restore) gets it.
///
/// ```
/// # use robot_broker_plugin::{Result, Saved};
/// # struct Odometer { metres: f64 }
/// # impl Odometer {
/// fn restore(&mut self, saved: &Saved) -> Result {
///     self.metres = match saved.version() {
///         1 => saved.read::<u64>(1)? as f64 / 1000.0, // version 1 counted millimetres
///         _ => saved.read(2)?,
///     };
///     Ok(())
/// }
/// # }
/// ```
#[derive(Debug)]
pub struct Saved<'a> {
    pub(crate) version: u32,
    pub(crate) bytes: &'a [u8],
    pub(crate) live: bool,
}

impl Saved<'_> {
    /// The format version that it was saved with.
    pub fn version(&self) -> u32 {
        self.version
    }

    /// True if it was saved just now, for a swap or a reload; the config may have changed. False
    /// for a checkpoint, which may be old: take no pending command or half-read frame from it.
    pub fn is_live(&self) -> bool {
        self.live
    }

    /// Decodes it, provided that it has the format `version`.
    pub fn read<T: DeserializeOwned>(&self, version: u32) -> Result<T> {
        if self.version != version {
            let found = self.version;
            return Err(
                format!("the state has version {found}, and this build reads {version}").into()
            );
        }
        ciborium::from_reader(self.bytes).map_err(|error| {
            let why = match error {
                ciborium::de::Error::Semantic(_, why) => why,
                _ => "it is not whole CBOR".to_owned(),
            };
            format!("the state does not fit this build's version {version}: {why}").into()
        })
    }

    /// The bytes, for an encoding of the plugin's own.
    pub fn bytes(&self) -> &[u8] {
        self.bytes
    }
}
