//! A TCP server for one client, which gets each line back behind the build's name.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use robot_broker_plugin::net::{Address, Listener};
use robot_broker_plugin::{Context, Interest, Named, Result, Setup};

pub struct Lines {
    listener: Listener<TcpListener>,
    client: Option<Named<TcpStream>>,
}

impl Lines {
    pub fn new(address: &Address, setup: &mut Setup) -> Self {
        Self { listener: setup.tcp_listener("listen", address, "lines"), client: None }
    }

    pub fn start(&mut self, cx: &mut Context) -> Result {
        self.client = cx.find("client", Interest::Read)?;
        self.listener.open(cx)
    }

    pub fn serve(&mut self, cx: &mut Context, half_line: &mut Vec<u8>, build: &str) -> Result {
        while let Ok((client, _)) = self.listener.accept() {
            client.set_nonblocking(true)?;
            self.client = Some(cx.keep("client", client, Interest::Read)?);
        }
        let Some(client) = &mut self.client else { return Ok(()) };
        let ended = client.read_to_end(half_line).is_ok();
        while let Some(end) = half_line.iter().position(|byte| *byte == b'\n') {
            let line: Vec<u8> = half_line.drain(..=end).collect();
            client.write_all(&[build.as_bytes(), b": ", &line].concat())?;
        }
        self.client.take_if(|_| ended).into_iter().for_each(|client| cx.close(client));
        Ok(())
    }
}
