use std::ops::{Deref, DerefMut};

use robot_broker_abi::host_ext::Descriptors;

/// A socket or device of which the broker holds a duplicate, so that it outlives this instance.
///
/// Dropping it leaves the broker's duplicate open. To hang up, use
/// [`Context::close`](crate::Context::close).
#[derive(Debug)]
pub struct Named<T> {
    pub(crate) id: u32,
    pub(crate) inner: T,
}

impl<T> Deref for Named<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T> DerefMut for Named<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.inner
    }
}

/// The readiness that [`Plugin::on_ready`](crate::Plugin::on_ready) is to report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Interest {
    /// Nothing.
    None = 0,
    /// Data, a connection or the end of the stream.
    Read = Descriptors::READABLE,
    /// Room to write.
    Write = Descriptors::WRITABLE,
    /// Both.
    ReadWrite = Descriptors::READABLE | Descriptors::WRITABLE,
}

/// Which descriptor may be ready, and for what. The operation can still give `WouldBlock`.
#[derive(Clone, Copy, Debug)]
pub struct Ready {
    pub(crate) id: u32,
    pub(crate) flags: u32,
}

impl Ready {
    /// Whether this is about `descriptor`.
    pub fn is<T>(self, descriptor: &Named<T>) -> bool {
        self.id == descriptor.id
    }

    /// A read may succeed, or report the end of the stream or an error.
    pub fn readable(self) -> bool {
        self.flags & Descriptors::READABLE != 0
    }

    /// A write may succeed, or report an error.
    pub fn writable(self) -> bool {
        self.flags & Descriptors::WRITABLE != 0
    }

    /// An error is pending, or the peer has closed. Read on until that shows, even after a short
    /// read: no further event will come.
    pub fn trouble(self) -> bool {
        self.flags & Descriptors::TROUBLE != 0
    }
}
