//! The file's format, and the operations on it inside one transaction.

use std::ops::Bound;
use std::time::Duration;

use redb::{Error, ReadableTable, ReadableTableMetadata, Table, TableDefinition, WriteTransaction};
use robot_broker_plugin::messages::blackboard::{History, List, Listing, Values};
use robot_broker_plugin::values::Lists;

use crate::Config;
use crate::request::MAX_REPLY_BYTES;

/// Changes whenever the tables below do.
pub(crate) const FORMAT: u64 = 1;
pub(crate) const FORMAT_KEY: &str = "format";
const BYTES_KEY: &str = "bytes";
const MAX_PAGE: usize = 1000;

/// Its revision, the nanoseconds since 1970, its type and its JSON.
pub(crate) type Row<'a> = (u64, u64, &'a str, &'a str);

pub(crate) const META: TableDefinition<&str, u64> = TableDefinition::new("robot-broker blackboard");
pub(crate) const LATEST: TableDefinition<&str, Row> = TableDefinition::new("latest");
/// The values that `LATEST` held before, by name and revision.
pub(crate) const OLDER: TableDefinition<(&str, u64), Row> = TableDefinition::new("older");

fn size(name: &str, (_, _, rostype, text): Row) -> u64 {
    (name.len() + rostype.len() + text.len()) as u64
}

pub(crate) struct Tables<L, O> {
    pub latest: L,
    pub older: O,
}

impl<L, O> Tables<L, O>
where
    L: ReadableTable<&'static str, Row<'static>>,
    O: ReadableTable<(&'static str, u64), Row<'static>>,
{
    pub fn get(&self, names: &[String]) -> Result<Values, Error> {
        let (mut values, mut bytes) = (Values::default(), 0);
        for name in names {
            let fits = match self.latest.get(&**name)? {
                Some(row) => append(&mut values, &mut bytes, name, row.value()),
                None => {
                    values.missing.push(name.clone());
                    bytes += name.len() + 4;
                    bytes <= MAX_REPLY_BYTES
                }
            };
            if !fits {
                let error = format!("the reply is over {MAX_REPLY_BYTES} bytes; ask for less");
                return Ok(Values { error, ..Values::default() });
            }
        }
        Ok(values)
    }

    pub fn history(&self, History { name, limit }: &History) -> Result<Values, Error> {
        let mut values = self.get(std::slice::from_ref(name))?;
        let mut bytes = values.msgs.iter().map(String::len).sum();
        let older = self.older.range((&**name, 0)..=(&**name, u64::MAX))?.rev();
        for entry in older.take((*limit as usize).wrapping_sub(1)) {
            if !append(&mut values, &mut bytes, name, entry?.1.value()) {
                break;
            }
        }
        Ok(values)
    }

    pub fn list(&self, List { prefix, after, limit }: &List) -> Result<Listing, Error> {
        let limit = if *limit == 0 { MAX_PAGE } else { MAX_PAGE.min(*limit as usize) };
        let from =
            if after >= prefix { Bound::Excluded(&**after) } else { Bound::Included(&**prefix) };
        let mut listing = Listing::default();
        for entry in self.latest.range((from, Bound::Unbounded))? {
            let (name, row) = entry?;
            let (name, (_, time, rostype, _)) = (name.value(), row.value());
            let wanted = name.starts_with(prefix);
            listing.more = wanted && listing.names.len() == limit;
            if !wanted || listing.more {
                break;
            }
            listing.names.push(name.to_owned());
            listing.rostypes.push(rostype.to_owned());
            listing.times.push(Duration::from_nanos(time).into());
        }
        Ok(listing)
    }
}

/// Returns whether the row fitted.
fn append(values: &mut Values, bytes: &mut usize, name: &str, row: Row) -> bool {
    const ENCODING_OVERHEAD: usize = 32;
    *bytes += size(name, row) as usize + ENCODING_OVERHEAD;
    if *bytes > MAX_REPLY_BYTES {
        return false;
    }
    let (_, time, rostype, text) = row;
    values.names.push(name.to_owned());
    values.rostypes.push(rostype.to_owned());
    values.msgs.push(text.to_owned());
    values.times.push(Duration::from_nanos(time).into());
    true
}

pub(crate) struct Writer<'t> {
    #[expect(clippy::type_complexity)]
    pub tables:
        Tables<Table<'t, &'static str, Row<'static>>, Table<'t, (&'static str, u64), Row<'static>>>,
    meta: Table<'t, &'static str, u64>,
    bytes: u64,
}

impl<'t> Writer<'t> {
    pub fn new(transaction: &'t WriteTransaction) -> Result<Self, Error> {
        let meta = transaction.open_table(META)?;
        let bytes = meta.get(BYTES_KEY)?.map_or(0, |bytes| bytes.value());
        let (latest, older) = (transaction.open_table(LATEST)?, transaction.open_table(OLDER)?);
        Ok(Self { tables: Tables { latest, older }, meta, bytes })
    }

    pub fn finish(mut self) -> Result<(), Error> {
        self.meta.insert(BYTES_KEY, self.bytes)?;
        Ok(())
    }

    /// Stores every value, or else none and says which limit is in the way.
    pub fn set(
        &mut self,
        values: &Lists,
        time: Duration,
        config: &Config,
    ) -> Result<Result<(), String>, Error> {
        if let Some(why) = self.over_limit(values, config)? {
            return Ok(Err(why));
        }
        let Tables { latest, older } = &mut self.tables;
        for (name, rostype, text) in values.iter() {
            let mut revision = 0;
            if let Some(before) = latest.get(name)? {
                let before = before.value();
                older.insert((name, before.0), before)?;
                revision = before.0 + 1;
            }
            let row = (revision, time.as_nanos() as u64, rostype, text);
            latest.insert(name, row)?;
            self.bytes += size(name, row);
            if let Some(last) = revision.checked_sub(config.history.into()) {
                older.retain_in((name, 0)..=(name, last), |_, row| {
                    self.bytes = self.bytes.saturating_sub(size(name, row));
                    false
                })?;
            }
        }
        Ok(Ok(()))
    }

    /// Deletes names with their history, and returns those that existed.
    pub fn delete(&mut self, names: &[String]) -> Result<Vec<String>, Error> {
        let mut deleted = Vec::new();
        for name in names {
            let Some(row) = self.tables.latest.remove(&**name)? else { continue };
            let mut freed = size(name, row.value());
            self.tables.older.retain_in((&**name, 0)..=(&**name, u64::MAX), |_, row| {
                freed += size(name, row);
                false
            })?;
            self.bytes = self.bytes.saturating_sub(freed);
            deleted.push(name.clone());
        }
        Ok(deleted)
    }

    fn over_limit(&self, values: &Lists, config: &Config) -> Result<Option<String>, Error> {
        let (mut new_names, mut bytes) = (std::collections::BTreeSet::new(), self.bytes);
        for (name, rostype, text) in values.iter() {
            bytes += size(name, (0, 0, rostype, text));
            if self.tables.latest.get(name)?.is_none() {
                new_names.insert(name);
            }
        }
        let Config { max_names, max_total_bytes, .. } = *config;
        let names = self.tables.latest.len()? + new_names.len() as u64;
        Ok(match new_names.first() {
            Some(name) if names > max_names => {
                Some(format!("no room for {name:?}: `max_names` is {max_names}; delete some"))
            }
            _ if bytes > max_total_bytes => {
                Some(format!("no room: `max_total_bytes` is {max_total_bytes}; delete some names"))
            }
            _ => None,
        })
    }
}
