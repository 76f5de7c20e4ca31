use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::mpsc;

use super::Address;
use crate::Context;

/// A host name being resolved off the loop. [`on_wake`](crate::Plugin::on_wake) tells of the end.
///
/// The system's resolver cannot be interrupted, so dropping this does not wait for it.
#[derive(Debug)]
pub struct Lookup(mpsc::Receiver<io::Result<Vec<SocketAddr>>>);

impl Lookup {
    /// Begins to resolve `address`.
    pub fn start(cx: &mut Context, address: &Address) -> io::Result<Self> {
        let (waker, address) = (cx.waker()?, address.to_string());
        let (sender, receiver) = mpsc::sync_channel(1);
        std::thread::Builder::new().name("lookup".into()).spawn(move || {
            if sender.send(address.to_socket_addrs().map(Iterator::collect)).is_ok() {
                waker.wake();
            }
        })?;
        Ok(Self(receiver))
    }

    /// The answer, once, when it has come.
    pub fn poll(&self) -> Option<io::Result<Vec<SocketAddr>>> {
        self.0.try_recv().ok()
    }
}
