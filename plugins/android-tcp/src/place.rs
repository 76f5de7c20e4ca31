//! Lets an instance that starts after a crash tell whether its connection stands between two frames.
//!
//! The kernel knows how many bytes have been read. The checkpoint says at which of those counts a
//! frame ends. Commands all have one size, so it need not be written anew for each.

#![allow(unsafe_code)]

use std::io;
use std::net::TcpStream;
use std::os::fd::AsRawFd;

use serde::{Deserialize, Serialize};

/// Frames end after `read` bytes, and after every `stride` more.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct FrameEnds {
    pub read: u64,
    pub stride: u64,
}

impl FrameEnds {
    pub fn include(self, read: u64) -> bool {
        read.checked_sub(self.read).is_some_and(|more| more.is_multiple_of(self.stride))
    }
}

/// How many bytes have been read from `stream`, by anyone. `None` if more come while it asks.
pub(crate) fn bytes_read(stream: &TcpStream) -> Option<u64> {
    (0..3).find_map(|_| {
        let (received, unread) =
            (bytes_received(stream).ok()?, rustix::io::ioctl_fionread(stream).ok()?);
        received
            .checked_sub(unread)
            .filter(|_| bytes_received(stream).is_ok_and(|now| now == received))
    })
}

fn bytes_received(stream: &TcpStream) -> io::Result<u64> {
    // `tcpi_bytes_received` of `struct tcp_info` in <linux/tcp.h>, since Linux 4.1.
    const AT: usize = 128 / size_of::<u64>();
    let mut facts = [0_u64; AT + 1];
    let mut size = size_of_val(&facts) as libc::socklen_t;
    let (fd, buffer) = (stream.as_raw_fd(), facts.as_mut_ptr().cast());
    // SAFETY: the kernel writes at most `size` bytes to the buffer.
    match unsafe { libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, buffer, &mut size) } {
        0 if size as usize == size_of_val(&facts) => Ok(facts[AT]),
        0 => Err(io::ErrorKind::Unsupported.into()),
        _ => Err(io::Error::last_os_error()),
    }
}
