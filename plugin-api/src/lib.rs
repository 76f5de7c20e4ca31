//! The SDK for robot broker plugins: implement [`Plugin`], [`export!`] it, build a `cdylib`.
//!
//! ```
//! use robot_broker_plugin::messages::std_msgs::Float64;
//! use robot_broker_plugin::{Context, Input, Message, Output, Plugin, Result, Setup};
//!
//! #[derive(serde::Deserialize)]
//! #[serde(deny_unknown_fields)]
//! struct Config {
//!     gain: f64,
//! }
//!
//! struct Scale {
//!     gain: f64,
//!     input: Input<Float64>,
//!     output: Output<Float64>,
//! }
//!
//! impl Plugin for Scale {
//!     const NAME: &str = "scale";
//!     type Config = Config;
//!
//!     fn new(config: Config, setup: &mut Setup) -> Result<Self> {
//!         Ok(Self { gain: config.gain, input: setup.input("in"), output: setup.output("out") })
//!     }
//!
//!     fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
//!         if let Some(value) = self.input.read(cx, message) {
//!             cx.publish(self.output, &Float64 { data: value.data * self.gain });
//!         }
//!         Ok(())
//!     }
//! }
//!
//! robot_broker_plugin::export!(Scale);
//!
//! # fn main() -> Result {
//! let mut host = robot_broker_testing::TestHost::start::<Scale>("(gain: 2.0)")?;
//! host.send("in", &Float64 { data: 21.0 });
//! assert_eq!(host.take::<Float64>("out"), [Float64 { data: 42.0 }]);
//! # Ok(()) }
//! ```
//!
//! Log with the macros of the re-exported [`log`] crate, from any thread. The broker limits the
//! rate of each statement.
//!
//! | To | See |
//! |---|---|
//! | Declare ports, timers and counters | [`Setup`] |
//! | Publish, set timers and report health | [`Context`] |
//! | Keep state across a swap or a crash | [`State`], [`Saved`] |
//! | Speak UDP | [`net::Listener`], [`net::ReceiveBatch`] |
//! | Speak TCP | [`Stream`] |
//! | Use a serial port | [`serial::SerialPort`] |
//! | Obey the robot's stop | [`AtStop`] |
//! | Do slow work on a thread | [`Waker`] |
//! | Read or write a message without building it | [`protobuf`] |
//!
//! # What is public
//!
//! All that can be reached from this crate keeps working in later releases. That includes what it
//! re-exports: [`messages`], [`text`], [`log`] and `reflect`. Use those through this crate, since
//! the crates behind them may move.
//!
//! | Feature | Adds |
//! |---|---|
//! | `schema` | `about!`, which describes a plugin's settings to `broker inspect` |
//! | `reflect` | The module `reflect`, for messages whose type is known only at run time |
//! | `values` | The module `values`: messages as the JSON of the blackboard and basic modules |

mod context;
mod descriptor;
mod glue;
mod health;
mod message;
pub mod net;
mod outbox;
mod plugin;
mod port;
pub mod protobuf;
pub mod serial;
mod setup;
mod state;
mod stop;
mod stream;
mod tether;
mod time;
#[cfg(feature = "values")]
pub mod values;
mod waker;

pub use context::Context;
pub use descriptor::{Interest, Named, Ready};
#[doc(hidden)]
pub use glue::exported_table;
pub use glue::{Table, table};
pub use health::{Counter, Health};
pub use log;
pub use message::{CallId, Message, Source};
pub use outbox::Outbox;
#[cfg(feature = "schema")]
#[doc(hidden)]
pub use plugin::schema_of;
pub use plugin::{Error, Plugin, Result};
pub use port::{Input, MessageType, Output, Peers, Port, Raw, Sent};
pub use robot_broker_abi::MAX_MESSAGE_BYTES;
pub use robot_broker_messages as messages;
#[cfg(feature = "reflect")]
pub use robot_broker_reflect as reflect;
pub use robot_broker_text as text;
pub use setup::{PortBuilder, Setup};
pub use state::{Saved, State};
pub use stop::{AtStop, BrokerPort};
pub use stream::{Buffers, Stream, StreamLimits};
pub use tether::Tether;
pub use time::{Time, Timer};
pub use waker::Waker;

/// Makes this `cdylib` the library of a [`Plugin`]. Use it once in a library.
#[macro_export]
macro_rules! export {
    ($plugin:ty) => {
        const _: () = {
            #[allow(unsafe_code)]
            #[unsafe(no_mangle)]
            extern "C" fn robot_broker_plugin() -> &'static $crate::Table {
                $crate::exported_table::<$plugin>()
            }
        };
    };
}

/// Inside `impl Plugin`: takes [`Plugin::VERSION`] and [`Plugin::DESCRIPTION`] from `Cargo.toml`,
/// and [`Plugin::schema`] from a config that derives `schemars::JsonSchema`.
#[cfg(feature = "schema")]
#[macro_export]
macro_rules! about {
    () => {
        const VERSION: &'static str = env!("CARGO_PKG_VERSION");
        const DESCRIPTION: &'static str = env!("CARGO_PKG_DESCRIPTION");

        fn schema() -> Option<String> {
            $crate::schema_of::<Self::Config>()
        }
    };
}

/// Declares a module for each package that `robot_broker_build::compile` generated.
#[macro_export]
macro_rules! include_messages {
    () => {
        include!(concat!(env!("OUT_DIR"), "/messages.rs"));
    };
}
