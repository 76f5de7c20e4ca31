//! What systemd is told. Without `NOTIFY_SOCKET`, nothing is.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use robot_broker_host::log;

use crate::{Error, Handle};

/// Sends a line of the protocol in sd_notify(3).
pub(crate) fn notify(state: &str) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let send = || {
        let address = match socket.as_bytes().strip_prefix(b"@") {
            Some(name) => SocketAddr::from_abstract_name(name)?,
            None => SocketAddr::from_pathname(&socket)?,
        };
        let sender = UnixDatagram::unbound()?;
        sender.set_write_timeout(Some(Duration::from_secs(1)))?;
        sender.send_to_addr(format!("{state}\n").as_bytes(), &address)
    };
    if let Err(error) = send() {
        log::limited(tracing::Level::WARN, "systemd", format_args!("cannot notify it: {error}"));
    }
}

/// The work of feeding the watchdog, if there is one. It is fed only when the loop answers.
pub(crate) fn watchdog() -> Option<impl FnOnce(&Handle) + Send> {
    let number = |name| std::env::var(name).ok()?.parse::<u64>().ok();
    let is_for_this =
        number("WATCHDOG_PID").is_none_or(|process| process == u64::from(std::process::id()));
    let period =
        Duration::from_micros(number("WATCHDOG_USEC").filter(|micros| *micros > 0 && is_for_this)?)
            / 3;
    Some(move |handle: &Handle| {
        loop {
            match handle.ask(|_| ()) {
                Ok(()) => notify("WATCHDOG=1"),
                Err(Error::ShuttingDown) => return,
                Err(error) => tracing::error!("{error}"),
            }
            std::thread::sleep(period);
        }
    })
}
