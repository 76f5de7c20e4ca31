//! Datagrams on one socket, so that the device may answer to where they come from.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use robot_broker_plugin::net::{
    self, Address, BATCH, Listener, Lookup, Protocol, ReceiveBatch, Role,
};
use robot_broker_plugin::{Context, Ready, Result, Setup, Time, Timer};

use super::{Event, Handler, LinkState};

/// How often a name is resolved again while its address does not answer.
const LOOKUP_PERIOD: Duration = Duration::from_secs(2);
/// UDP confirms nothing, so a peer counts as back when it has caused no error for this long.
const RECOVERY: Duration = Duration::from_secs(1);

pub(crate) struct Udp {
    socket: Listener<UdpSocket>,
    batch: ReceiveBatch,
    peer: Option<Address>,
    /// The peer's address, or with no peer the latest sender's.
    target: Option<SocketAddr>,
    lookup: Option<Lookup>,
    timer: Timer,
    /// The latest error from the network, and its time.
    trouble: Option<(String, Time)>,
    pub why_down: Option<String>,
}

impl Udp {
    pub fn new(
        listen: Option<&Address>,
        peer: Option<&Address>,
        max_frame: usize,
        note: &str,
        setup: &mut Setup,
    ) -> Self {
        let target = peer.and_then(Address::literal);
        let free_port = SocketAddr::new(own_end(peer), 0).into();
        let local = listen.unwrap_or(&free_port);
        if listen.is_none() && peer.is_none() {
            setup.error("link", "`Udp` needs `listen`, `peer` or both", "");
        }
        if let Some(peer) = peer {
            setup.endpoint("link.peer", Protocol::Udp, Role::Send, peer, "");
            if peer.port() == 0 || target.is_some_and(|target| target.ip().is_unspecified()) {
                setup.error(
                    "link.peer",
                    "nothing can be sent to port 0 or to a wildcard address",
                    "",
                );
            } else if local
                .literal()
                .zip(target)
                .is_some_and(|(from, to)| !reaches(from.ip(), to.ip()))
            {
                let help = "datagrams leave from `listen`: give an address on the peer's network";
                setup.error("link.listen", format!("{local} cannot send to {peer}"), help);
            }
        }
        Self {
            socket: setup.udp_listener("link.listen", local, note),
            // A datagram may hold several frames, or a delimiter.
            batch: ReceiveBatch::new((2 * max_frame).clamp(1500, 1 << 16)),
            peer: peer.cloned(),
            target,
            lookup: None,
            timer: setup.timer("lookup"),
            trouble: None,
            why_down: None,
        }
    }

    pub fn start(&mut self, cx: &mut Context, inherited: Option<LinkState>) -> Result<bool> {
        self.socket.open(cx)?;
        self.socket.set_broadcast(true)?;
        net::report_errors(&self.socket)?;
        self.batch.use_timestamps(cx, &self.socket)?;
        self.target = self.target.or_else(|| inherited.as_ref()?.target.as_ref()?.parse().ok());
        if let (Some(peer), None) = (&self.peer, self.target) {
            self.why_down = Some(format!("resolving {peer}"));
            cx.after(self.timer, Duration::ZERO);
        }
        Ok(inherited.is_none() && self.why_down.is_none())
    }

    pub fn save(&self) -> LinkState {
        LinkState { target: self.target.map(|target| target.to_string()), ..LinkState::default() }
    }

    pub fn warning(&self) -> Option<&str> {
        self.trouble.as_ref().map(|(why, _)| why.as_str())
    }

    #[inline]
    pub fn send(&mut self, cx: &mut Context, bytes: &[u8]) -> bool {
        let Some(target) = self.target else { return false };
        let attempt = || self.socket.send_to(bytes, target);
        // An ICMP error about an earlier datagram fails one send that is itself fine.
        let sent = attempt().or_else(|_| attempt());
        match &sent {
            Ok(_) => _ = self.trouble.take_if(|(_, since)| cx.now() - *since >= RECOVERY),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => self.on_error(cx, error),
        }
        sent.is_ok()
    }

    pub fn read(&mut self, cx: &mut Context, ready: Option<Ready>, mut each: impl Handler) {
        // Each error answers one of our own datagrams, so a flood cannot keep this going.
        while let Some(error) =
            ready.filter(|it| it.trouble()).and_then(|_| net::take_error(&self.socket))
        {
            self.on_error(cx, &error);
        }
        // Such an error also fails one read.
        let _ = self.batch.read(cx, &self.socket, BATCH);
        for datagram in self.batch.iter() {
            let whole = datagram.length == datagram.bytes.len();
            let event = if whole {
                Event::Datagram(datagram.bytes, datagram.arrival())
            } else {
                Event::Truncated
            };
            if each(cx, event) && self.peer.is_none() {
                self.target = Some(datagram.sender());
            }
        }
    }

    pub fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> Result {
        if let Some(peer) =
            self.peer.as_ref().filter(|_| timer == self.timer && self.lookup.is_none())
        {
            self.lookup = Some(Lookup::start(cx, peer)?);
        }
        Ok(())
    }

    pub fn on_wake(&mut self, cx: &mut Context) -> Result<bool> {
        let (Some(found), Some(peer)) = (self.lookup.as_ref().and_then(Lookup::poll), &self.peer)
        else {
            return Ok(false);
        };
        self.lookup = None;
        let local = self.socket.local_addr()?.ip();
        let none = || io::Error::other("`listen` can reach none of its addresses");
        match found
            .and_then(|all| all.into_iter().find(|to| reaches(local, to.ip())).ok_or_else(none))
        {
            Ok(target) => {
                self.target = Some(target);
                return Ok(self.why_down.take().is_some());
            }
            Err(error) if self.target.is_none() => {
                self.why_down = Some(format!("cannot resolve {peer}: {error}"));
                cx.after(self.timer, LOOKUP_PERIOD);
            }
            Err(_) => {}
        }
        Ok(false)
    }

    #[cold]
    fn on_error(&mut self, cx: &mut Context, error: &io::Error) {
        let target = self.target.map(|target| target.to_string()).unwrap_or_default();
        self.trouble = Some((format!("datagrams do not reach {target}: {error}"), cx.now()));
        let is_name = self.peer.as_ref().is_some_and(|peer| peer.literal().is_none());
        if is_name && cx.deadline(self.timer).is_none() {
            cx.after(self.timer, LOOKUP_PERIOD);
        }
    }
}

/// The least open address from which `peer` can be reached.
fn own_end(peer: Option<&Address>) -> IpAddr {
    match peer.and_then(Address::literal).map(|peer| peer.ip()) {
        Some(IpAddr::V6(ip)) if ip.is_loopback() => ip.into(),
        Some(IpAddr::V6(_)) => Ipv6Addr::UNSPECIFIED.into(),
        Some(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
        _ if peer.is_none_or(|peer| peer.host() == "localhost") => Ipv4Addr::LOCALHOST.into(),
        _ => Ipv4Addr::UNSPECIFIED.into(),
    }
}

fn reaches(from: IpAddr, to: IpAddr) -> bool {
    let both_families = from == Ipv6Addr::UNSPECIFIED;
    (from.is_ipv6() == to.is_ipv6() || both_families) && (to.is_loopback() || !from.is_loopback())
}
