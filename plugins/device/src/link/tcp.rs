//! One TCP connection, which either side may make.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use robot_broker_plugin::log::warn;
use robot_broker_plugin::net::{Address, Listener, Lookup, Protocol, Role};
use robot_broker_plugin::{Buffers, Context, Ready, Result, Setup, Stream, StreamLimits, Timer};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

use super::{Event, Handler};

const NAME: &str = "connection";
const RETRY: Duration = Duration::from_millis(250);
/// How long the device may leave a connect or bytes unanswered. It bounds how late the kernel
/// delivers a command after a cut.
const PATIENCE: Duration = Duration::from_secs(2);
const KEEPALIVE: Duration = Duration::from_secs(1);
/// The kernel takes no more while this many bytes are unsent.
const UNSENT: u32 = 4096;
const LIMITS: StreamLimits = StreamLimits { read: 16 << 10, unread: 0, unwritten: 4 << 20 };

pub(crate) struct Tcp {
    address: Address,
    /// Only a server has one.
    listener: Option<Listener<TcpListener>>,
    /// While the link is down, this is still connecting.
    stream: Option<Stream<TcpStream>>,
    lookup: Option<Lookup>,
    /// Each try takes the next of a name's addresses.
    tries: usize,
    timer: Timer,
    pub why_down: Option<String>,
}

impl Tcp {
    pub fn client(peer: &Address, note: &str, setup: &mut Setup) -> Self {
        setup.endpoint("link.peer", Protocol::Tcp, Role::Send, peer, note);
        Self::new(peer, None, format!("connecting to {peer}"), setup)
    }

    pub fn server(listen: &Address, note: &str, setup: &mut Setup) -> Self {
        let listener = setup.tcp_listener("link.listen", listen, note);
        Self::new(
            listen,
            Some(listener),
            format!("waiting for the device to connect to {listen}"),
            setup,
        )
    }

    fn new(
        address: &Address,
        listener: Option<Listener<TcpListener>>,
        why: String,
        setup: &mut Setup,
    ) -> Self {
        let (address, timer) = (address.clone(), setup.timer("connect"));
        Self { address, listener, stream: None, lookup: None, tries: 0, timer, why_down: Some(why) }
    }

    pub fn start(&mut self, cx: &mut Context, buffers: Option<Buffers>) -> Result {
        self.listener.iter_mut().try_for_each(|listener| listener.open(cx))?;
        if let Some(buffers) = buffers
            && let Some(stream) = Stream::find(cx, NAME, buffers)?
        {
            (self.stream, self.why_down) = (Some(stream.with_limits(LIMITS)), None);
        } else {
            cx.after(self.timer, Duration::ZERO);
        }
        Ok(())
    }

    pub fn buffers(&self) -> Option<Buffers> {
        self.stream.as_ref().filter(|_| self.why_down.is_none()).map(Stream::buffers)
    }

    pub fn is_busy(&self) -> bool {
        self.stream.as_ref().is_some_and(|stream| stream.backlog() > 0)
    }

    pub fn send(&mut self, cx: &mut Context, bytes: &[u8]) -> bool {
        let Some(stream) = self.stream.as_mut().filter(|_| self.why_down.is_none()) else {
            return false;
        };
        stream.queue(bytes) && stream.write(cx).map_err(|error| self.fail(cx, error)).is_ok()
    }

    pub fn read(&mut self, cx: &mut Context, ready: Option<Ready>, mut each: impl Handler) {
        let outcome = match &self.listener {
            Some(listener) if ready.is_some_and(|ready| ready.is(listener)) => {
                self.accept(cx, &mut each)
            }
            _ => self.serve(cx, ready, &mut each),
        };
        if let Err(error) = outcome {
            self.fail(cx, error);
        }
    }

    pub fn on_timer(&mut self, cx: &mut Context, timer: Timer) {
        match (&self.listener, self.address.literal()) {
            _ if timer != self.timer => {}
            (Some(listener), _) => cx.again(listener),
            _ if self.why_down.is_none() => {}
            _ if self.stream.is_some() => self.fail(cx, "it does not answer"),
            (None, Some(address)) => {
                self.connect(cx, address).unwrap_or_else(|why| self.fail(cx, why))
            }
            (None, None) => match Lookup::start(cx, &self.address) {
                Ok(lookup) => self.lookup = Some(lookup),
                Err(error) => self.fail(cx, error),
            },
        }
    }

    pub fn on_wake(&mut self, cx: &mut Context) {
        let Some(found) = self.lookup.as_ref().and_then(Lookup::poll) else { return };
        (self.lookup, self.tries) = (None, self.tries.wrapping_add(1));
        let connected = found.and_then(|all| {
            let next = all.get(self.tries % all.len().max(1));
            self.connect(cx, *next.ok_or(ErrorKind::NotFound)?)
        });
        connected.unwrap_or_else(|why| self.fail(cx, why));
    }

    fn connect(&mut self, cx: &mut Context, address: SocketAddr) -> io::Result<()> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        match socket.connect(&address.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
            _ => self.adopt(cx, socket.into())?.write_later(cx),
        }
        cx.after(self.timer, PATIENCE);
        Ok(())
    }

    fn accept(&mut self, cx: &mut Context, each: &mut impl Handler) -> io::Result<()> {
        let Some(listener) = &self.listener else { return Ok(()) };
        match listener.accept() {
            Ok((socket, _)) => {
                cx.again(listener);
                self.adopt(cx, socket)?;
                self.why_down = None;
                each(cx, Event::Opened);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => {
                warn!("cannot accept a connection: {error}");
                cx.after(self.timer, RETRY);
            }
        }
        Ok(())
    }

    fn adopt(&mut self, cx: &mut Context, socket: TcpStream) -> io::Result<&mut Stream<TcpStream>> {
        let options = SockRef::from(&socket);
        options.set_tcp_nodelay(true)?;
        options.set_tcp_keepalive(
            &TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE),
        )?;
        options.set_tcp_user_timeout(Some(PATIENCE))?;
        options.set_tcp_notsent_lowat(UNSENT)?;
        self.close(cx);
        Ok(self.stream.insert(Stream::keep(cx, NAME, socket)?.with_limits(LIMITS)))
    }

    fn serve(
        &mut self,
        cx: &mut Context,
        ready: Option<Ready>,
        each: &mut impl Handler,
    ) -> io::Result<()> {
        let Some(stream) = self.stream.as_mut().filter(|it| ready.is_none_or(|ready| it.is(ready)))
        else {
            return Ok(());
        };
        if self.why_down.is_some() {
            let socket = stream.descriptor();
            socket.take_error()?.map_or(Ok(()), Err)?;
            match socket.peer_addr() {
                // On one machine, a connect to a closed port can meet itself.
                Ok(peer) if peer == socket.local_addr()? => {
                    return Err(ErrorKind::ConnectionRefused.into());
                }
                Ok(_) => self.why_down = None,
                Err(_) => return Ok(()),
            }
            each(cx, Event::Opened);
        }
        stream.read(cx, ready)?;
        if !stream.unread().is_empty() {
            each(cx, Event::Bytes(stream.unread(), stream.arrival()));
            stream.unread_mut().clear();
        }
        stream.write(cx)
    }

    fn close(&mut self, cx: &mut Context) {
        if let Some(stream) = self.stream.take() {
            stream.close(cx);
        }
    }

    fn fail(&mut self, cx: &mut Context, why: impl Display) {
        self.close(cx);
        self.why_down = Some(format!("no connection with the device at {}: {why}", self.address));
        cx.after(self.timer, RETRY);
    }
}
