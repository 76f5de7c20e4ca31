//! The commands' end of the control socket. It owns one connection.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Request, Response, default_path, socket};
use crate::error::{During, refused};
use crate::status::Status;
use crate::{Error, Result, Text};

/// Where the Debian package's service listens.
const SERVICE_SOCKET: &str = "/run/robot-broker/control.sock";

/// A connection to a running broker.
pub struct Client {
    stream: BufReader<UnixStream>,
    /// What has come of the next line.
    line: Vec<u8>,
    path: PathBuf,
    /// The request that has made it a subscription, which is repeated after a crash of the broker.
    subscription: Option<Vec<u8>>,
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
        Ok(Self {
            stream: BufReader::new(stream),
            line: Vec::new(),
            path: path.to_owned(),
            subscription: None,
        })
    }

    /// Sends a request and waits for its answer.
    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        let mut line = serde_json::to_vec(request).during("write the request")?;
        line.push(b'\n');
        let answer = self.send(&line);
        match (request, answer) {
            (Request::Subscribe { .. }, Ok(answer)) => {
                self.subscription = Some(line);
                Ok(answer)
            }
            (_, Err(Error::Disconnected)) => Err(self.explain_end()),
            (_, answer) => answer,
        }
    }

    /// The next line of a subscription, or `None` if nothing came within `patience`.
    pub fn next<T: DeserializeOwned>(&mut self, patience: Option<Duration>) -> Result<Option<T>> {
        loop {
            match self.read(patience) {
                Err(Error::Disconnected) if self.subscribe_again().is_some() => {
                    tracing::warn!(
                        "the connection was lost, and messages may be missing; listening again"
                    );
                }
                other => return other,
            }
        }
    }

    fn subscribe_again(&mut self) -> Option<()> {
        let (request, mut new) = (self.subscription.take()?, Self::connect(&self.path).ok()?);
        new.send::<Value>(&request).ok()?;
        *self = Self { subscription: Some(request), ..new };
        Some(())
    }

    /// A broker that has crashed answers again in a moment, and knows why.
    fn explain_end(&self) -> Error {
        let status = Self::connect(&self.path)
            .and_then(|mut new| new.send::<Status>(b"{\"command\": \"status\"}\n"));
        match status.map(|status| status.last_recovery) {
            Ok(cause) if !cause.is_empty() => refused!(
                "the connection was lost, so see `broker status` for what was done; the broker last recovered from a crash of {}",
                Text(cause)
            ),
            _ => Error::Disconnected,
        }
    }

    fn send<T: DeserializeOwned>(&mut self, line: &[u8]) -> Result<T> {
        // A broker that refuses a client has said why before it hung up.
        let _ = self.stream.get_mut().write_all(line);
        self.read(None)?.ok_or(Error::ShuttingDown)
    }

    fn read<T: DeserializeOwned>(&mut self, patience: Option<Duration>) -> Result<Option<T>> {
        if self.stream.buffer().is_empty() {
            self.stream.get_ref().set_read_timeout(patience).during("wait for the broker")?;
        }
        match self.stream.read_until(b'\n', &mut self.line) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            Ok(_) if self.line.ends_with(b"\n") => {}
            _ => return Err(Error::Disconnected),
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
