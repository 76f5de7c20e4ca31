//! The commands' end of the control socket. It owns one connection.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::{Request, Response, default_path, socket};
use crate::error::{During, refused};
use crate::{Error, Result, Text};

/// Where the Debian package's service listens.
const SERVICE_SOCKET: &str = "/run/robot-broker/control.sock";

/// A connection to a running broker.
pub struct Client {
    stream: BufReader<UnixStream>,
    /// What has come of the next line.
    line: Vec<u8>,
}

impl Client {
    /// Connects to the control socket at `path`.
    pub fn connect(path: &Path) -> Result<Self> {
        socket::address(path)?;
        let shown = Text(path.display());
        let stream = UnixStream::connect(path).map_err(|source| match source.kind() {
            ErrorKind::NotFound if Path::new(SERVICE_SOCKET).exists() => {
                refused!("no broker is running on {shown}; for the service, pass --control {SERVICE_SOCKET}")
            }
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => refused!(
                "no broker is running on {shown}; start one, or name its socket with --control or BROKER_CONTROL"
            ),
            _ => Error::Io { action: format!("reach the broker on {shown}"), source },
        })?;
        let owner = crate::system::peer_user(&stream).during("identify the broker")?;
        if path == default_path() && owner != rustix::process::geteuid().as_raw() {
            return Err(refused!("{shown} belongs to another user"));
        }
        Ok(Self { stream: BufReader::new(stream), line: Vec::new() })
    }

    /// Sends a request and waits for its answer.
    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        let mut line = serde_json::to_vec(request).during("write the request")?;
        line.push(b'\n');
        // A broker that refuses a client has said why before it hung up.
        let _ = self.stream.get_mut().write_all(&line);
        self.next(None)?.ok_or(Error::ShuttingDown)
    }

    /// The next line of a subscription, or `None` if nothing came within `patience`.
    pub fn next<T: DeserializeOwned>(&mut self, patience: Option<Duration>) -> Result<Option<T>> {
        if self.stream.buffer().is_empty() {
            self.stream.get_ref().set_read_timeout(patience).during("wait for the broker")?;
        }
        match self.stream.read_until(b'\n', &mut self.line) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            Ok(_) if self.line.ends_with(b"\n") => {}
            _ => return Err(refused!("the broker has stopped")),
        }
        match serde_json::from_slice(&std::mem::take(&mut self.line)).during("read the answer")? {
            Response::Ok(value) => {
                serde_json::from_value(value).map(Some).during("read the answer")
            }
            Response::Error(text) => Err(Error::Refused(text)),
        }
    }

    /// Whether more has come already.
    pub fn has_more(&self) -> bool {
        !self.stream.buffer().is_empty()
    }
}
