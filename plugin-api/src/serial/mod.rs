//! Serial ports that are opened, locked, configured and reopened for the plugin.

mod port;
mod settings;

pub use port::{Opened, SerialPort};
pub use settings::{Parity, Settings};
