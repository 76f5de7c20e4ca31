//! Many datagrams in one system call, with no allocation.

#![allow(unsafe_code)]

use std::io;
use std::mem::{self, MaybeUninit};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use socket2::{SockAddr, SockAddrStorage};

use super::stamps::Stamps;
use crate::{Context, Named, Time};

/// The most datagrams in one call.
pub const BATCH: usize = 64;
/// If a socket was empty this lately, that is as good as the kernel's timestamps, and cheaper.
const LATELY: Duration = Duration::from_millis(2);

/// The control message that holds a datagram's timestamp.
#[derive(Clone, Copy)]
#[repr(C)]
struct Stamp {
    header: libc::cmsghdr,
    time: libc::timespec,
}

/// Reusable buffers for `recvmmsg`.
///
/// ```
/// use std::net::UdpSocket;
///
/// use robot_broker_plugin::messages::std_msgs::UInt64;
/// use robot_broker_plugin::net::{BATCH, Listener, ReceiveBatch};
/// use robot_broker_plugin::{Context, Output, Plugin, Ready, Result, Setup};
///
/// /// Publishes the length of each datagram.
/// struct Lengths {
///     socket: Listener<UdpSocket>,
///     batch: ReceiveBatch,
///     lengths: Output<UInt64>,
/// }
///
/// impl Plugin for Lengths {
///     const NAME: &str = "lengths";
///     type Config = ();
///
///     fn new(_: (), setup: &mut Setup) -> Result<Self> {
///         let socket = setup.udp_listener("", &"127.0.0.1:0".parse()?, "");
///         Ok(Self { socket, batch: ReceiveBatch::new(1500), lengths: setup.output("lengths") })
///     }
///
///     fn start(&mut self, cx: &mut Context) -> Result {
///         self.socket.open(cx)?;
///         Ok(self.batch.use_timestamps(cx, &self.socket)?)
///     }
///
///     fn on_ready(&mut self, cx: &mut Context, _: Ready) -> Result {
///         self.batch.read(cx, &self.socket, BATCH)?;
///         for datagram in self.batch.iter() {
///             let length = UInt64 { data: datagram.length as u64 };
///             cx.publish_at(self.lengths, datagram.arrival(), &length);
///         }
///         Ok(())
///     }
/// }
///
/// # fn main() -> Result {
/// let mut host = robot_broker_testing::TestHost::start::<Lengths>("()")?;
/// UdpSocket::bind("127.0.0.1:0")?.send_to(b"hello", host.listen_address())?;
/// host.run_until(|host| host.published("lengths") == 1);
/// assert_eq!(host.take::<UInt64>("lengths"), [UInt64 { data: 5 }]);
/// # Ok(()) }
/// ```
pub struct ReceiveBatch {
    size: usize,
    count: usize,
    bytes: Vec<u8>,
    senders: Vec<libc::sockaddr_in6>,
    /// Empty until timestamps are in use.
    controls: Vec<Stamp>,
    stamps: Option<Stamps>,
    /// When the socket was last seen empty, and the time of the last read.
    arrivals: (Time, Time),
    /// Whether the last read asked for timestamps.
    stamped: bool,
    // The headers point into the other vectors, which are never resized.
    _vectors: Vec<libc::iovec>,
    headers: Vec<libc::mmsghdr>,
}

// SAFETY: its pointers lead only to heap memory that it owns.
unsafe impl Send for ReceiveBatch {}

/// A datagram in a [`ReceiveBatch`].
pub struct Datagram<'a> {
    /// Its bytes, cut to the batch's size.
    pub bytes: &'a [u8],
    /// Its length on the wire.
    pub length: usize,
    sender: &'a libc::sockaddr_in6,
    arrival: Time,
}

impl ReceiveBatch {
    /// Buffers for [`BATCH`] datagrams of up to `size` bytes.
    pub fn new(size: usize) -> Self {
        let mut bytes = vec![0_u8; size.checked_mul(BATCH).expect("the size is too large")];
        // SAFETY: all zeros is a valid socket address.
        let mut senders = vec![unsafe { mem::zeroed::<libc::sockaddr_in6>() }; BATCH];
        let (first_byte, first_sender) = (bytes.as_mut_ptr(), senders.as_mut_ptr());
        let slot = |at: usize| vector(first_byte.wrapping_add(at * size), size);
        let mut vectors: Vec<_> = (0..BATCH).map(slot).collect();
        let first_vector = vectors.as_mut_ptr();
        let slot = |at: usize| {
            let sender = first_sender.wrapping_add(at).cast();
            header(first_vector.wrapping_add(at), sender, size_of::<libc::sockaddr_in6>() as u32)
        };
        let headers = (0..BATCH).map(slot).collect();
        Self {
            size,
            count: 0,
            bytes,
            senders,
            controls: Vec::new(),
            stamps: None,
            arrivals: Default::default(),
            stamped: false,
            _vectors: vectors,
            headers,
        }
    }

    /// The most bytes that it holds of one datagram.
    pub fn size(&self) -> usize {
        self.size
    }

    /// For `start`: has the kernel note when each datagram comes, so that after a stall or under
    /// a flood the new ones are not taken to be as old as the first.
    pub fn use_timestamps(
        &mut self,
        cx: &mut Context,
        socket: &Named<UdpSocket>,
    ) -> io::Result<()> {
        match enable(socket, libc::SOL_SOCKET, libc::SO_TIMESTAMPNS) {
            // An emulator may lack them. A datagram is then as old as the socket's last empty look.
            Err(error) if error.raw_os_error() == Some(libc::ENOPROTOOPT) => return Ok(()),
            other => other?,
        }
        // SAFETY: all zeros is a valid control message.
        self.controls.resize(BATCH, unsafe { mem::zeroed() });
        self.stamps = Some(Stamps::new(cx.now()));
        // Only what comes after the socket has been drained is sure to have a timestamp.
        cx.again(socket);
        Ok(())
    }

    /// As [`receive`](Self::receive), for `on_ready`. Each datagram gets its
    /// [arrival](Datagram::arrival), and the socket is reported again if more may be left.
    /// To leave the socket unread for a while, stop [watching](Context::watch) it.
    #[inline]
    pub fn read(
        &mut self,
        cx: &mut Context,
        socket: &Named<UdpSocket>,
        limit: usize,
    ) -> io::Result<usize> {
        let (last_empty, now) = (cx.arrival(socket), cx.now());
        let stamped =
            now - last_empty > LATELY && self.stamps.as_mut().is_some_and(|it| it.check(now));
        if stamped || self.stamped {
            self.ask_for_timestamps(stamped);
        }
        self.arrivals = (last_empty, now);
        let received = self.receive(socket, limit);
        match received {
            Ok(count) if count < limit.min(BATCH) => {
                self.stamps.iter_mut().for_each(Stamps::on_drained)
            }
            // An ICMP error about an earlier send fails one read.
            _ => cx.again(socket),
        }
        received
    }

    #[cold]
    fn ask_for_timestamps(&mut self, wanted: bool) {
        self.stamped = wanted;
        let first = self.controls.as_mut_ptr();
        for (at, header) in self.headers.iter_mut().enumerate() {
            let (control, size) = match wanted {
                true => (first.wrapping_add(at).cast(), size_of::<Stamp>()),
                false => (std::ptr::null_mut(), 0),
            };
            (header.msg_hdr.msg_control, header.msg_hdr.msg_controllen) = (control, size as _);
        }
    }

    #[inline]
    fn arrival(&self, at: usize) -> Time {
        let (last_empty, now) = self.arrivals;
        let Some(stamps) = self.stamps.as_ref().filter(|_| self.stamped) else { return last_empty };
        let Stamp { header, time } = self.controls[at];
        let is_stamp = self.headers[at].msg_hdr.msg_controllen > 0
            && (header.cmsg_level, header.cmsg_type) == (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS);
        if is_stamp { stamps.convert(time).max(last_empty).min(now) } else { last_empty }
    }

    /// Reads up to `limit` datagrams, and at most [`BATCH`], in place of the last ones. Fewer
    /// means that the socket is drained or has an error to report.
    pub fn receive(&mut self, socket: &UdpSocket, limit: usize) -> io::Result<usize> {
        self.count = 0;
        let (headers, limit) = (self.headers.as_mut_ptr(), limit.min(BATCH) as u32);
        let flags = libc::MSG_DONTWAIT | libc::MSG_TRUNC;
        // SAFETY: there are at least `limit` headers, and each points at buffers of its own.
        let count = unsafe {
            libc::recvmmsg(socket.as_raw_fd(), headers, limit, flags as _, std::ptr::null_mut())
        };
        match checked(count as isize) {
            Ok(count) => self.count = count,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        Ok(self.count)
    }

    /// The datagrams of the last [`receive`](Self::receive).
    pub fn iter(&self) -> impl Iterator<Item = Datagram<'_>> {
        self.headers[..self.count].iter().enumerate().map(|(at, header)| {
            let length = header.msg_len as usize;
            let bytes = &self.bytes[at * self.size..][..length.min(self.size)];
            Datagram { bytes, length, sender: &self.senders[at], arrival: self.arrival(at) }
        })
    }
}

impl Datagram<'_> {
    /// When it reached the machine, if it came from [`ReceiveBatch::read`]: the kernel's timestamp,
    /// or else the last time that the socket was seen empty.
    pub fn arrival(&self) -> Time {
        self.arrival
    }

    /// Who sent it.
    pub fn sender(&self) -> SocketAddr {
        let mut storage = SockAddrStorage::zeroed();
        // SAFETY: the storage fits any address, and the family in it decides how it is read.
        let address = unsafe {
            *storage.view_as() = *self.sender;
            SockAddr::new(storage, size_of::<libc::sockaddr_in6>() as u32)
        };
        address.as_socket().expect("a UDP socket gives IP addresses")
    }
}

/// Sends the first [`BATCH`] of `datagrams` to `peer`, and returns how many went. An error is
/// about the first one.
pub fn send_batch<'a>(
    socket: &UdpSocket,
    peer: SocketAddr,
    datagrams: impl IntoIterator<Item = &'a [u8]>,
) -> io::Result<usize> {
    let mut datagrams = datagrams.into_iter().peekable();
    let Some(first) = datagrams.next() else { return Ok(0) };
    if datagrams.peek().is_none() {
        // The kernel has less to copy and check for a plain send.
        return socket.send_to(first, peer).map(|_| 1);
    }
    let peer = SockAddr::from(peer);
    let mut vectors = [const { MaybeUninit::<libc::iovec>::uninit() }; BATCH];
    let mut headers = [const { MaybeUninit::<libc::mmsghdr>::uninit() }; BATCH];
    let mut count = 0;
    for ((slot, entry), bytes) in
        vectors.iter_mut().zip(&mut headers).zip([first].into_iter().chain(datagrams))
    {
        let slot = slot.write(vector(bytes.as_ptr().cast_mut(), bytes.len()));
        entry.write(header(slot, peer.as_ptr().cast_mut().cast(), peer.len()));
        count += 1;
    }
    let (fd, headers) = (socket.as_raw_fd(), headers.as_mut_ptr().cast());
    // SAFETY: `count` headers are written, and the kernel only reads what they point at.
    checked(unsafe { libc::sendmmsg(fd, headers, count, libc::MSG_DONTWAIT as _) } as isize)
}

/// Has the kernel report ICMP errors, such as a peer's refusal, for an unconnected socket.
///
/// Each one then fails one send or receive, shows as [`trouble`](crate::Ready::trouble), and takes
/// up receive buffer until [`take_error`] fetches it.
pub fn report_errors(socket: &UdpSocket) -> io::Result<()> {
    if socket.local_addr()?.is_ipv6() {
        enable(socket, libc::SOL_IPV6, libc::IPV6_RECVERR)?;
    }
    enable(socket, libc::SOL_IP, libc::IP_RECVERR)
}

fn enable(socket: &UdpSocket, level: libc::c_int, option: libc::c_int) -> io::Result<()> {
    let on: libc::c_int = 1;
    let (value, size) = ((&raw const on).cast(), size_of_val(&on) as u32);
    // SAFETY: `value` points at `size` bytes.
    let result = unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, value, size) };
    checked(result as isize).map(drop)
}

/// The oldest error that [`report_errors`] has queued.
pub fn take_error(socket: &UdpSocket) -> Option<io::Error> {
    let mut control = [0_u64; 32];
    let mut message = header(std::ptr::null_mut(), std::ptr::null_mut(), 0).msg_hdr;
    message.msg_iovlen = 0;
    message.msg_control = control.as_mut_ptr().cast();
    message.msg_controllen = size_of_val(&control) as _;
    let flags = libc::MSG_ERRQUEUE | libc::MSG_DONTWAIT;
    // SAFETY: `message` points only at `control`, which is aligned for the headers read from it.
    unsafe {
        checked(libc::recvmsg(socket.as_raw_fd(), &mut message, flags)).ok()?;
        let mut entry = libc::CMSG_FIRSTHDR(&message);
        while let Some(found) = entry.as_ref() {
            if let (libc::SOL_IP, libc::IP_RECVERR) | (libc::SOL_IPV6, libc::IPV6_RECVERR) =
                (found.cmsg_level, found.cmsg_type)
            {
                let error =
                    libc::CMSG_DATA(entry).cast::<libc::sock_extended_err>().read_unaligned();
                return Some(io::Error::from_raw_os_error(error.ee_errno as i32));
            }
            entry = libc::CMSG_NXTHDR(&message, entry);
        }
    }
    Some(io::ErrorKind::Other.into())
}

fn vector(start: *mut u8, length: usize) -> libc::iovec {
    libc::iovec { iov_base: start.cast(), iov_len: length }
}

fn header(vector: *mut libc::iovec, address: *mut libc::c_void, length: u32) -> libc::mmsghdr {
    // SAFETY: all zeros is a valid header.
    let mut header: libc::mmsghdr = unsafe { mem::zeroed() };
    (header.msg_hdr.msg_name, header.msg_hdr.msg_namelen) = (address, length);
    (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (vector, 1);
    header
}

fn checked(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
