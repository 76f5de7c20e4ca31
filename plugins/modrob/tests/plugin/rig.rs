use std::net::UdpSocket;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use plugin_modrob::modrob::event::Kind;
use plugin_modrob::{Event, Modrob, Read, Reading, Topology};
use plugin_modrob_sim::{Faults, ModrobSim};
use robot_broker_testing::TestHost;

/// A hub, a bar with a sensor and a servo, a second bar, and a spare.
pub const ARM: &str = "
    (id: 130, ports: [(at: (0, 0), inward: (1, 0)), (at: (42, -31), inward: (0, 1)),
                      (to: 131, at: (42, 31), inward: (0, -1))]),
    (id: 131, ports: [(to: 130, inward: (1, 0)), (to: 132, at: (160, 0), inward: (-1, 0))],
     outline: [(0, 20), (160, 20)],
     devices: [(data: [235, 3], attributes: [7, 8, 9]), (command_size: 1), (data: [1, 2])]),
    (id: 132, ports: [(to: 133, inward: (1, 0)), (to: 131, at: (160, 0), inward: (-1, 0))],
     devices: [(command_size: 1, data: [9])]),
    (id: 133, detached: true, ports: [(to: 132, inward: (1, 0))]),";

/// Both plugins, with a timeout of 50 ms and a discovery every 1000.
pub struct Rig {
    pub host: TestHost,
    pub sim: TestHost,
    /// The three octets and the port that the modules share.
    pub network: (String, u16),
    /// Holds the port, so that no other test takes it.
    _claim: UdpSocket,
}

impl Rig {
    pub fn new(modules: &str, settings: &str) -> Self {
        Self::faulty(modules, settings, Faults::default())
    }

    pub fn faulty(modules: &str, settings: &str, faults: Faults) -> Self {
        Self::start(modules, &format!("timeout_ms: 50, {settings}"), faults)
    }

    /// The same with the default timeout.
    pub fn start(modules: &str, settings: &str, faults: Faults) -> Self {
        static NEXT: AtomicU8 = AtomicU8::new(0);
        let prefix = format!("127.60.{}", NEXT.fetch_add(1, Ordering::Relaxed));
        let claim = UdpSocket::bind("127.0.0.1:0").unwrap();
        let port = claim.local_addr().unwrap().port();
        let network = format!(r#"subnet: "{prefix}.0/24", port: {port}"#);
        let sim = TestHost::start::<ModrobSim>(&format!("({network}, modules: [{modules}])"));
        let mut sim = sim.unwrap();
        sim.send("faults", &faults);
        let host = TestHost::start::<Modrob>(&format!("({network}, {settings})"));
        Self { sim, host: host.unwrap(), network: (prefix, port), _claim: claim }
    }

    /// A rig whose first discovery is over, 200 ms after the start.
    pub fn discovered(modules: &str, settings: &str) -> Self {
        let mut rig = Self::new(modules, settings);
        rig.run(200);
        rig
    }

    pub fn run(&mut self, milliseconds: u32) {
        for _ in 0..milliseconds {
            self.sim.advance(Duration::from_millis(1));
            self.host.advance(Duration::from_millis(1));
        }
        assert_eq!(self.sim.counter("hazards"), 0, "real firmware would have crashed");
    }

    pub fn faults(&mut self, module: u32, faults: Faults) {
        self.sim.send("faults", &Faults { module, ..faults });
    }

    pub fn topology(&mut self) -> Topology {
        self.host.take("topology").pop().expect("a new topology")
    }

    pub fn events(&mut self) -> Vec<(Kind, u32)> {
        self.host.take::<Event>("events").iter().map(|e| (e.kind(), e.module)).collect()
    }

    /// The one reply to a read.
    pub fn read(&mut self, module: u32, device: u32) -> Reading {
        self.host.call("read", &Read { module, device });
        self.run(160);
        let [reading] = self.host.take::<Reading>("reading").try_into().expect("one reply");
        reading
    }
}
