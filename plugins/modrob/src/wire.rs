//! Requests to bytes, and replies to values. No reply says what it answers or who sent it.

use serde::{Deserialize, Serialize};

/// The firmware's packet buffer.
pub const MAX_PACKET: usize = 255;
/// The most ports that a module has.
pub const MAX_PORTS: usize = 16;
/// Asks for the structure. Always broadcast: sent to one module, it can stall it for 5 s.
pub const STRUCTURE: [u8; 2] = [0x00, 0x00];
/// Asks one module for its devices. One that has none does not answer.
pub const DEVICES: [u8; 2] = [0x00, 0x01];
const WRITE: u8 = 0x80;

/// Why a reply is no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// No module sends this.
    #[error("it is empty or longer than {MAX_PACKET} bytes")]
    Size,
    /// No module has this many.
    #[error("it claims {0} ports, and a module has at most {MAX_PORTS}")]
    Ports(usize),
    /// It is cut short, or runs on.
    #[error("its {0} bytes do not match the lengths that it states")]
    Lengths(usize),
    /// It is not the size of the device's data.
    #[error("it has {found} bytes, and the device's data has {expected}")]
    Data {
        /// What came.
        found: usize,
        /// What discovery said.
        expected: u8,
    },
}

/// A module's answer to [`STRUCTURE`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Structure {
    /// The module on each port, or 0.
    pub neighbours: Vec<u8>,
    /// The attributes of all ports, one after another.
    pub port_attributes: Vec<u8>,
    /// The module's own attributes.
    pub attributes: Vec<u8>,
}

impl Structure {
    /// Reads a reply. The firmware states the port attributes' total size; its README has the size
    /// for one port, which is accepted when only that fits.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        check_size(bytes)?;
        let (ports, lengths) = (usize::from(bytes[0]), Error::Lengths(bytes.len()));
        if ports > MAX_PORTS {
            return Err(Error::Ports(ports));
        }
        let Some((neighbours, [size, rest @ ..])) = bytes[1..].split_at_checked(ports) else {
            return Err(lengths);
        };
        let with_total = |total: usize| {
            let (port_attributes, tail) = rest.split_at_checked(total)?;
            let (length, attributes) = tail.split_first()?;
            (usize::from(*length) == attributes.len()).then(|| Self {
                neighbours: neighbours.to_vec(),
                port_attributes: port_attributes.to_vec(),
                attributes: attributes.to_vec(),
            })
        };
        let size = usize::from(*size);
        with_total(size).or_else(|| with_total(size * ports)).ok_or(lengths)
    }

    /// Each port's attributes, or all of them as one entry if they do not divide evenly.
    pub fn attributes_by_port(&self) -> Vec<&[u8]> {
        let (all, ports) = (&self.port_attributes[..], self.neighbours.len());
        match all.len() {
            0 => vec![all; ports],
            total if total.is_multiple_of(ports) => all.chunks(total / ports).collect(),
            _ => vec![all],
        }
    }
}

/// One entry of a module's answer to [`DEVICES`]. Its ID is its place in the list, from 1.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Device {
    /// The length of a write.
    pub command_size: u8,
    /// The length of a reading.
    pub data_size: u8,
    /// Opaque to the protocol.
    pub attributes: Vec<u8>,
}

/// Reads a list of devices. A packet holds at most 85, so every ID fits a request's seven bits.
pub fn parse_devices(bytes: &[u8]) -> Result<Vec<Device>, Error> {
    check_size(bytes)?;
    let (mut devices, mut rest) = (Vec::new(), bytes);
    while let Some((length, tail)) = rest.split_first() {
        let Some((&[command_size, data_size, ref attributes @ ..], next)) =
            tail.split_at_checked(usize::from(*length))
        else {
            return Err(Error::Lengths(bytes.len()));
        };
        devices.push(Device { command_size, data_size, attributes: attributes.to_vec() });
        rest = next;
    }
    Ok(devices)
}

/// The request that reads `device`.
pub fn read(device: u8) -> Vec<u8> {
    vec![device]
}

/// The request that writes `command` to `device`.
pub fn write(device: u8, command: &[u8]) -> Vec<u8> {
    [&[WRITE | device], command].concat()
}

fn check_size(bytes: &[u8]) -> Result<(), Error> {
    if (1..=MAX_PACKET).contains(&bytes.len()) { Ok(()) } else { Err(Error::Size) }
}
