//! The other brokers, each on loopback with the thinnest client that its protocol allows.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rig::{Process, Zenoh, free_port};

use crate::Subject;

const PAYLOAD: [u8; 64] = [b'x'; 64];

fn connect(port: u16) -> TcpStream {
    let stream = rig::until("the peer listens", || TcpStream::connect(("127.0.0.1", port)).ok());
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    stream
}

/// A server, and one connection that subscribes to what it publishes.
pub struct Tcp {
    pub server: Process,
    stream: BufReader<TcpStream>,
    publication: Vec<u8>,
    delivery: Vec<u8>,
}

impl Tcp {
    /// MQTT 3.1.1 at QoS 0, with `set_tcp_nodelay`.
    pub fn mosquitto() -> Self {
        let (port, config) = (free_port(), tempfile::NamedTempFile::new().unwrap());
        let settings = format!(
            "listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\nlog_dest none\n"
        );
        // As root it would change its user, and so forget to end with this program.
        std::fs::write(&config, settings + "user root\n").unwrap();
        let server = Process::spawn(
            Command::new(rig::install("mosquitto", "mosquitto")).arg("-c").arg(config.path()),
        );
        let publication = [b"\x30\x43\x00\x01t", &PAYLOAD[..]].concat();
        let mut peer = Self {
            server,
            stream: BufReader::new(connect(port)),
            delivery: publication.clone(),
            publication,
        };
        peer.exchange(b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01c", b"\x20\x02\x00\x00");
        peer.exchange(b"\x82\x06\x00\x01\x00\x01t\x00", b"\x90\x03\x00\x01\x00");
        peer
    }

    /// Core NATS, with no acknowledgements.
    pub fn nats() -> Self {
        let (port, mut config) = (free_port(), tempfile::NamedTempFile::new().unwrap());
        write!(config, "listen: \"127.0.0.1:{port}\"\nping_interval: \"1h\"\n").unwrap();
        let mut command = Command::new(rig::install("nats-server", "nats-server"));
        let server = Process::spawn(command.arg("-c").arg(config.path()).stderr(Stdio::null()));
        let frame = |head: &[u8]| [head, &PAYLOAD, b"\r\n"].concat();
        let (publication, delivery) = (frame(b"PUB t 64\r\n"), frame(b"MSG t 1 64\r\n"));
        let mut peer =
            Self { server, stream: BufReader::new(connect(port)), publication, delivery };
        peer.stream.read_line(&mut String::new()).unwrap();
        peer.exchange(b"CONNECT {\"verbose\":false}\r\nSUB t 1\r\nPING\r\n", b"PONG\r\n");
        // The server's one early ping measures the round trip.
        peer.exchange(b"", b"PING\r\n");
        peer.exchange(b"PONG\r\n", b"");
        peer
    }

    fn exchange(&mut self, request: &[u8], expected: &[u8]) {
        let answer = &mut [0; 128][..expected.len()];
        self.stream.get_mut().write_all(request).unwrap();
        self.stream.read_exact(answer).unwrap();
        assert_eq!(answer, expected);
    }
}

impl Subject for Tcp {
    fn hops(&mut self, count: usize) -> Vec<f64> {
        let (publication, delivery) = (self.publication.clone(), self.delivery.clone());
        rig::timed(count, |_| {
            let began = Instant::now();
            self.exchange(&publication, &delivery);
            began.elapsed()
        })
    }
}

pub struct ZenohRouter {
    client: Zenoh,
    _router: Zenoh,
}

impl ZenohRouter {
    pub fn start() -> Self {
        let port = free_port();
        let _router = Zenoh::start(&["router", &port.to_string()]);
        connect(port);
        Self { client: Zenoh::start(&["client", &port.to_string()]), _router }
    }
}

impl Subject for ZenohRouter {
    fn hops(&mut self, count: usize) -> Vec<f64> {
        self.client.measure(rig::WARM_UP + count).split_off(rig::WARM_UP)
    }
}
