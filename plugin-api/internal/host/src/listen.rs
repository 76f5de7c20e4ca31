use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::OwnedFd;

use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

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
    if !tcp && address.ip().to_canonical().is_multicast() {
        return Ok(Bound { fd: bind_group(address)?.into(), early: false });
    }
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

/// A socket that hears one multicast group, as other programs on this machine may too.
fn bind_group(mut address: SocketAddr) -> io::Result<Socket> {
    address.set_ip(address.ip().to_canonical());
    let group = address.ip();
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    let interfaces = match &mut address {
        SocketAddr::V6(address) if address.scope_id() != 0 => vec![address.scope_id()],
        // A group of an interface or a link can be bound only together with its interface.
        SocketAddr::V6(address) if address.ip().segments()[0] & 0xf <= 2 => {
            socket.set_only_v6(true)?;
            socket.set_multicast_all_v6(false)?;
            address.set_ip(Ipv6Addr::UNSPECIFIED);
            interfaces(&socket)
        }
        _ => interfaces(&socket),
    };
    socket.bind(&address.into())?;
    let join = |interface| match group {
        IpAddr::V4(group) => {
            socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(interface))
        }
        IpAddr::V6(group) => socket.join_multicast_v6(&group, interface),
    };
    // One interface is enough: some lack the family, and a socket may join only so many.
    interfaces.into_iter().map(join).reduce(Result::or).transpose()?;
    Ok(socket)
}

/// The indices of all interfaces, after 0, which stands for the one that the routes choose.
fn interfaces(socket: &Socket) -> Vec<u32> {
    let table = std::fs::read_to_string("/proc/thread-self/net/dev").unwrap_or_default();
    let names = table.lines().filter_map(|line| Some(line.split_once(':')?.0.trim()));
    let indices = names.filter_map(|name| rustix::net::netdevice::name_to_index(socket, name).ok());
    [0].into_iter().chain(indices).collect()
}
