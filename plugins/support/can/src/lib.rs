//! Protobuf packages over CAN, for both ends of the bus.
//!
//! [`Format`] cuts a package into [`Frame`]s and [`Reassembler`] puts it together again; neither
//! does I/O. A [`Station`] joins them to a bus inside a plugin.

#![forbid(unsafe_code)]

mod attempt;
mod bus;
mod checksum;
mod frame;
mod inbound;
mod lane;
mod outbound;
mod package;
mod reassembler;
mod station;
pub mod view;

pub use bus::{BusConfig, slcan_wire};
pub use checksum::Crc;
pub use frame::{Frame, Id};
pub use inbound::Arrival;
pub use lane::Outgoing;
pub use package::{Format, HEADER_LEN, Header, MAX_CONTENT};
pub use reassembler::{Event, Fault, Reassembler};
pub use station::{Channel, Station, StationConfig, StationState};

robot_broker_plugin::include_messages!();
