use std::fmt;

use robot_broker_plugin::Setup;
use serde::{Deserialize, Serialize};

/// A CAN identifier. The same number is a different ID in 11 bits and in 29.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Id {
    number: u32,
    extended: bool,
}

impl Id {
    /// An ID that is extended if asked, or if it does not fit 11 bits. `None` beyond 29 bits.
    pub fn new(number: u32, extended: bool) -> Option<Self> {
        (number < 1 << 29).then_some(Self { number, extended: extended || number >= 1 << 11 })
    }

    /// As [`Id::new`], for a setting. One that is too large is reported.
    pub fn checked(setup: &mut Setup, setting: &str, number: u32, extended: bool) -> Self {
        Self::new(number, extended).unwrap_or_else(|| {
            setup.error(setting, format!("{number:#x} is no CAN ID"), "the highest is 0x1fffffff");
            Self { number, extended }
        })
    }

    /// The number.
    pub fn number(self) -> u32 {
        self.number
    }

    /// Whether it has 29 bits.
    pub fn is_extended(self) -> bool {
        self.extended
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#0width$x}", self.number, width = if self.extended { 10 } else { 5 })
    }
}

/// A data frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frame {
    /// Its identifier.
    pub id: Id,
    fd: bool,
    len: u8,
    /// In halves, because serde takes arrays of at most 32.
    bytes: [[u8; 32]; 2],
}

impl Frame {
    /// The most data in one frame.
    pub const fn capacity(fd: bool) -> usize {
        if fd { 64 } else { 8 }
    }

    /// `None` if `data` is too long. CAN FD has only some lengths, so zeros fill up to the next.
    pub fn new(id: Id, data: &[u8], fd: bool) -> Option<Self> {
        let len = match data.len() {
            len if len > Self::capacity(fd) => return None,
            len @ ..=8 => len,
            len @ ..=24 => len.next_multiple_of(4),
            len => len.next_multiple_of(16),
        };
        let mut bytes = [[0; 32]; 2];
        bytes.as_flattened_mut()[..data.len()].copy_from_slice(data);
        Some(Self { id, fd, len: len as u8, bytes })
    }

    /// Whether it is a CAN FD frame.
    pub fn is_fd(&self) -> bool {
        self.fd
    }

    /// The data.
    pub fn data(&self) -> &[u8] {
        &self.bytes.as_flattened()[..self.len.into()]
    }

    /// The data, to change in place.
    pub fn data_mut(&mut self) -> &mut [u8] {
        &mut self.bytes.as_flattened_mut()[..self.len.into()]
    }
}
