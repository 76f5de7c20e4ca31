//! What is sent to the robot. All of it goes to the broker's own listeners, on loopback.

use std::io::Write;
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use fastrand::Rng;
use rig::{Middle, Value};

/// About 2,000 numbered packets a second, and their return.
pub struct Numbered {
    stop: Sender<()>,
    sender: Option<JoinHandle<()>>,
    /// How many were sent. Whoever holds it holds the sender up.
    pub sent: Arc<Mutex<u64>>,
    receiver: JoinHandle<u64>,
}

impl Numbered {
    pub fn start(client: UdpSocket, address: SocketAddr) -> Self {
        let end = || Middle { inner: (), client: client.try_clone().unwrap(), address };
        let (out, back, (stop, stopped)) = (end(), end(), mpsc::channel());
        client.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
        let sent = Arc::<Mutex<u64>>::default();
        let count = sent.clone();
        let sender = thread::spawn(move || {
            while stopped.recv_timeout(Duration::from_millis(5)) == Err(RecvTimeoutError::Timeout) {
                let mut sent = count.lock().unwrap();
                (*sent + 1..=*sent + 10).for_each(|number| out.send(number));
                *sent += 10;
            }
        });
        let receiver = thread::spawn(move || {
            let mut last = 0;
            let in_order = |number: &u64| assert!(std::mem::replace(&mut last, *number) < *number);
            std::iter::from_fn(|| back.receive()).inspect(in_order).count() as u64
        });
        Self { stop, sender: Some(sender), sent, receiver }
    }

    /// Returns how many were sent.
    pub fn stop_sending(&mut self) -> u64 {
        self.stop.send(()).unwrap();
        self.sender.take().unwrap().join().unwrap();
        *self.sent.lock().unwrap()
    }

    /// How many came back, once no more do.
    pub fn arrivals(self) -> u64 {
        self.receiver.join().unwrap()
    }
}

/// Random bytes to every listener in `status`, and to the control socket. A peer that hangs up on
/// them is right to.
pub fn garbage(status: &Value, control: &Path, random: &mut Rng) {
    let mut bytes = || {
        let length = random.usize(rig::PACKET + 1..2000);
        Vec::from_iter((0..length).map(|_| random.u8(..)))
    };
    let plugins = status["plugins"].as_array().unwrap().iter();
    for listener in plugins.flat_map(|plugin| plugin["listeners"].as_array().unwrap()) {
        let (protocol, address) = listener.as_str().unwrap().split_once(' ').unwrap();
        let address: SocketAddr = address.parse().unwrap();
        assert!(address.ip().is_loopback());
        if protocol == "tcp" {
            let _ = TcpStream::connect(address).unwrap().write_all(&bytes());
        } else {
            let socket = rig::udp_socket();
            socket.set_broadcast(true).unwrap();
            socket.send_to(&bytes(), address).unwrap();
        }
    }
    let _ = UnixStream::connect(control).unwrap().write_all(&bytes());
}

/// A phone's short visit.
pub fn drive(address: SocketAddr, random: &mut Rng) {
    let mut phone = TcpStream::connect(address).unwrap();
    for _ in 0..5 {
        let values = [(); 3].map(|()| (2.0 * random.f32() - 1.0).to_le_bytes());
        let _ = phone.write_all(&[&[1, 0, 16, 3, 0, 0, 0], values.as_flattened()].concat());
        thread::sleep(Duration::from_millis(10));
    }
}
