//! A thread for each connection, so that no browser can hold the loop.

use std::io;
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crate::site::Site;

const MAX_CONNECTIONS: usize = 64;
/// The loop moves motors, so it goes first when both want the same core.
const NICENESS: i32 = 5;

/// Dropping it hangs up and joins the threads.
#[derive(Default)]
pub(crate) struct Connections {
    open: Vec<(std::sync::Weak<TcpStream>, JoinHandle<()>)>,
    accepted: u64,
}

impl Connections {
    pub fn serve(&mut self, stream: TcpStream, site: &Arc<Site>) -> io::Result<()> {
        self.open.retain(|(_, thread)| !thread.is_finished());
        if self.open.len() >= MAX_CONNECTIONS {
            return Err(io::Error::other(format!("{MAX_CONNECTIONS} are open already")));
        }
        self.accepted += 1;
        let (stream, site, number) = (Arc::new(stream), site.clone(), self.accepted);
        let handle = Arc::downgrade(&stream);
        let thread = thread::Builder::new().name("web".to_owned()).spawn(move || {
            // On Linux this is for the calling thread alone, and failing costs only latency.
            let _ = rustix::process::nice(NICENESS);
            // A browser that goes away in the middle is its own business.
            let _ = site.serve(&stream, number);
            let _ = stream.shutdown(Shutdown::Write);
        })?;
        self.open.push((handle, thread));
        Ok(())
    }

    pub fn hang_up(&self) {
        for stream in self.open.iter().filter_map(|(stream, _)| stream.upgrade()) {
            // This fails only if the other end was first.
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Connections {
    fn drop(&mut self) {
        self.hang_up();
        self.open.drain(..).for_each(|(_, thread)| drop(thread.join()));
    }
}
