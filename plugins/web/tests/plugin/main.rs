//! The plugin on real loopback sockets, with the test playing the browser.

mod browser;
mod live;
mod requests;
