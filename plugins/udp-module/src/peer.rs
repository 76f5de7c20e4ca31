//! Where packets go: the peer's address, the socket that reaches it, and how it is doing.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use robot_broker_plugin::net::{self, Address, BATCH, Lookup};
use robot_broker_plugin::{
    Context, Counter, Health, Interest, Named, Ready, Result, Setup, Time, Timer,
};

/// How often a name is resolved again while its address does not answer.
const LOOKUP_PERIOD: Duration = Duration::from_secs(2);
/// UDP confirms nothing, so a peer counts as back when packets have met no error for this long.
const RECOVERY: Duration = Duration::from_secs(1);

pub(crate) struct Peer {
    name: Address,
    /// Unknown until a host name has been resolved.
    pub address: Option<SocketAddr>,
    /// For a peer that the listener cannot reach: see [`can_reach`].
    own_socket: Option<Named<UdpSocket>>,
    lookup: Option<Lookup>,
    /// Why the last lookup failed.
    unresolvable: Option<String>,
    pub retry: Timer,
    trouble: Trouble,
    /// What the trouble is, while there is some.
    complaint: String,
    unreachable: Counter,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Trouble {
    None,
    Reported,
    /// Packets have gone out since then without an error.
    QuietSince(Time),
}

impl Peer {
    pub fn new(name: Address, setup: &mut Setup) -> Self {
        Self {
            address: name.literal(),
            name,
            own_socket: None,
            lookup: None,
            unresolvable: None,
            retry: setup.timer("lookup"),
            trouble: Trouble::None,
            complaint: String::new(),
            unreachable: setup.counter("peer_unreachable"),
        }
    }

    pub fn name(&self) -> &Address {
        &self.name
    }

    /// Whether packets should wait, because the first lookup of the name is under way.
    pub fn is_pending(&self) -> bool {
        self.address.is_none() && self.unresolvable.is_none()
    }

    pub fn health(&self) -> Health<'_> {
        match &self.unresolvable {
            Some(why) => Health::Unhealthy(why),
            None if self.trouble == Trouble::None => Health::Ok,
            None => Health::Warning(&self.complaint),
        }
    }

    pub fn own_socket(&self) -> Option<&Named<UdpSocket>> {
        self.own_socket.as_ref()
    }

    pub fn socket<'a>(&'a self, listener: &'a Named<UdpSocket>) -> &'a Named<UdpSocket> {
        self.own_socket.as_ref().unwrap_or(listener)
    }

    pub fn start(&mut self, cx: &mut Context, listener: &Named<UdpSocket>) -> Result {
        net::report_errors(listener)?;
        match self.address {
            Some(address) => self.reach(cx, listener, address),
            None => self.look_up(cx),
        }
    }

    pub fn look_up(&mut self, cx: &mut Context) -> Result {
        if self.lookup.is_none() && self.name.literal().is_none() {
            self.lookup = Some(Lookup::start(cx, &self.name)?);
        }
        Ok(())
    }

    pub fn on_wake(&mut self, cx: &mut Context, listener: &Named<UdpSocket>) -> Result {
        let Some(answer) = self.lookup.as_ref().and_then(Lookup::poll) else { return Ok(()) };
        self.lookup = None;
        let ipv6 = listener.local_addr()?.is_ipv6();
        let best =
            |found: Vec<SocketAddr>| found.into_iter().min_by_key(|found| found.is_ipv6() != ipv6);
        match answer.and_then(|found| best(found).ok_or(io::ErrorKind::NotFound.into())) {
            Ok(address) => {
                self.unresolvable = None;
                self.reach(cx, listener, address)?;
            }
            Err(error) if self.address.is_none() => {
                self.unresolvable = Some(format!("cannot resolve {}: {error}", self.name));
                cx.after(self.retry, LOOKUP_PERIOD);
            }
            Err(_) => {}
        }
        Ok(())
    }

    fn reach(
        &mut self,
        cx: &mut Context,
        listener: &Named<UdpSocket>,
        mut peer: SocketAddr,
    ) -> Result {
        peer.set_ip(peer.ip().to_canonical());
        self.address = Some(peer);
        if let Some(old) = self.own_socket.take() {
            cx.close(old);
        }
        // Whether an address is a subnet's broadcast depends on the network, so it is always allowed.
        if can_reach(listener.local_addr()?, peer) {
            return Ok(listener.set_broadcast(true)?);
        }
        let socket = UdpSocket::bind::<SocketAddr>(match peer {
            _ if peer.ip().is_loopback() && peer.is_ipv4() => (Ipv4Addr::LOCALHOST, 0).into(),
            _ if peer.ip().is_loopback() => (Ipv6Addr::LOCALHOST, 0).into(),
            SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
            SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
        })?;
        socket.set_broadcast(true)?;
        net::report_errors(&socket)?;
        self.own_socket = Some(cx.keep("sender", socket, Interest::Read)?);
        Ok(())
    }

    /// Takes the errors that the network sent back.
    pub fn on_ready(&mut self, cx: &mut Context, listener: &Named<UdpSocket>, ready: Ready) {
        if let Some(socket) = self.own_socket.as_ref().filter(|socket| ready.is(socket)) {
            // Nothing should answer this port, and what does must not fill its buffer.
            if (0..BATCH).all(|_| socket.recv(&mut []).is_ok()) {
                cx.again(socket);
            }
        }
        // Each error answers one of our own packets, so a flood cannot keep this going.
        while let Some(error) =
            ready.trouble().then(|| net::take_error(self.socket(listener))).flatten()
        {
            cx.count(self.unreachable);
            self.on_error(cx, &error);
        }
    }

    pub fn on_error(&mut self, cx: &mut Context, error: &io::Error) {
        if self.trouble == Trouble::None {
            self.complaint = format!("packets do not reach {}: {error}", self.name);
        }
        self.trouble = Trouble::Reported;
        if self.name.literal().is_none() && cx.deadline(self.retry).is_none() {
            cx.after(self.retry, LOOKUP_PERIOD);
        }
    }

    pub fn on_sent(&mut self, cx: &mut Context) {
        match self.trouble {
            Trouble::Reported => self.trouble = Trouble::QuietSince(cx.now()),
            Trouble::QuietSince(since) if cx.now() - since >= RECOVERY => {
                self.trouble = Trouble::None;
            }
            _ => {}
        }
    }
}

/// Whether a socket that is bound to `local` can send to `peer`. It cannot in another family, from
/// loopback to the network, from one link to elsewhere, or from a group's address.
fn can_reach(local: SocketAddr, peer: SocketAddr) -> bool {
    let same_place = match (local, peer) {
        (SocketAddr::V4(_), SocketAddr::V4(_)) => true,
        (SocketAddr::V6(local), SocketAddr::V6(peer)) => {
            local.ip().to_ipv4_mapped().is_none()
                && [0, peer.scope_id()].contains(&local.scope_id())
        }
        _ => false,
    };
    let ip = local.ip();
    same_place && !ip.is_multicast() && (peer.ip().is_loopback() || !ip.is_loopback())
}
