//! Lets commands and plugins see the running broker, and changes nothing in it. It owns the taps
//! and the broker's own reports. The loop's turn calls it.

mod figures;
mod reports;
mod taps;

pub(crate) use figures::{Figures, View};
pub(crate) use reports::Reports;
pub(crate) use taps::Taps;
pub use taps::{Subscription, Tapped, TappedMessages};
