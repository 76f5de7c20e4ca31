//! The commands that look at a running broker or send to it, through its control socket.

pub(super) mod messages;
pub(super) mod status;
pub(super) mod stop;
pub(super) mod top;
