//! The hand-over: all that the next program in this process needs to go on, after a crash or for an
//! upgrade. It lies in memory files, which outlast `execve`, and names descriptors by number.
//!
//! The loop keeps a [`Journal`] of it up to date. An upgrade adds what is [`Live`](format::Live) to
//! a last copy. The next program reads it as a [`HandOver`], in `runtime::resume`.

mod blame;
mod blueprint;
mod file;
pub(crate) mod format;
mod journal;
mod leftovers;
mod reader;
mod seats;

pub(crate) use blame::Blame;
pub(crate) use blueprint::{Blueprint, StoredWiring, write_specs};
pub(crate) use file::Records;
pub(crate) use journal::Journal;
pub(crate) use leftovers::Leftovers;
pub(crate) use reader::HandOver;
pub(crate) use seats::{Seat, Seats};
