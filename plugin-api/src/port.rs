use std::borrow::Cow;
use std::marker::PhantomData;

use crate::messages::Typed;
use crate::{Context, Message};

/// Any input or output of this instance. It compares equal to its [`Input`] or [`Output`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Port(pub(crate) u32);

/// Stands for the type of a port that has none at compile time, and so deals in encoded bytes.
#[derive(Debug)]
pub enum Raw {}

macro_rules! handle {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug)]
        pub struct $name<T = Raw>(pub(crate) Port, PhantomData<fn() -> T>);

        impl<T> $name<T> {
            pub(crate) fn new(port: Port) -> Self {
                Self(port, PhantomData)
            }

            /// The port, without its type.
            pub fn port(self) -> Port {
                self.0
            }
        }

        impl<T> Clone for $name<T> {
            fn clone(&self) -> Self {
                *self
            }
        }

        impl<T> Copy for $name<T> {}

        impl<T> PartialEq<$name<T>> for Port {
            fn eq(&self, other: &$name<T>) -> bool {
                *self == other.0
            }
        }
    };
}

handle! {
    /// A port on which messages of type `T` arrive.
    Input
}
handle! {
    /// A port on which messages of type `T` are published.
    Output
}

impl<T> Input<T> {
    /// Lends the encoded bytes of `message`, if it is for this input.
    #[inline]
    pub fn bytes<'m>(self, message: &Message<'m>) -> Option<&'m [u8]> {
        (message.port() == self).then(|| message.payload())
    }
}

impl<T: Typed> Input<T> {
    /// Decodes `message`, if it is for this input. One that does not decode is
    /// [counted](Context::malformed) and gives `None`.
    pub fn read(self, cx: &mut Context, message: &Message) -> Option<T> {
        (message.port() == self).then(|| message.decode(cx))?
    }
}

/// The name and definition of a message type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MessageType {
    /// The full name, such as `geometry_msgs.Twist`.
    pub name: Cow<'static, str>,
    /// An encoded `FileDescriptorSet` that holds the message and its imports.
    pub descriptor: Cow<'static, [u8]>,
}

impl MessageType {
    /// For an input that takes every type. [`Context::source`] tells which one came.
    pub const ANY: Self = Self { name: Cow::Borrowed(""), descriptor: Cow::Borrowed(&[]) };

    /// The type of a generated message.
    pub const fn of<T: Typed>() -> Self {
        Self { name: Cow::Borrowed(T::NAME), descriptor: Cow::Borrowed(T::DESCRIPTOR) }
    }
}

/// What became of a publication. Refusals show in `broker status`, so it is safe to ignore.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sent {
    /// Every route has counted it.
    Ok,
    /// A `Backpressure` route is full, so no route took it. Wait for
    /// [`on_room`](crate::Plugin::on_room).
    Full,
    /// It is larger than [`MAX_MESSAGE_BYTES`](crate::MAX_MESSAGE_BYTES).
    TooLarge,
}

/// The far ends of a port's routes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Peers {
    /// How many routes the table gives the port.
    pub routed: u32,
    /// How many of them end at an instance that has failed and not yet been restarted.
    pub failed: u32,
}
