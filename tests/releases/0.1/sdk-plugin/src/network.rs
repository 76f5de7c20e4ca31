//! Returns each datagram to its sender, and holds one TCP client.

use std::net::{TcpListener, TcpStream, UdpSocket};

use robot_broker_plugin::net::{self, Address, Listener, Lookup, Protocol, ReceiveBatch, Role};
use robot_broker_plugin::{Context, Interest, Named, Ready, Result, Setup};

pub(crate) struct Network {
    address: Address,
    udp: Listener<UdpSocket>,
    tcp: Listener<TcpListener>,
    client: Option<Named<TcpStream>>,
    batch: ReceiveBatch,
}

impl Network {
    pub fn new(address: Address, setup: &mut Setup) -> Self {
        let note = format!("{} at port {}", address.host(), address.port());
        setup.endpoint("listen", Protocol::Udp, Role::Send, &address, &note);
        Self {
            udp: setup.udp_listener("listen", &address, "echo"),
            tcp: setup.tcp_listener("listen", &address, "one client"),
            client: None,
            batch: ReceiveBatch::new(64),
            address,
        }
    }

    pub fn start(&mut self, cx: &mut Context) -> Result {
        self.udp.open(cx)?;
        self.tcp.open(cx)?;
        net::report_errors(&self.udp)?;
        self.client = cx.find("client", Interest::Read)?;
        if self.address.literal().is_none() {
            Lookup::start(cx, &self.address)?.poll().transpose()?;
        }
        Ok(())
    }

    pub fn on_ready(&mut self, cx: &mut Context, ready: Ready) -> Result {
        if ready.is(&self.udp) && ready.readable() {
            while net::take_error(&self.udp).is_some() {}
            if self.batch.receive(&self.udp, net::BATCH)? == net::BATCH {
                cx.again(&self.udp);
            }
            for datagram in self.batch.iter().filter(|one| one.length == one.bytes.len()) {
                net::send_batch(&self.udp, datagram.sender(), [datagram.bytes])?;
            }
        } else if let Ok((stream, _)) = self.tcp.accept() {
            self.client = Some(cx.keep("client", stream, Interest::ReadWrite)?);
        } else if let Some(client) = self.client.take_if(|_| ready.trouble()) {
            cx.close(client);
        } else if let Some(client) = self.client.as_ref().filter(|_| ready.writable()) {
            cx.watch(client, Interest::Read);
        }
        Ok(())
    }
}
