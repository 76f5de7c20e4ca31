//! The app's frames: a type byte, a big-endian u16 length, and a little-endian ROS 1 message.

use crate::android::Inputs;

/// To the robot: `float32[] values`.
pub const COMMAND: u8 = 1;
/// To the robot, empty.
pub const INPUTS_REQUEST: u8 = 2;
/// To the phone: an array of four strings each.
pub const INPUTS_RESPONSE: u8 = 3;
/// The app reads a whole frame into 65,535 bytes.
pub const MAX_PAYLOAD: usize = 65_532;

/// Takes the first frame off `bytes` if it is whole, and gives its type and payload.
pub fn split_frame<'a>(bytes: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let ([frame_type, high, low], rest) = bytes.split_first_chunk()?;
    let (payload, rest) = rest.split_at_checked(u16::from_be_bytes([*high, *low]).into())?;
    *bytes = rest;
    Some((*frame_type, payload))
}

/// `None` if `payload` is longer than [`MAX_PAYLOAD`].
pub fn frame(frame_type: u8, payload: &[u8]) -> Option<Vec<u8>> {
    let length = (payload.len() as u16).to_be_bytes();
    (payload.len() <= MAX_PAYLOAD).then(|| [&[frame_type][..], &length, payload].concat())
}

/// A command's values. `None` if it has fewer than it claims.
pub fn values(payload: &[u8]) -> Option<impl ExactSizeIterator<Item = f32>> {
    let (count, floats) = payload.split_first_chunk()?;
    let floats = floats.as_chunks().0.get(..u32::from_le_bytes(*count) as usize)?;
    Some(floats.iter().copied().map(f32::from_le_bytes))
}

/// The answer to an inputs request. `None` if it is too long.
pub fn inputs_frame(inputs: &Inputs) -> Option<Vec<u8>> {
    let mut payload = (inputs.inputs.len() as u32).to_le_bytes().to_vec();
    for text in inputs.inputs.iter().flat_map(|i| [&i.name, &i.r#type, &i.title, &i.axes]) {
        payload.extend((text.len() as u32).to_le_bytes());
        payload.extend(text.as_bytes());
    }
    frame(INPUTS_RESPONSE, &payload)
}
