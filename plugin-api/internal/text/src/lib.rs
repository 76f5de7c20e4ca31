//! Reads the files that people write, for the broker and for plugins alike.
//!
//! [`read`] decodes a file however an editor saved it. [`Node`] finds things in RON text, and
//! [`Node::parse`] turns it into a value or into [`Problem`]s that point at their cause.

#![forbid(unsafe_code)]

mod file;
mod json;
mod node;
mod parse;
mod problem;
mod scan;

pub use file::{MAX_FILE_BYTES, ReadError, decode, read};
pub use json::{MAX_VALUES, check_json_size, too_many_values};
pub use node::Node;
pub use parse::check_syntax;
pub use problem::{Problem, nearest, suggest};
pub use scan::{depth, plain_spaces};
