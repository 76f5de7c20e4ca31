//! A hop is one datagram from a client through a middle process and back.

use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token};

use crate::{Broker, Process, quantile};

pub(crate) const RELAY_MODE: &str = "--relay";
/// The size of a stock UDP module packet.
pub const PACKET: usize = 42;
const NUMBER: Range<usize> = 7..15;
/// What the broker asks for too.
const RECEIVE_BUFFER: usize = 4 << 20;
/// How many hops go before those that are timed.
pub const WARM_UP: usize = 200;

/// A correct UDP module packet that carries `number`.
pub fn packet(number: u64) -> [u8; PACKET] {
    let mut packet = [0; PACKET];
    packet[..3].copy_from_slice(b"MSG");
    packet[NUMBER].copy_from_slice(&number.to_le_bytes());
    packet[39] = 32;
    packet[41] = packet[3..41].iter().fold(0, |sum, byte| sum ^ byte);
    packet
}

/// A blocking socket on a free loopback port.
pub fn udp_socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    rustix::net::sockopt::set_socket_recv_buffer_size(&socket, RECEIVE_BUFFER).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    socket
}

/// The bare mio relay: it sends each datagram on as it comes.
pub(crate) fn relay(arguments: &[String]) -> ! {
    let (peer, spin): (SocketAddr, bool) = (arguments[0].parse().unwrap(), arguments[1] == "true");
    let socket = udp_socket();
    socket.set_nonblocking(true).unwrap();
    println!("{}", socket.local_addr().unwrap());
    let (mut socket, mut poll) = (mio::net::UdpSocket::from_std(socket), Poll::new().unwrap());
    poll.registry().register(&mut socket, Token(0), Interest::READABLE).unwrap();
    let (mut events, mut buffer) = (Events::with_capacity(8), [0; 2048]);
    loop {
        let _ = poll.poll(&mut events, spin.then_some(Duration::ZERO));
        while let Some(size) = (!events.is_empty()).then(|| socket.recv(&mut buffer).ok()).flatten()
        {
            let _ = socket.send_to(&buffer[..size], peer);
        }
    }
}

/// A table in which `a` hands what it hears to `b`, which sends it to `peer`. `plugins` and
/// `routes` are further entries.
pub fn udp_table(peer: SocketAddr, run: &str, plugins: &str, routes: &str) -> String {
    format!(
        r#"Robot(plugins: {{
            "a": (plugin: "udp_module", run: {run}, config: (listen: "127.0.0.1:0")),
            "b": (plugin: "udp_module", run: {run}, config: (listen: "127.0.0.1:0", peer: "{peer}")),
            {plugins}
        }}, routes: [(from: "a.rx", to: "b.tx"), {routes}])"#
    )
}

/// A client, and the middle process that returns its datagrams.
pub struct Middle<T> {
    /// The relay or the broker.
    pub inner: T,
    /// The client's socket.
    pub client: UdpSocket,
    /// Where the middle listens.
    pub address: SocketAddr,
}

impl Middle<Process> {
    /// The bare relay, which sleeps or spins.
    pub fn relay(spin: bool) -> Self {
        let client = udp_socket();
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([RELAY_MODE, &client.local_addr().unwrap().to_string(), &spin.to_string()]);
        let mut inner = Process::spawn(command.stdout(Stdio::piped()));
        let address = BufReader::new(inner.0.stdout.take().unwrap()).lines().next();
        Self { inner, client, address: address.unwrap().unwrap().parse().unwrap() }
    }
}

impl Middle<Broker> {
    /// The broker that `start` runs, given the client's address for [`udp_table`].
    pub fn broker(start: impl FnOnce(SocketAddr) -> Broker) -> Self {
        let client = udp_socket();
        let mut inner = start(client.local_addr().unwrap());
        Self { address: inner.listener("a"), inner, client }
    }
}

impl<T> Middle<T> {
    /// Sends the [`packet`] of `number`.
    pub fn send(&self, number: u64) {
        self.client.send_to(&packet(number), self.address).unwrap();
    }

    /// The number in the next packet, or `None` when the socket's time is up.
    pub fn receive(&self) -> Option<u64> {
        let mut packet = [0; PACKET];
        self.client.recv(&mut packet).ok()?;
        Some(u64::from_le_bytes(packet[NUMBER].try_into().unwrap()))
    }

    /// The microseconds of `count` hops, one in flight at a time. Every one must come back.
    pub fn hops(&self, count: usize) -> Vec<f64> {
        timed(count, |number| {
            let began = Instant::now();
            self.send(number);
            assert_eq!(self.receive(), Some(number), "a message was lost");
            began.elapsed()
        })
    }
}

/// The microseconds that `count` calls of `hop` give, after the warm-up.
pub fn timed(count: usize, hop: impl FnMut(u64) -> Duration) -> Vec<f64> {
    let times = (0..(WARM_UP + count) as u64).map(hop);
    times.map(|time| time.as_secs_f64() * 1e6).collect::<Vec<_>>().split_off(WARM_UP)
}

/// The bare relay's median hop in microseconds, on the cores that this thread may use.
pub fn relay_hop() -> f64 {
    quantile(&Middle::relay(false).hops(5000), 0.5)
}
