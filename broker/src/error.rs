use crate::table::Problems;

/// Why the broker could not do what was asked. Its text is for the user.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Faults with places in a table or its schemas.
    #[error("{0}")]
    Table(#[from] Problems),
    /// The system refused.
    #[error("cannot {action}: {source}")]
    Io {
        /// What was being done.
        action: String,
        /// The system's answer.
        source: std::io::Error,
    },
    /// A plugin, a library or a request is at fault.
    #[error("{0}")]
    Refused(String),
    /// A new instance did not start.
    #[error("`{instance}` cannot start: {reason}")]
    Start {
        /// The instance.
        instance: String,
        /// The plugin's own words.
        reason: String,
    },
    /// A new instance could not read the state that it was given.
    #[error("`{instance}` cannot take over the state: {reason}; pass --fresh to start without it")]
    State {
        /// The instance.
        instance: String,
        /// The plugin's own words.
        reason: String,
    },
    /// A library would load only in a process with fewer builds in it.
    #[error("{0}")]
    NoRoom(String),
    /// Another change came first.
    #[error("the wiring changed meanwhile; try again")]
    Stale,
    /// The control socket's connection has ended.
    #[error("the broker has stopped")]
    Disconnected,
    /// The loop has ended.
    #[error("the broker is shutting down")]
    ShuttingDown,
}

/// The result of asking the broker for something.
pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// Says what an I/O error interrupted.
pub(crate) trait During<T> {
    fn during(self, action: impl std::fmt::Display) -> Result<T>;
}

impl<T, E: Into<std::io::Error>> During<T> for Result<T, E> {
    fn during(self, action: impl std::fmt::Display) -> Result<T> {
        self.map_err(|source| Error::Io { action: action.to_string(), source: source.into() })
    }
}

/// An [`Error::Refused`] from format arguments.
macro_rules! refused {
    ($($text:tt)*) => { $crate::Error::Refused(format!($($text)*)) };
}
pub(crate) use refused;
