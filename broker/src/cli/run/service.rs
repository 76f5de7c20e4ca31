//! What systemd is told. Without `NOTIFY_SOCKET`, nothing is.

use sd_notify::NotifyState;

use crate::{Error, Handle};

pub(crate) fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        robot_broker_host::log::limited(
            tracing::Level::WARN,
            "systemd",
            format_args!("cannot notify it: {error}"),
        );
    }
}

/// The work of feeding the watchdog, if there is one. It is fed only when the loop answers.
pub(crate) fn watchdog() -> Option<impl FnOnce(&Handle) + Send> {
    let period = sd_notify::watchdog_enabled()? / 3;
    Some(move |handle: &Handle| {
        loop {
            match handle.ask(|_| ()) {
                Ok(()) => notify(NotifyState::Watchdog),
                Err(Error::ShuttingDown) => return,
                Err(error) => tracing::error!("{error}"),
            }
            std::thread::sleep(period);
        }
    })
}
