//! The two promises: what was written or built against a release keeps working, and what was stored
//! with one opens whole. Nothing in a release's folder may change to make these pass.

mod built;
mod stored;
mod written;
