//! From a phone's TCP write to the last byte of the base's package on a serial CAN adapter, through
//! the quick start's five plugins. Beside it, a bare relay makes the same read and the same write.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use rig::{Broker, Bus, SocketKind, Spread, Target, report};

const ROUNDS: usize = 15;
const COMMANDS: usize = 500;
/// Between commands, so that each finds everything asleep, as a phone's does. The broker paces
/// frames to the bus, on which a command takes 0.4 ms.
const PAUSE: Duration = Duration::from_millis(1);

/// The microseconds of each command. Every one must reach the bus.
fn drive(phone: &mut TcpStream, bus: &mut Bus) -> Vec<f64> {
    rig::timed(COMMANDS, |number| {
        // The base's repeats of the command before have another speed.
        let speed = (1 + number % 64) as f32 / 128.0;
        let command = rig::phone_command(speed);
        std::thread::sleep(PAUSE);
        let began = Instant::now();
        phone.write_all(&command).unwrap();
        bus.await_speed(speed);
        began.elapsed()
    })
}

fn side_by_side() {
    let [mut relay_bus, mut broker_bus] = [(); 2].map(|()| Bus::open());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut relay_phone = rig::connect(listener.local_addr().unwrap());
    let _relay = relay_bus.relay(listener, SocketKind::Tcp);
    let mut broker = Broker::start(&broker_bus.drive_table("", ""));
    broker_bus.await_speed(0.0);
    let mut phone = broker.connect("android");

    let (mut bare, mut ours) = (Spread::default(), Spread::default());
    for _ in 0..ROUNDS {
        bare.push(&drive(&mut relay_phone, &mut relay_bus));
        ours.push(&drive(&mut phone, &mut broker_bus));
    }
    bare.report("  bare relay");
    ours.report("  broker");
    report("  broker over relay, median", &ours.medians.over(&bare.medians), Target::None);
    report("  broker over relay, 99th percentile", &ours.tails.over(&bare.tails), Target::None);
}

fn main() {
    rig::begin();
    rig::pin(0);
    println!("every process on one core");
    side_by_side();
    rig::unpin();
    println!("on two cores, unpinned");
    side_by_side();
}
