//! SocketCAN.

use std::io::{self, ErrorKind};
use std::time::Duration;

use robot_broker_plugin::{Context, Interest, Named};
use socketcan::{
    CanAnyFrame, CanDataFrame, CanFdFrame, CanFdSocket, CanFilter, EmbeddedFrame, ExtendedId,
    Frame as _, Socket as _, SocketOptions, StandardId,
};

use super::{Outage, Reading};
use crate::{Frame, Id};

const FRAMES_PER_TURN: usize = 128;
/// Each try makes the kernel look for a module to load.
const NO_CAN_RETRY: Duration = Duration::from_secs(5);
const ERRORS: u32 = libc::CAN_ERR_BUSOFF | libc::CAN_ERR_CRTL | libc::CAN_ERR_TX_TIMEOUT;

pub(super) struct Socket {
    socket: Named<CanFdSocket>,
    interface: String,
}

impl Socket {
    pub fn open(
        cx: &mut Context,
        interface: &str,
        filter: Option<&[Id]>,
        fd: bool,
    ) -> Result<Self, Outage> {
        let failed = |error| outage(interface, error);
        // A socket's filter is shared with the instance that may yet resume, so it is never changed.
        let name = format!("can {interface} fd={fd} {filter:?}");
        let socket = match cx.find(&name, Interest::Read).map_err(failed)? {
            Some(socket) => socket,
            None => {
                let socket = bind(interface, filter).map_err(failed)?;
                check_link(interface, fd)?;
                cx.keep(&name, socket, Interest::Read).map_err(failed)?
            }
        };
        Ok(Self { socket, interface: interface.to_owned() })
    }

    pub fn close(self, cx: &mut Context) {
        cx.close(self.socket);
    }

    /// Returns false if the transmit queue is full.
    pub fn send(&mut self, frame: &Frame) -> Result<bool, Outage> {
        let written = kernel_frame(frame).map_or_else(
            || Err(ErrorKind::InvalidInput.into()),
            |frame| self.socket.write_frame(&frame),
        );
        match written {
            Ok(()) => Ok(true),
            // The socket's own buffer gives EAGAIN, the interface's queue ENOBUFS.
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS)) => {
                Ok(false)
            }
            Err(error) => Err(outage(&self.interface, error)),
        }
    }

    pub fn receive(
        &mut self,
        cx: &mut Context,
        mut each: impl FnMut(&mut Context, Reading),
    ) -> Result<(), Outage> {
        let arrival = cx.arrival(&self.socket);
        for _ in 0..FRAMES_PER_TURN {
            match self.socket.read_frame() {
                Ok(CanAnyFrame::Error(error)) if error.error_bits() & libc::CAN_ERR_BUSOFF != 0 => {
                    return Err(bus_off(&self.interface));
                }
                Ok(CanAnyFrame::Error(_)) => each(
                    cx,
                    Reading::Trouble(
                        "the CAN controller reports errors; check the wiring and the bit rate",
                    ),
                ),
                Ok(CanAnyFrame::Remote(_)) => {}
                Ok(frame) => {
                    let fd = matches!(frame, CanAnyFrame::Fd(_));
                    let id = Id::new(frame.raw_id(), frame.is_extended());
                    if let Some(frame) = id.and_then(|id| Frame::new(id, frame.data(), fd)) {
                        each(cx, Reading::Frame(&frame, arrival));
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(outage(&self.interface, error)),
            }
        }
        cx.again(&self.socket);
        Ok(())
    }
}

fn bind(interface: &str, filter: Option<&[Id]>) -> io::Result<CanFdSocket> {
    let socket = CanFdSocket::open(interface).map_err(|error| {
        // The interface is looked up first, which would hide that the kernel has no CAN at all.
        let protocol = Some(libc::CAN_RAW.into());
        socket2::Socket::new(libc::AF_CAN.into(), socket2::Type::RAW, protocol)
            .err()
            .unwrap_or(error)
    })?;
    socket.set_nonblocking(true)?;
    socket.set_error_filter(ERRORS)?;
    if let Some(ids) = filter {
        socket.set_filters(&ids.iter().map(exactly).collect::<Vec<_>>())?;
    }
    // Binding to an interface that is down succeeds, and leaves ENETDOWN pending.
    socket.as_raw_socket().take_error()?.map_or(Ok(socket), Err)
}

fn exactly(id: &Id) -> CanFilter {
    let (flag, mask) = match id.is_extended() {
        true => (libc::CAN_EFF_FLAG, libc::CAN_EFF_MASK),
        false => (0, libc::CAN_SFF_MASK),
    };
    CanFilter::new(id.number() | flag, mask | libc::CAN_EFF_FLAG | libc::CAN_RTR_FLAG)
}

/// A controller that is bus-off has no carrier, and one without CAN FD has a small MTU.
fn check_link(interface: &str, fd: bool) -> Result<(), Outage> {
    let number = |name: &str| {
        let text = std::fs::read_to_string(format!("/sys/class/net/{interface}/{name}"));
        text.ok()?.trim().parse::<usize>().ok()
    };
    if number("carrier") == Some(0) {
        return Err(bus_off(interface));
    }
    if fd && number("mtu") == Some(libc::CAN_MTU) {
        return Err(format!(
            "{interface} is not set up for CAN FD; give it `fd on`, or remove `fd`"
        )
        .into());
    }
    Ok(())
}

fn kernel_frame(frame: &Frame) -> Option<CanAnyFrame> {
    let id: socketcan::Id = match frame.id.is_extended() {
        true => ExtendedId::new(frame.id.number())?.into(),
        false => StandardId::new(frame.id.number() as u16)?.into(),
    };
    if !frame.is_fd() {
        return Some(CanDataFrame::new(id, frame.data())?.into());
    }
    let mut frame = CanFdFrame::new(id, frame.data())?;
    frame.set_brs(true);
    Some(frame.into())
}

fn bus_off(interface: &str) -> Outage {
    Outage::from(format!(
        "{interface} is bus-off; check the wiring and the bit rate. It recovers by itself if it was \
         set up with `ip link set {interface} type can restart-ms 100`"
    ))
}

fn outage(interface: &str, error: io::Error) -> Outage {
    Outage::from(match error.raw_os_error() {
        Some(libc::EAFNOSUPPORT | libc::EPROTONOSUPPORT) => {
            let why = "this kernel has no CAN support; try `modprobe can_raw`, or use `Slcan`";
            return Outage(format!("cannot open {interface}: {why}"), NO_CAN_RETRY);
        }
        Some(libc::ENODEV | libc::ENXIO) => {
            format!("there is no CAN interface {interface}; is the adapter plugged in?")
        }
        Some(libc::ENETDOWN) => format!("{interface} is down; run `ip link set {interface} up`"),
        _ => format!("cannot use {interface}: {error}"),
    })
}
