use std::ops::Deref;
use std::os::fd::OwnedFd;

use crate::{Context, Interest, Named, Result};

/// A non-blocking socket that the broker binds and holds for the instance.
///
/// Call [`Listener::open`] in `start`. From then on it is used as the socket itself.
#[derive(Debug)]
pub struct Listener<T> {
    name: String,
    socket: Option<Named<T>>,
}

impl<T: From<OwnedFd>> Listener<T> {
    pub(crate) fn new(name: String) -> Self {
        Self { name, socket: None }
    }

    /// Takes the socket up and watches it for reading.
    pub fn open(&mut self, cx: &mut Context) -> Result {
        let socket = cx.find(&self.name, Interest::Read)?;
        self.socket =
            Some(socket.ok_or_else(|| format!("the broker has not bound {}", self.name))?);
        Ok(())
    }
}

impl<T> Deref for Listener<T> {
    type Target = Named<T>;

    /// # Panics
    /// Before [`Listener::open`].
    fn deref(&self) -> &Named<T> {
        self.socket.as_ref().expect("call `Listener::open` in `start`")
    }
}
