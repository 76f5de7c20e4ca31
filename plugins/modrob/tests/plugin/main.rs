//! The plugin against the simulator, on real loopback sockets and a virtual clock.

mod devices;
mod discovery;
mod rig;
mod stalls;
mod stop;
