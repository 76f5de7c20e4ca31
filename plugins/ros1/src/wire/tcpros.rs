//! TCPROS: blocks with a little-endian u32 length. The first each way is a header, whose fields are
//! blocks of `key=value`. A service's response has one more byte before it: 1 for success.

use std::collections::BTreeMap;

use robot_broker_plugin::MAX_MESSAGE_BYTES;

const MAX_HEADER_BYTES: usize = 1 << 20;

/// Takes the first block off `bytes`, if it is whole.
pub fn split_block<'a>(bytes: &mut &'a [u8]) -> Result<Option<&'a [u8]>, String> {
    split(bytes, MAX_MESSAGE_BYTES)
}

fn split<'a>(bytes: &mut &'a [u8], limit: usize) -> Result<Option<&'a [u8]>, String> {
    let Some((length, rest)) = bytes.split_first_chunk() else { return Ok(None) };
    let length = u32::from_le_bytes(*length) as usize;
    if length > limit {
        return Err(format!("it announced {length} bytes, and the limit is {limit}"));
    }
    let Some((block, rest)) = rest.split_at_checked(length) else { return Ok(None) };
    *bytes = rest;
    Ok(Some(block))
}

/// `content` after its length.
pub fn block(content: &[u8]) -> Vec<u8> {
    [&(content.len() as u32).to_le_bytes(), content].concat()
}

/// A connection header.
#[derive(Debug, Default)]
pub struct Header(BTreeMap<String, String>);

impl Header {
    /// The bytes of a header with these fields.
    pub fn emit(fields: &[(&str, &str)]) -> Vec<u8> {
        let field = |(key, value): &(&str, &str)| block(format!("{key}={value}").as_bytes());
        block(&fields.iter().flat_map(field).collect::<Vec<u8>>())
    }

    /// Takes a header off `bytes`, if it is whole.
    pub fn split(bytes: &mut &[u8]) -> Result<Option<Self>, String> {
        const BROKEN: &str = "its TCPROS header is broken";
        let Some(mut rest) = split(bytes, MAX_HEADER_BYTES)? else { return Ok(None) };
        let mut fields = BTreeMap::new();
        while !rest.is_empty() {
            let field = String::from_utf8_lossy(split(&mut rest, MAX_HEADER_BYTES)?.ok_or(BROKEN)?);
            let (key, value) = field.split_once('=').ok_or(BROKEN)?;
            fields.insert(key.to_owned(), value.to_owned());
        }
        Ok(Some(Self(fields)))
    }

    /// A field's value, or nothing.
    pub fn get(&self, key: &str) -> &str {
        self.0.get(key).map_or("", String::as_str)
    }

    /// Fails if the sender refuses, or means another type than `name` with the checksum `md5`.
    pub fn agree(&self, name: &str, md5: &str) -> Result<(), String> {
        let (node, theirs) = (self.get("callerid"), self.get("md5sum"));
        if let Some(error) = self.0.get("error") {
            return Err(format!("the other node refused: {error}"));
        }
        if theirs != md5 && theirs != "*" {
            let their_name = self.get("type");
            return Err(format!(
                "{node} has the type {their_name} with MD5 {theirs}, and the table has {name} with {md5}"
            ));
        }
        Ok(())
    }
}
