//! The loop's ends of the program's standard streams.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;

use robot_broker_plugin::log::warn;
use robot_broker_plugin::{Context, Interest, Named, Port, Time};

const READ_BYTES: usize = 16 << 10;
/// More lines than a pipe holds.
const MAX_UNREAD_LINES: usize = 4096;

fn keep<T: AsFd>(cx: &mut Context, name: &str, end: T, interest: Interest) -> io::Result<Named<T>> {
    rustix::io::ioctl_fionbio(&end, true)?;
    cx.keep(name, end, interest)
}

/// The program's input.
pub(crate) struct Feed {
    pipe: Option<Named<PipeWriter>>,
    unsent: VecDeque<u8>,
    /// The input and the length of the latest lines, written or not.
    lines: VecDeque<(Option<Port>, usize)>,
    ending: bool,
    /// Another reader of the pipe, once that is closed.
    remains: Option<File>,
}

impl Feed {
    /// Also returns the program's end.
    pub fn new(cx: &mut Context) -> io::Result<(Self, PipeReader)> {
        let (theirs, ours) = io::pipe()?;
        Ok((Self::over(cx, "stdin", ours)?, theirs))
    }

    pub fn over(cx: &mut Context, name: &str, end: PipeWriter) -> io::Result<Self> {
        let pipe = Some(keep(cx, name, end, Interest::Write)?);
        Ok(Self {
            pipe,
            unsent: VecDeque::new(),
            lines: VecDeque::new(),
            ending: false,
            remains: None,
        })
    }

    pub fn push(&mut self, port: Option<Port>, line: &str) {
        self.unsent.extend(line.as_bytes());
        self.unsent.push_back(b'\n');
        self.lines.drain(..self.lines.len().saturating_sub(MAX_UNREAD_LINES - 1));
        self.lines.push_back((port, line.len() + 1));
    }

    /// Drops the lines for `port` that the program has not begun to read, and puts `first` before
    /// all others. Returns how many were dropped.
    pub fn recall(&mut self, port: Port, first: Option<&str>) -> u64 {
        let mut bytes = self.take_back().unwrap_or_else(|error| {
            warn!("cannot take old commands back from the program's input: {error}");
            Vec::new()
        });
        bytes.extend(self.unsent.drain(..));
        let (mut kept, mut dropped) = (Vec::new(), 0);
        while let Some((of, length)) = self.lines.pop_back_if(|(_, length)| *length <= bytes.len())
        {
            let line = bytes.split_off(bytes.len() - length);
            if of == Some(port) { dropped += 1 } else { kept.push((of, line)) }
        }
        // What is left is the rest of a line that the program has begun to read.
        self.unsent = bytes.into();
        first.into_iter().for_each(|line| self.push(Some(port), line));
        for (of, line) in kept.into_iter().rev() {
            self.lines.push_back((of, line.len()));
            self.unsent.extend(line);
        }
        dropped
    }

    /// Empties the pipe with one read, so that the program cannot read from the middle of it.
    fn take_back(&self) -> io::Result<Vec<u8>> {
        let Some(pipe) = &self.pipe else { return Ok(Vec::new()) };
        let mut bytes = vec![0; rustix::io::ioctl_fionread(&**pipe)? as usize];
        if !bytes.is_empty() {
            match open_reader(pipe)?.read(&mut bytes) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => bytes.clear(),
                length => bytes.truncate(length?),
            }
        }
        Ok(bytes)
    }

    /// Closes the pipe once everything is written.
    pub fn end(&mut self) {
        self.ending = true;
    }

    pub fn is_ending(&self) -> bool {
        self.ending
    }

    /// Whether the program has not taken all that it was given.
    pub fn is_blocked(&self) -> bool {
        !self.unsent.is_empty()
    }

    pub fn write(&mut self, cx: &mut Context) {
        while let Some(pipe) = self.pipe.as_mut().filter(|_| !self.unsent.is_empty()) {
            match pipe.write(self.unsent.as_slices().0) {
                Ok(written) => drop(self.unsent.drain(..written)),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                // A program that has closed its input is one that never reads again.
                Err(_) => return,
            }
        }
        if let Some(pipe) = self.pipe.take_if(|_| self.ending) {
            self.remains = open_reader(&pipe).ok();
            cx.close(pipe);
        }
    }

    /// How many lines a program that has ended never read.
    pub fn left_unread(&mut self) -> u64 {
        let mut bytes = self.take_back().unwrap_or_default();
        // What it cannot read is only not counted.
        let _ = self.remains.take().map(|mut pipe| pipe.read_to_end(&mut bytes));
        bytes.iter().chain(&self.unsent).filter(|byte| **byte == b'\n').count() as u64
    }
}

fn open_reader(pipe: &PipeWriter) -> io::Result<File> {
    File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(format!("/proc/self/fd/{}", pipe.as_raw_fd()))
}

/// One of the program's outputs, cut into lines.
pub(crate) struct Lines {
    pub pipe: Named<PipeReader>,
    buffer: Vec<u8>,
    /// Where the next line starts, and how far it is known to have no end.
    start: usize,
    searched: usize,
    limit: usize,
    /// The line in hand is too long, so the rest of it is left out.
    skipping: bool,
    /// The arrival of the next line's first byte, and that of the latest read.
    arrivals: (Time, Time),
}

pub(crate) enum Line {
    Whole(Vec<u8>),
    /// The beginning of a line that is too long.
    Cut(Vec<u8>),
}

impl Lines {
    /// Also returns the program's end.
    pub fn new(cx: &mut Context, name: &str, limit: usize) -> io::Result<(Self, PipeWriter)> {
        let (ours, theirs) = io::pipe()?;
        Ok((Self::over(cx, name, ours, limit)?, theirs))
    }

    pub fn over(cx: &mut Context, name: &str, end: PipeReader, limit: usize) -> io::Result<Self> {
        let (pipe, arrivals) = (keep(cx, name, end, Interest::Read)?, (cx.now(), cx.now()));
        Ok(Self {
            pipe,
            buffer: Vec::new(),
            start: 0,
            searched: 0,
            limit,
            skipping: false,
            arrivals,
        })
    }

    /// The earliest time at which the program can have begun to write the next line.
    pub fn arrival(&self) -> Time {
        self.arrivals.0
    }

    /// Reads once. Returns whether anything came.
    pub fn read(&mut self, cx: &Context) -> bool {
        self.buffer.drain(..self.start);
        let arrival = cx.arrival(&self.pipe);
        self.arrivals = (if self.buffer.is_empty() { arrival } else { self.arrivals.0 }, arrival);
        (self.start, self.searched) = (0, self.searched - self.start);
        let mut chunk = [0; READ_BYTES];
        match self.pipe.read(&mut chunk) {
            // The last line needs no newline.
            Ok(0) if !self.buffer.is_empty() && !self.buffer.ends_with(b"\n") => {
                self.buffer.push(b'\n')
            }
            Ok(length @ 1..) => self.buffer.extend(&chunk[..length]),
            Ok(0) => return false,
            Err(error) => return error.kind() == ErrorKind::Interrupted,
        }
        true
    }

    pub fn next_line(&mut self) -> Option<Line> {
        loop {
            let found = self.buffer[self.searched..].iter().position(|byte| *byte == b'\n');
            let end = found.map_or(self.buffer.len(), |at| self.searched + at);
            let line = &self.buffer[self.start..end];
            self.searched = end + usize::from(found.is_some());
            let line = match (self.skipping, found) {
                (true, _) => None,
                _ if line.len() > self.limit => Some(Line::Cut(line[..self.limit].to_vec())),
                (false, Some(_)) => Some(Line::Whole(line.to_vec())),
                (false, None) => return None,
            };
            (self.start, self.skipping) = (self.searched, found.is_none());
            self.arrivals.0 = self.arrivals.1;
            if line.is_some() || found.is_none() {
                return line;
            }
        }
    }
}
