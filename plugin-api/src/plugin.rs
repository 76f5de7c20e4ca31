use serde::de::DeserializeOwned;

use crate::{Context, Message, Peers, Port, Ready, Saved, Setup, State, Timer};

/// Any error. Its text goes to the user, so say what failed and what to do.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// The result of a callback.
pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// A plugin. One value is one instance in the table.
///
/// An instance lives through [`new`](Self::new), [`restore`](Self::restore) if there is state,
/// [`start`](Self::start), the `on_` callbacks, and `Drop`, where it joins any threads.
///
/// Callbacks share a loop with other instances, so they must not block. An error or a panic fails
/// the instance, and the broker restarts it from its latest [checkpoint](Context::checkpoint).
/// Bad input from outside is therefore no error: count it, log it and return `Ok`.
#[allow(unused_variables)]
pub trait Plugin: Sized + Send + 'static {
    /// The name that tables use, such as `udp_module`.
    const NAME: &'static str;
    /// The plugin's own version.
    const VERSION: &'static str = "";
    /// What it does, in a line.
    const DESCRIPTION: &'static str = "";
    /// A config that works on any machine and uses only loopback.
    const EXAMPLE: &'static str = "()";

    /// The instance's `config`. Unknown settings are errors; with `#[serde(deny_unknown_fields)]`
    /// the error also suggests the nearest name.
    type Config: DeserializeOwned;

    /// The JSON Schema of [`Self::Config`]. With the feature `schema`, `about!` writes this.
    fn schema() -> Option<String> {
        None
    }

    /// Checks the config and declares ports, timers, counters and endpoints.
    ///
    /// `broker check` calls this too, so it has no side effects: it may read files, but opens no
    /// socket or device and starts no thread. It runs off the loop and may take a few seconds.
    fn new(config: Self::Config, setup: &mut Setup) -> Result<Self>;

    /// Takes over an earlier instance's state. Migrate by matching on [`Saved::version`]. An error
    /// refuses the swap or the restart.
    fn restore(&mut self, saved: &Saved) -> Result {
        Err("this build keeps no state".into())
    }

    /// Opens or finds descriptors and sets timers. An error here ends a starting broker or refuses
    /// a swap; for a device that is merely absent, set the health and try again later. Work that
    /// goes on in a thread is announced with [`Context::defer`].
    ///
    /// What is published, kept or closed here takes effect only if the start succeeds.
    fn start(&mut self, cx: &mut Context) -> Result {
        Ok(())
    }

    /// Handles a message. Those on all inputs come in the order in which they were published.
    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        Ok(())
    }

    /// Follows each run of messages: the moment to send what was batched.
    fn flush(&mut self, cx: &mut Context) -> Result {
        Ok(())
    }

    /// A descriptor may be ready. It is not reported again until it has been drained, so a reader
    /// that stops early, as it should under a flood, calls [`Context::again`].
    fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
        Ok(())
    }

    /// A timer is due.
    fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        Ok(())
    }

    /// An output that was full may have room.
    fn on_room(&mut self, cx: &mut Context, output: Port) -> Result {
        Ok(())
    }

    /// A thread has used the [`Waker`](crate::Waker), once or more.
    fn on_wake(&mut self, cx: &mut Context) -> Result {
        Ok(())
    }

    /// Tells of the instances routed to a port: after the start, and when one is added or removed,
    /// fails or comes back. A port that is never mentioned has no routes.
    fn on_peers(&mut self, cx: &mut Context, port: Port, peers: Peers) -> Result {
        Ok(())
    }

    /// The robot's stop was latched, or released. It comes before any further message, and first
    /// of all to an instance that starts while latched. Cancel here whatever would move later.
    fn on_latch(&mut self, cx: &mut Context, latched: bool) -> Result {
        Ok(())
    }

    /// Some callers are gone. Cancel the work for each call that [`Context::is_abandoned`].
    fn on_abandoned(&mut self, cx: &mut Context) -> Result {
        Ok(())
    }

    /// Before a swap or the end: finishes work in hand and lets go of threads and locked files.
    /// Messages wait from here on. To do it off the loop, call [`Context::defer`].
    fn quiesce(&mut self, cx: &mut Context) -> Result {
        Ok(())
    }

    /// Undoes [`quiesce`](Self::quiesce), finished or not, because the swap failed.
    fn resume(&mut self, cx: &mut Context) -> Result {
        Ok(())
    }

    /// The state for the next build. Timers and descriptors cross a swap by themselves.
    fn save(&self) -> Option<State> {
        None
    }

    /// The broker is shutting down, or the instance is leaving the table: publish last messages,
    /// such as a zero velocity. Callbacks go on briefly while routes drain. Not called for a swap.
    /// For the robot's stop, see [`on_latch`](Self::on_latch).
    fn stop(&mut self, cx: &mut Context) -> Result {
        Ok(())
    }
}

/// The JSON Schema of `T`, as [`Plugin::schema`] returns it.
#[cfg(feature = "schema")]
pub fn schema_of<T: schemars::JsonSchema>() -> Option<String> {
    serde_json::to_string(&schemars::schema_for!(T)).ok()
}
