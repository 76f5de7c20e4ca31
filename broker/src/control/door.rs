//! Takes the control socket's clients, on a thread of its own, and gives each a thread. It owns the
//! seats, keeps some for stops, and makes the socket anew if its file is removed.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use robot_broker_host::{Clock, Time, log};
use rustix::event::{PollFd, PollFlags, Timespec, epoll, poll};
use rustix::fs::inotify;
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use tracing::Level;

use super::server::{Conversation, Unfinished, respond};
use super::socket::Place;
use super::{Request, describe_user};
use crate::error::refused;
use crate::handover::Seat;
use crate::system::{peer_user, thread};
use crate::{Handle, lock};

pub(super) const MAX_CLIENTS: usize = 64;
/// How many more are heard, for a stop or a release alone. A newcomer displaces the oldest.
const RESERVED_SEATS: usize = 8;
/// How long a removed file stays away, so that whoever is removing its folder can finish.
const REMAKE_DELAY: Duration = Duration::from_millis(100);
/// How often the file is looked for while it cannot be watched or made.
const RETRY: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

/// What the clients' threads share with the one that takes them.
pub(super) struct Entrance {
    listener: Mutex<Arc<UnixListener>>,
    /// No client that is still to be taken has connected before this time.
    last_empty: AtomicU64,
}

pub(super) struct Door {
    place: Place,
    entrance: Arc<Entrance>,
    epoll: OwnedFd,
    /// Tells of files that leave the socket's folder.
    removals: Option<OwnedFd>,
    /// Closed to take a client when no descriptor is left.
    spare: Option<File>,
    /// Each client within the limit has a hold on its count.
    clients: Arc<()>,
    reserved: VecDeque<Weak<UnixStream>>,
    handle: Handle,
    requests: Weak<()>,
}

impl Entrance {
    /// Notes whether any client waits now. Returns true if none does.
    pub fn look(&self) -> bool {
        let (listener, now) = (lock(&self.listener).clone(), Clock::System.now());
        let empty =
            poll(&mut [PollFd::new(&listener, PollFlags::IN)], Some(&Timespec::default())) == Ok(0);
        if empty {
            self.last_empty.fetch_max(now.0, Ordering::Relaxed);
        }
        empty
    }
}

impl Door {
    pub fn new(place: Place, handle: Handle, requests: Weak<()>) -> io::Result<Self> {
        let listener = Mutex::new(place.listener());
        let mut door = Self {
            entrance: Arc::new(Entrance { listener, last_empty: AtomicU64::new(place.made().0) }),
            epoll: epoll::create(epoll::CreateFlags::CLOEXEC)?,
            removals: None,
            spare: File::open("/dev/null").ok(),
            clients: Arc::default(),
            reserved: VecDeque::new(),
            place,
            handle,
            requests,
        };
        door.watch()?;
        Ok(door)
    }

    pub fn run(mut self) {
        loop {
            if let Err(error) = self.wait().and_then(|()| self.accept()) {
                log::limited(Level::WARN, "control", format_args!("cannot take a client: {error}"));
                // With no descriptor left, accepting fails at once and for ever.
                std::thread::sleep(Duration::from_millis(50));
            }
        }
    }

    fn watch(&mut self) -> io::Result<()> {
        let (data, readable) = (epoll::EventData::new_u64, epoll::EventFlags::IN);
        let listener = self.place.listener();
        listener.set_nonblocking(true)?;
        epoll::add(&self.epoll, &listener, data(0), readable)?;
        let old = std::mem::replace(&mut *lock(&self.entrance.listener), listener.clone());
        if !Arc::ptr_eq(&old, &listener) {
            epoll::delete(&self.epoll, &old)?;
        }
        let watch_folder = || {
            let removals =
                inotify::init(inotify::CreateFlags::CLOEXEC | inotify::CreateFlags::NONBLOCK)?;
            let gone = inotify::WatchFlags::DELETE
                | inotify::WatchFlags::MOVE
                | inotify::WatchFlags::MOVE_SELF;
            inotify::add_watch(&removals, self.place.folder(), gone)?;
            epoll::add(&self.epoll, &removals, data(1), readable).map(|()| removals)
        };
        self.removals = watch_folder().ok();
        Ok(())
    }

    /// Returns once a client waits.
    fn wait(&mut self) -> io::Result<()> {
        while self.entrance.look() {
            let mut events = [MaybeUninit::uninit(); 2];
            let patience = self.removals.is_none().then_some(&RETRY);
            match epoll::wait(&self.epoll, &mut events, patience) {
                // It may have been frozen, so whoever waits now may have waited long.
                Err(Errno::INTR) => {}
                Ok((events, _)) if events.iter().any(|event| event.data.u64() == 0) => {
                    self.entrance.last_empty.fetch_max(Clock::System.now().0, Ordering::Relaxed);
                    break;
                }
                other => {
                    other.map(drop).map_err(io::Error::from).and_then(|()| self.keep_file())?
                }
            }
        }
        Ok(())
    }

    fn keep_file(&mut self) -> io::Result<()> {
        while self.removals.as_ref().is_some_and(|fd| rustix::io::read(fd, &mut [0; 4096]).is_ok())
        {
        }
        if !self.place.is_gone() {
            return Ok(());
        }
        std::thread::sleep(REMAKE_DELAY);
        match self.place.remake() {
            Ok(false) => Ok(()),
            Ok(true) => {
                log::limited(
                    Level::WARN,
                    "control",
                    "the socket's file was removed, and is made anew",
                );
                self.handle.switch().save_again();
                self.watch()
            }
            Err(error) => {
                log::limited(
                    Level::ERROR,
                    "control",
                    format_args!("the socket's file is gone: {error}"),
                );
                self.removals = None;
                Ok(())
            }
        }
    }

    fn accept(&mut self) -> io::Result<()> {
        let connected = Time(self.entrance.last_empty.load(Ordering::Relaxed));
        let seat = self.handle.seats().take();
        let listener = self.place.listener();
        if self.spare.is_none() {
            self.spare = File::open("/dev/null").ok();
        }
        let (stream, crowded) = match listener.accept() {
            Ok((stream, _)) => (stream, Arc::strong_count(&self.clients) > MAX_CLIENTS),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            Err(_) if self.spare.take().is_some() => (listener.accept()?.0, true),
            Err(error) => return Err(error),
        };
        let user = peer_user(&stream)?;
        if user != 0 && user != rustix::process::geteuid().as_raw() {
            return respond(&mut &stream, Err(refused!("this broker belongs to another user")));
        }
        self.latch_early(&stream, &describe_user(user));
        self.converse(stream, seat, connected, crowded, None)
    }

    /// Gives a client its thread. It has connected no earlier than `connected`.
    pub fn converse(
        &mut self,
        stream: UnixStream,
        seat: Seat,
        connected: Time,
        crowded: bool,
        unfinished: Option<Unfinished>,
    ) -> io::Result<()> {
        let (by, stream) = (describe_user(peer_user(&stream)?), Arc::new(stream));
        if crowded {
            self.reserve(&stream);
        }
        let counted = (!crowded).then(|| self.clients.clone());
        let (handle, entrance, requests) =
            (self.handle.clone(), self.entrance.clone(), self.requests.clone());
        let conversation = Conversation { handle, entrance, requests, by, crowded, seat };
        // A client that goes away in the middle is its own business.
        thread("client")
            .spawn(move || drop((conversation.hold(&stream, connected, unfinished), counted)))
            .map(drop)
    }

    /// A stop that has come with its connection waits for no thread to start.
    fn latch_early(&self, stream: &UnixStream, by: &str) {
        let mut start = [0; 1024];
        let (size, _) =
            recv(stream, &mut start, RecvFlags::PEEK | RecvFlags::DONTWAIT).unwrap_or_default();
        let line = start[..size].split(|byte| *byte == b'\n').next().unwrap_or_default();
        if let Ok(Request::Stop { reason }) = serde_json::from_slice(line) {
            self.handle.latch(by, &reason);
        }
    }

    fn reserve(&mut self, stream: &Arc<UnixStream>) {
        self.reserved.retain(|other| other.strong_count() > 0);
        if self.reserved.len() == RESERVED_SEATS
            && let Some(oldest) = self.reserved.pop_front().and_then(|oldest| oldest.upgrade())
        {
            // What it has sent already is still read.
            let _ = oldest.shutdown(Shutdown::Read);
        }
        self.reserved.push_back(Arc::downgrade(stream));
    }
}
