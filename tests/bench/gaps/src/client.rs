//! A thread that keeps one message in flight, and notes the longest round trip.

use std::io::Write;
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

#[derive(Default)]
struct Shared {
    longest_ns: AtomicU64,
    trips: AtomicU64,
    done: AtomicBool,
}

pub struct Client {
    shared: Arc<Shared>,
    thread: JoinHandle<()>,
}

impl Client {
    /// Sends packets to `to`, and gets its answers on `socket`.
    pub fn udp(socket: UdpSocket, to: SocketAddr) -> Self {
        let packet = rig::packet(0);
        Self::start(socket, move |socket| _ = socket.send_to(&packet, to).unwrap())
    }

    /// Sends a phone's commands on `stream`, and gets its answers on `socket`.
    pub fn phone(socket: UdpSocket, mut stream: TcpStream) -> Self {
        let command = rig::phone_command(0.0);
        Self::start(socket, move |_| stream.write_all(&command).unwrap())
    }

    fn start(socket: UdpSocket, mut send: impl FnMut(&UdpSocket) + Send + 'static) -> Self {
        let shared = Arc::<Shared>::default();
        let ours = shared.clone();
        let thread = std::thread::spawn(move || {
            while !shared.done.load(SeqCst) {
                let began = Instant::now();
                send(&socket);
                socket.recv(&mut [0; rig::PACKET]).expect("a message was lost");
                shared.longest_ns.fetch_max(began.elapsed().as_nanos() as u64, SeqCst);
                shared.trips.fetch_add(1, SeqCst);
            }
            socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
            assert!(socket.recv(&mut [0; rig::PACKET]).is_err(), "a message was doubled");
        });
        Self { shared: ours, thread }
    }

    /// The microseconds of the longest round trip since the last call, the one in flight included.
    pub fn take_longest(&self) -> f64 {
        let trips = self.shared.trips.load(SeqCst);
        rig::until("the message in flight is back", || {
            assert!(!self.thread.is_finished(), "the client has failed");
            (self.shared.trips.load(SeqCst) > trips).then_some(())
        });
        self.shared.longest_ns.swap(0, SeqCst) as f64 / 1e3
    }

    /// Panics unless every message came back once.
    pub fn finish(self) {
        self.shared.done.store(true, SeqCst);
        self.thread.join().unwrap();
    }
}
