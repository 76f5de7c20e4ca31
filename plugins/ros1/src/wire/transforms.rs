//! `tf2_msgs/TFMessage`, in ROS's bytes: a count, and then for each transform a header, the name of
//! its child frame and seven doubles.

use std::collections::BTreeSet;

use super::tcpros::split_block;

/// The checksum of the type, which `tf/tfMessage` shares.
pub const MD5: &str = "94810edda583a504dfda3829e70d7eec";
/// A merged message grows no larger. That is about 10,000 frames.
pub const MAX_BYTES: usize = 1 << 20;
/// A header's sequence number and stamp.
const STAMP: usize = 12;
const POSE: usize = 7 * 8;

/// `newer`, after those transforms of `older` whose child frames it does not have. `None` if either
/// is broken, or if that would be over [`MAX_BYTES`]. An empty `older` has no transforms.
pub fn merge(older: &[u8], newer: &[u8]) -> Option<Vec<u8>> {
    let mut all = if older.is_empty() { Vec::new() } else { split(older)? };
    let newer = split(newer)?;
    let replaced: BTreeSet<&[u8]> = newer.iter().map(|(child, _)| *child).collect();
    all.retain(|(child, _)| !replaced.contains(child));
    all.extend(newer);
    let mut merged = (all.len() as u32).to_le_bytes().to_vec();
    all.iter().for_each(|(_, bytes)| merged.extend_from_slice(bytes));
    (merged.len() <= MAX_BYTES).then_some(merged)
}

/// Each transform's child frame, and all its bytes.
fn split(message: &[u8]) -> Option<Vec<(&[u8], &[u8])>> {
    let (count, mut rest) = message.split_first_chunk()?;
    let mut transforms = Vec::new();
    for _ in 0..u32::from_le_bytes(*count) {
        let start = rest;
        rest.split_off(..STAMP)?;
        let (_parent, child) = (split_block(&mut rest).ok()??, split_block(&mut rest).ok()??);
        rest.split_off(..POSE)?;
        transforms.push((child, &start[..start.len() - rest.len()]));
    }
    rest.is_empty().then_some(transforms)
}
