//! How records lie in a file of the hand-over: after a mark and the version, each has its length,
//! its CRC-32 and its CBOR. Every number is 32 bits, little-endian. The rest of `handover` calls it.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

use robot_broker_host::memory_file;
use serde::Serialize;
use serde::de::DeserializeOwned;

const MARK: &[u8; 12] = b"robot-broker";
const VERSION: u32 = 1;
/// A buffer that has grown beyond this is not kept.
const KEPT_BUFFER: usize = 2 << 20;

/// A file that is being written.
pub(crate) struct Records {
    pub file: File,
    size: u64,
    buffer: Vec<u8>,
}

impl Records {
    /// Begins a new memory file.
    pub fn new(name: &str) -> io::Result<Self> {
        Self::begin(memory_file(name)?)
    }

    pub fn begin(file: File) -> io::Result<Self> {
        let header = [&MARK[..], &VERSION.to_le_bytes()].concat();
        file.write_all_at(&header, 0)?;
        Ok(Self { file, size: header.len() as u64, buffer: Vec::new() })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// One system call and, once the buffer has grown, no allocation.
    pub fn append(&mut self, record: &impl Serialize) -> io::Result<()> {
        self.buffer.clear();
        self.buffer.extend([0; 8]);
        ciborium::into_writer(record, &mut self.buffer).map_err(io::Error::other)?;
        let (head, body) = self.buffer.split_at_mut(8);
        let length = u32::try_from(body.len()).map_err(|_| ErrorKind::FileTooLarge)?;
        head.copy_from_slice([length, crc32fast::hash(body)].map(u32::to_le_bytes).as_flattened());
        self.file.write_all_at(&self.buffer, self.size)?;
        self.size += self.buffer.len() as u64;
        if self.buffer.capacity() > KEPT_BUFFER {
            self.buffer = Vec::new();
        }
        Ok(())
    }

    /// Takes over the content of `other`, in one step and under the same descriptor.
    pub fn replace_with(&mut self, other: Self) -> io::Result<()> {
        let mut own = std::mem::replace(&mut self.file, other.file).into();
        let result = rustix::io::dup3(&self.file, &mut own, rustix::io::DupFlags::CLOEXEC);
        self.file = own.into();
        result.map(|()| self.size = other.size).map_err(Into::into)
    }

    /// Every record of `file`. A last one that was cut off by a crash is left out.
    pub fn read<T: DeserializeOwned>(file: &File) -> io::Result<Vec<T>> {
        let mut bytes = vec![0; file.metadata()?.len() as usize];
        file.read_exact_at(&mut bytes, 0)?;
        parse(&bytes)
    }

    /// The record of a file that has only one.
    pub fn read_one<T: DeserializeOwned>(file: &File) -> io::Result<T> {
        Self::read(file)?.pop().ok_or_else(|| io::Error::other("it is empty"))
    }
}

pub(super) fn parse<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<Vec<T>> {
    fn number(bytes: &[u8]) -> Option<(u32, &[u8])> {
        bytes.split_first_chunk().map(|(number, rest)| (u32::from_le_bytes(*number), rest))
    }
    let next = |bytes| {
        let (length, bytes) = number(bytes)?;
        let (checksum, bytes) = number(bytes)?;
        Some((checksum, bytes.split_at_checked(length as usize)?))
    };
    let header = bytes.strip_prefix(MARK).and_then(number);
    let (version, mut rest) = header.ok_or_else(|| io::Error::other("it is no hand-over"))?;
    if version != VERSION {
        return Err(io::Error::other(format!(
            "it has version {version}, and this program reads {VERSION}"
        )));
    }
    let mut records = Vec::new();
    while let Some((checksum, (body, after))) = next(rest) {
        if crc32fast::hash(body) != checksum {
            return Err(io::Error::other("it is damaged: a checksum is wrong"));
        }
        records.push(ciborium::from_reader(body).map_err(io::Error::other)?);
        rest = after;
    }
    Ok(records)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written() -> Vec<u8> {
        let mut records = Records::new("test").unwrap();
        ["first", "second"].iter().for_each(|record| records.append(record).unwrap());
        let mut bytes = vec![0; records.size() as usize];
        records.file.read_exact_at(&mut bytes, 0).unwrap();
        bytes
    }

    #[test]
    fn a_record_that_was_cut_off_is_left_out() {
        let bytes = written();
        assert_eq!(parse::<String>(&bytes).unwrap(), ["first", "second"]);
        for missing in 1..=15 {
            assert_eq!(parse::<String>(&bytes[..bytes.len() - missing]).unwrap(), ["first"]);
        }
    }

    #[test]
    fn damage_and_a_later_version_are_refused() {
        for (at, words) in [(0, "no hand-over"), (12, "version 3"), (26, "checksum")] {
            let mut bytes = written();
            bytes[at] ^= 2;
            assert!(parse::<String>(&bytes).unwrap_err().to_string().contains(words));
        }
    }
}
