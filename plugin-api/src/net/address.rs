use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use robot_broker_abi::host_ext::Endpoint;
use serde::{Deserialize, Serialize};

/// A setting of the form `HOST:PORT`: an IPv4 address, an IPv6 address in brackets, or a name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(try_from = "String", into = "String")]
pub struct Address {
    host: String,
    port: u16,
}

impl Address {
    /// The host, as written.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The socket address, unless the host is a name, which needs a [`Lookup`](super::Lookup).
    pub fn literal(&self) -> Option<SocketAddr> {
        self.to_string().parse().ok()
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Some((host, port)) = text.trim().rsplit_once(':') else {
            return Err(format!("`{text}` has no port; write HOST:PORT, as in 127.0.0.1:24001"));
        };
        let port = port.parse().map_err(|_| format!("`{port}` is no port from 0 to 65535"))?;
        let address = Self { host: host.to_owned(), port };
        let is_name = host.len() <= 253
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
            && !host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        if is_name || address.literal().is_some() {
            return Ok(address);
        }
        Err(format!("`{host}` is no host name, IPv4 address, or IPv6 address in brackets"))
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        let mut host = address.to_string();
        host.truncate(host.rfind(':').unwrap_or(host.len()));
        Self { host, port: address.port() }
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// The transport of an [endpoint](crate::Setup::endpoint).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
#[non_exhaustive]
pub enum Protocol {
    /// UDP.
    Udp = 0,
    /// TCP.
    Tcp = Endpoint::TCP,
}

/// What an instance does at an [endpoint](crate::Setup::endpoint).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
#[non_exhaustive]
pub enum Role {
    /// It binds the address itself.
    Listen = Endpoint::LISTEN,
    /// It sends or connects there.
    Send = 0,
    /// As `Send`, and it is an error if an instance of the same plugin listens there.
    SendOutside = Endpoint::FOREIGN,
}
