//! The plugin with its real thread and real files.

mod board;
mod files;
mod requests;
