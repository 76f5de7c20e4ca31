//! The simulator against the bytes captured from the firmware.

use std::net::UdpSocket;
use std::time::Duration;

use plugin_modrob::Write;
use plugin_modrob_sim::{Attach, Detach, Done, Hazard, Joint, ModrobSim, Stall};
use robot_broker_testing::{TestHost, hex};

struct Bench {
    host: TestHost,
    client: UdpSocket,
    subnet: u8,
    port: u16,
}

impl Bench {
    fn new(subnet: u8) -> Self {
        Self::with(subnet, "")
    }

    fn with(subnet: u8, more: &str) -> Self {
        let client = UdpSocket::bind("127.0.0.1:0").unwrap();
        client.set_nonblocking(true).unwrap();
        let port = client.local_addr().unwrap().port();
        let config = format!(
            r#"(subnet: "127.61.{subnet}.0/24", port: {port}, modules: [
                (id: 131,
                 ports: [(to: 130, at: (0, 0), inward: (1, 0)), (to: 132, at: (160, 0), inward: (-1, 0))],
                 outline: [(0, 20), (160, 20), (160, -20), (0, -20)],
                 devices: [(data: [235, 3], attributes: [7, 8, 9]), (command_size: 1, attributes: [5, 6, 7])]),
                (id: 140, detached: true, ports: [()]), {more}
            ])"#
        );
        Self { host: TestHost::start::<ModrobSim>(&config).unwrap(), client, subnet, port }
    }

    fn tell(&mut self, id: u8, request: &str) {
        let before = self.host.counter("requests");
        let address = format!("127.61.{}.{id}:{}", self.subnet, self.port);
        self.client.send_to(&hex(request), address).unwrap();
        self.host.run_until(|host| host.counter("requests") > before);
    }

    /// The modules that stall in this time, each with how long it was held.
    fn stalls(&mut self, milliseconds: u64) -> Vec<(u32, u32)> {
        self.host.advance(Duration::from_millis(milliseconds));
        self.host.take::<Stall>("stalls").iter().map(|s| (s.module, s.duration_ms)).collect()
    }

    fn ask(&mut self, id: u8, request: &str) -> Vec<u8> {
        self.tell(id, request);
        self.host.advance(Duration::from_millis(5));
        let (mut buffer, mut length) = ([0; 300], 0);
        self.host.run_until(|_| self.client.recv(&mut buffer).map(|n| length = n).is_ok());
        buffer[..length].to_vec()
    }
}

#[test]
fn replies_are_the_captured_bytes() {
    let mut bench = Bench::new(1);
    let structure = "02 82 84 0c 000000000100 00a00000ff00 10 00000014 00a00014 00a0ffec 0000ffec";
    assert_eq!(bench.ask(255, "00 00"), hex(structure));
    assert_eq!(bench.ask(131, "00 01"), hex("05 00 02 07 08 09  05 01 00 05 06 07"));
    bench.tell(131, "82 5a");
    bench.tell(131, "82 5a 5a");
    bench.tell(131, "09");
    assert_eq!(bench.ask(131, "01"), hex("eb 03"), "nothing answered the three before");
    let written = Write { module: 131, device: 2, data: vec![0x5a] };
    assert_eq!(bench.host.take::<Write>("writes"), [written]);
    assert_eq!(bench.host.counter("hazards"), 0);
}

#[test]
fn requests_that_harm_real_firmware_are_recorded() {
    let mut bench = Bench::new(2);
    let requests = ["02", "81", "89 00", "80", "00 00"];
    requests.iter().for_each(|request| bench.tell(131, request));
    bench.host.advance(Duration::from_millis(5));
    let hazards = bench.host.take::<Hazard>("hazard");
    assert_eq!(Vec::from_iter(hazards.into_iter().map(|h| h.request)), requests.map(hex));
    assert_eq!(bench.host.counter("hazards"), 5);
}

#[test]
fn impossible_changes_are_refused_with_the_reason() {
    let mut host = Bench::new(3).host;
    let joint = |neighbour_port| vec![Joint { port: 0, neighbour: 131, neighbour_port }];
    host.send("detach", &Detach { module: 9 });
    host.send("attach", &Attach { module: 140, joints: joint(5) });
    host.send("attach", &Attach { module: 140, joints: joint(0) });
    assert_eq!(
        Vec::from_iter(host.take::<Done>("done").into_iter().map(|done| done.error)),
        [
            "the config has no module 9; it has [131, 140]",
            "module 131 has no port 5",
            "port 0 of module 131 holds module 130"
        ]
    );
}

#[test]
fn it_never_leaves_loopback() {
    let config = r#"(subnet: "192.168.4.0/24", modules: [])"#;
    let problems = TestHost::builder::<ModrobSim>(config).problems();
    assert_eq!(problems[0].message, "the simulator runs only on loopback");
}

const PAIR: &str =
    "(id: 1, ports: [(to: 2)], devices: [(data: [1], read_ms: 4), (data: [2], read_ms: 6)]),
                    (id: 2, ports: [(to: 1)])";

#[test]
fn a_module_that_enters_discovery_over_5_ms_late_stalls_for_5_s() {
    let mut bench = Bench::with(4, PAIR);
    for (read, stalls) in [("01", vec![]), ("02", vec![(2, 11), (1, 5000)])] {
        bench.tell(1, read);
        bench.tell(255, "00 00");
        assert_eq!(bench.stalls(6000), stalls);
    }
}

#[test]
fn each_further_broadcast_renews_a_stall() {
    let mut bench = Bench::with(5, PAIR);
    bench.tell(1, "02");
    for _ in 0..10 {
        bench.tell(255, "00 00");
        assert!(bench.stalls(1000).iter().any(|(_, held)| *held > 10));
    }
    assert_eq!(bench.stalls(5000), [(1, 5000)]);
    bench.tell(255, "00 00");
    assert_eq!(bench.stalls(6000), [(0, 0); 0]);
}
