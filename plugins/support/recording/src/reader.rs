use std::collections::HashMap;
use std::fs::File;
use std::io::{BufReader, Read};
use std::sync::Arc;

use mcap::McapError;
use mcap::records::Record;
use mcap::sans_io::linear_reader::{LinearReadEvent, LinearReader, LinearReaderOptions};

use crate::{Channel, ENCODING, Error, FORMAT, METADATA};

/// More than a chunk with the largest message.
const MAX_RECORD_BYTES: usize = 64 << 20;

/// Reads a recording from its start, with no need of its index.
pub struct Reader {
    file: BufReader<File>,
    mcap: LinearReader,
    schemas: HashMap<u16, (String, Vec<u8>)>,
    channels: HashMap<u16, Arc<Channel>>,
    begun: bool,
    cut_short: bool,
}

/// A recorded message.
#[derive(Debug)]
pub struct Entry {
    /// Where it was published.
    pub channel: Arc<Channel>,
    /// When, since 1970.
    pub unix_ns: u64,
    /// The encoded message.
    pub payload: Vec<u8>,
}

impl Reader {
    /// Reads `file` from where it stands.
    pub fn new(file: File) -> Self {
        let options = LinearReaderOptions::default().with_prevalidate_chunk_crcs(true);
        let mcap =
            LinearReader::new_with_options(options.with_record_length_limit(MAX_RECORD_BYTES));
        let (schemas, channels) = Default::default();
        Self { file: BufReader::new(file), mcap, schemas, channels, begun: false, cut_short: false }
    }

    /// Whether the file has ended without being finished, as after a crash.
    pub fn was_cut_short(&self) -> bool {
        self.cut_short
    }

    /// The next message, or `None` after the last whole chunk. Channels that are not protobuf are
    /// passed over.
    pub fn read(&mut self) -> Result<Option<Entry>, Error> {
        loop {
            let (opcode, data) = match self.mcap.next_event() {
                Some(Ok(LinearReadEvent::Record { opcode, data })) => (opcode, data),
                Some(Ok(LinearReadEvent::ReadRequest(wanted))) => {
                    let count = self.file.read(self.mcap.insert(wanted.min(1 << 20)))?;
                    self.mcap.notify_read(count);
                    continue;
                }
                Some(Err(McapError::UnexpectedEof)) if self.begun => {
                    self.cut_short = true;
                    return Ok(None);
                }
                Some(Err(error)) => return Err(error.into()),
                None => return Ok(None),
            };
            self.begun = true;
            match mcap::parse_record(opcode, data)? {
                Record::Metadata(record) if record.name == METADATA => {
                    let format = record.metadata.get("format").cloned().unwrap_or_default();
                    if !format.parse().is_ok_and(|format: u32| format <= FORMAT) {
                        return Err(Error::Newer(format));
                    }
                }
                Record::Schema { header, data } if header.encoding == ENCODING => {
                    self.schemas.insert(header.id, (header.name, data.into_owned()));
                }
                Record::Channel(record) if record.message_encoding == ENCODING => {
                    if let Some((message, descriptor)) =
                        self.schemas.get(&record.schema_id).cloned()
                    {
                        let channel =
                            || Arc::new(Channel { port: record.topic, message, descriptor });
                        self.channels.entry(record.id).or_insert_with(channel);
                    }
                }
                Record::Message { header, data } => {
                    if let Some(channel) = self.channels.get(&header.channel_id).cloned() {
                        return Ok(Some(Entry {
                            channel,
                            unix_ns: header.log_time,
                            payload: data.into_owned(),
                        }));
                    }
                }
                _ => {}
            }
        }
    }
}
