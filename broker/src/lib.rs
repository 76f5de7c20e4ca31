//! A message broker for robots. The `broker` program is a thin shell around this library.
//!
//! A [`Table`] is checked into a [`Wiring`], which a [`Broker`] runs on any [`Clock`]. Other
//! threads reach a running broker through its [`Handle`].
//!
//! ```
//! use robot_broker::{Broker, Clock, Loader, Table, Wiring};
//!
//! # fn main() -> Result<(), robot_broker::Error> {
//! let text = r#"Robot(plugins: {"arm": (plugin: "udp_module", config: (listen: "127.0.0.1:0"))})"#;
//! let loader = Loader::new("broker".into(), Vec::new());
//! let wiring = Wiring::check(Table::parse("robot.ron".as_ref(), text)?, &loader)?;
//! let mut broker = Broker::start(wiring, loader, Clock::new_virtual())?;
//! broker.advance(std::time::Duration::from_secs(3600))?;
//! assert_eq!(broker.status().plugins[0].state, "running");
//! broker.shut_down()
//! # }
//! ```

mod built_in;
mod change;
pub mod cli;
pub mod control;
mod core;
mod error;
mod execution;
#[doc(hidden)]
pub mod guard;
mod handover;
mod instances;
mod link;
pub mod loader;
mod logging;
mod observation;
pub mod router;
mod runtime;
pub mod status;
mod stop;
mod supervision;
mod system;
pub mod table;
mod tasks;
mod types;
pub mod wiring;
mod worker;

pub use change::Outcome;
pub use error::{Error, Result};
pub use loader::Loader;
pub use observation::{Subscription, Tapped, TappedMessages};
pub use robot_broker_host::{Clock, Time};
pub use runtime::{Broker, Handle, Options, Reload};
pub use table::Table;
pub use wiring::Wiring;

/// The name under which the broker's own ports appear.
pub const OWN_INSTANCE: &str = "broker";

/// Shows a user's or a plugin's words as one line with nothing that a terminal obeys.
pub(crate) struct Text<T>(pub T);

impl<T: std::fmt::Display> std::fmt::Display for Text<T> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&robot_broker_host::log::printable(&self.0.to_string(), 2000))
    }
}

/// Takes a lock whose data is sound even after a holder's panic.
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
