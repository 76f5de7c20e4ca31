use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::OwnedFd;

use socket2::{Domain, Socket, Type};

use crate::Endpoint;

/// Asked for on UDP listeners, so that a burst or a restart loses nothing. The kernel grants at
/// most `net.core.rmem_max`.
const RECEIVE_BUFFER: usize = 4 << 20;
const BACKLOG: i32 = 128;

/// A bound, non-blocking socket.
#[derive(Debug)]
pub struct Bound {
    /// The socket.
    pub fd: OwnedFd,
    /// Whether no interface has its address yet.
    pub early: bool,
}

/// Binds a listening endpoint. This blocks while a host name is resolved.
///
/// With `early`, an address that no interface has yet is bound all the same, for a network that
/// comes up after the broker.
pub fn bind(endpoint: &Endpoint, early: bool) -> io::Result<Bound> {
    // The programs on a robot mostly speak IPv4, so that wins where a name has both kinds.
    let addresses = endpoint.address.to_socket_addrs()?;
    let address = addresses.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::NotFound)?;
    let tcp = endpoint.protocol() == "tcp";
    let kind = if tcp { Type::STREAM } else { Type::DGRAM };
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        // Whatever the system's default, `[::]` takes IPv4 too, as `broker check` assumes.
        socket.set_only_v6(false)?;
    }
    if tcp {
        socket.set_reuse_address(true)?;
    } else {
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    }
    let early = match socket.bind(&address.into()) {
        Err(error) if early && error.kind() == io::ErrorKind::AddrNotAvailable => {
            socket.set_freebind_v4(true)?; // This option serves IPv6 sockets too.
            socket.bind(&address.into()).map(|()| true)?
        }
        other => other.map(|()| false)?,
    };
    if tcp {
        socket.listen(BACKLOG)?;
    }
    Ok(Bound { fd: socket.into(), early })
}
