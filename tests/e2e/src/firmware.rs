use std::fs::File;
use std::io::{Read, Write};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use plugin_moma_sim::{MomaSim, Truth};
use robot_broker_can::can::Frame;
use robot_broker_testing::{TestHost, hex};
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};

use crate::until;

/// The simulated base and gripper, behind a serial CAN adapter on a pseudo-terminal. They run in
/// the test, so they see the broker stall, die and return. The base has no watchdog: only a command
/// stops it.
pub struct Firmware {
    path: String,
    seen: Arc<Mutex<Seen>>,
}

/// A speed that the base has taken up.
#[derive(Clone, Copy, Debug)]
pub struct Obeyed {
    /// In m/s.
    pub speed: f64,
    /// Its command was written to the adapter no earlier than this.
    pub written: Instant,
}

#[derive(Default)]
struct Seen {
    truth: Truth,
    obeyed: Vec<Obeyed>,
    commands: u64,
    /// When the adapter was last found to have nothing more.
    drained: Option<Instant>,
}

impl Firmware {
    /// Switches it on. It ends when it is dropped.
    pub fn start() -> Self {
        let master =
            openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
        fcntl_setfl(&master, OFlags::NONBLOCK).unwrap();
        let path = ptsname(&master, Vec::new()).unwrap().into_string().unwrap();
        let seen = Arc::<Mutex<Seen>>::default();
        let shared = seen.clone();
        std::thread::spawn(move || run(master.into(), &shared));
        Self { path, seen }
    }

    /// The distributor's `bus` that leads to it.
    pub fn bus(&self) -> String {
        format!(r#"Slcan(path: "{}", bitrate: 500000)"#, self.path)
    }

    /// What it does, once it has read all that was written to it so far.
    pub fn truth(&self) -> Truth {
        let asked = Some(Instant::now());
        until("the firmware has read everything", || {
            Some(self.seen.lock().unwrap())
                .filter(|seen| seen.drained > asked)
                .map(|seen| seen.truth)
        })
    }

    /// How many commands it has obeyed, repeated ones too.
    pub fn commands(&self) -> u64 {
        self.seen.lock().unwrap().commands
    }

    /// Each change of speed since the last call.
    pub fn take_obeyed(&self) -> Vec<Obeyed> {
        self.truth();
        std::mem::take(&mut self.seen.lock().unwrap().obeyed)
    }
}

fn run(mut adapter: File, shared: &Arc<Mutex<Seen>>) {
    let config = "(bus: Routed, watchdog_ms: 36000000, period_ms: 50)";
    let mut host = TestHost::start::<MomaSim>(config).unwrap();
    let (mut now, mut unread, mut open) = (Instant::now(), Vec::new(), false);
    while Arc::strong_count(shared) > 1 {
        let before = std::mem::replace(&mut now, Instant::now());
        host.advance(now - before);
        // It ends with `WouldBlock`, or with `EIO` while no broker has the adapter open.
        let closed =
            adapter.read_to_end(&mut unread).is_err_and(|end| end.raw_os_error() == Some(5));
        while let Some(end) = unread.iter().position(|byte| *byte == b'\r') {
            let line = String::from_utf8_lossy(&unread[..end]).into_owned();
            unread.drain(..=end);
            match line.split_at_checked(1) {
                Some(("t", rest)) => {
                    let id = u32::from_str_radix(&rest[..3], 16).unwrap();
                    host.send("bus_rx", &Frame { id, data: hex(&rest[4..]), ..Frame::default() });
                }
                _ => {
                    open = line == "O" || open && line != "C";
                    let _ = adapter.write(b"\r");
                }
            }
        }
        open &= !closed;
        for Frame { id, data, .. } in host.take::<Frame>("bus_tx").into_iter().filter(|_| open) {
            let digits: String = data.iter().map(|byte| format!("{byte:02X}")).collect();
            // An adapter that nobody reads loses frames.
            let _ = adapter.write(format!("t{id:03X}{}{digits}\r", data.len()).as_bytes());
        }
        let mut seen = shared.lock().unwrap();
        for truth in host.take::<Truth>("truth") {
            if std::mem::replace(&mut seen.truth, truth).linear != truth.linear {
                seen.obeyed.push(Obeyed { speed: truth.linear, written: before });
            }
        }
        (seen.commands, seen.drained) = (host.counter("commands"), Some(now));
        drop(seen);
        std::thread::sleep(Duration::from_millis(2));
    }
}
