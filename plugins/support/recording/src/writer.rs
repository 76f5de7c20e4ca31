use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Seek, SeekFrom, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};

use mcap::records::{MessageHeader, Metadata};
use mcap::{Compression, WriteOptions};

use crate::{Channel, ENCODING, Error, FORMAT, METADATA};

/// A recording being written. After an error, the file is good up to its last whole chunk.
pub struct Writer {
    mcap: mcap::Writer<Sink>,
    size: Arc<AtomicU64>,
    errors: Receiver<io::Error>,
    /// MCAP's numbers for the channels, by the address of each.
    channels: BTreeMap<usize, (Arc<Channel>, u16)>,
    /// The latest time so far.
    log_time: u64,
}

impl Writer {
    /// Begins a recording in an empty file.
    pub fn new(file: File) -> Result<Self, Error> {
        let ((tell, errors), size) = (mpsc::channel(), Arc::default());
        let sink = Sink { file: Some(BufWriter::new(file)), size: Arc::clone(&size), tell };
        // Without seeking, a chunk is written only when it is whole.
        let options = WriteOptions::new().compression(Some(Compression::Lz4)).disable_seeking(true);
        let mut writer = Self {
            mcap: options.create(sink)?,
            size,
            errors,
            channels: BTreeMap::new(),
            log_time: 0,
        };
        let metadata = BTreeMap::from([("format".to_owned(), FORMAT.to_string())]);
        writer.mcap.write_metadata(&Metadata { name: METADATA.to_owned(), metadata })?;
        writer.flush()?;
        Ok(writer)
    }

    /// Adds a message whose time is `unix_ns` after 1970. Pass the same `Arc` for a channel each
    /// time.
    ///
    /// Messages' times need not rise, and readers sort by MCAP's log time. So that one never falls,
    /// which keeps the order of delivery, and the publish time is the message's own.
    pub fn write(
        &mut self,
        channel: &Arc<Channel>,
        unix_ns: u64,
        sequence: u64,
        payload: &[u8],
    ) -> Result<(), Error> {
        let key = Arc::as_ptr(channel) as usize;
        if !self.channels.contains_key(&key) {
            let schema = self.mcap.add_schema(&channel.message, ENCODING, &channel.descriptor)?;
            let id = self.mcap.add_channel(schema, &channel.port, ENCODING, &BTreeMap::new())?;
            self.channels.insert(key, (channel.clone(), id));
        }
        let (channel_id, sequence) = (self.channels[&key].1, sequence as u32);
        self.log_time = self.log_time.max(unix_ns);
        let header =
            MessageHeader { channel_id, sequence, log_time: self.log_time, publish_time: unix_ns };
        self.mcap.write_to_known_channel(&header, payload)?;
        self.check()
    }

    /// Ends the chunk and hands it to the system.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.mcap.flush()?;
        self.check()
    }

    /// The bytes of the chunks that are complete.
    pub fn size(&self) -> u64 {
        self.size.load(Ordering::Relaxed)
    }

    /// Writes the index.
    pub fn finish(mut self) -> Result<(), Error> {
        self.mcap.finish()?;
        self.mcap.into_inner().flush()?;
        self.errors.try_recv().map_or(Ok(()), |error| Err(error.into()))
    }

    fn check(&self) -> Result<(), Error> {
        self.errors.try_recv().map_or(Ok(()), |error| Err(error.into()))
    }
}

/// The `mcap` writer panics when it is used or dropped after a failed write. So this sink never
/// fails: it reports the first error aside, and swallows what follows.
struct Sink {
    file: Option<BufWriter<File>>,
    size: Arc<AtomicU64>,
    tell: Sender<io::Error>,
}

impl Sink {
    fn attempt(&mut self, work: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) {
        if let Some(Err(error)) = self.file.as_mut().map(work) {
            self.file = None;
            let _ = self.tell.send(error);
        }
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.attempt(|file| file.write_all(bytes));
        self.size.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.attempt(BufWriter::flush);
        Ok(())
    }
}

impl Seek for Sink {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = (to == SeekFrom::Current(0)).then(|| self.size.load(Ordering::Relaxed));
        position.ok_or(io::ErrorKind::Unsupported.into())
    }
}
