//! The loop's ends of the program's standard streams.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsFd;

use robot_broker_plugin::{Context, Interest, Named};

const READ_BYTES: usize = 16 << 10;

fn keep<T: AsFd>(cx: &mut Context, name: &str, end: T, interest: Interest) -> io::Result<Named<T>> {
    rustix::io::ioctl_fionbio(&end, true)?;
    cx.keep(name, end, interest)
}

/// The program's input.
pub(crate) struct Feed {
    pipe: Option<Named<PipeWriter>>,
    unsent: VecDeque<u8>,
    ending: bool,
}

impl Feed {
    /// Also returns the program's end.
    pub fn new(cx: &mut Context) -> io::Result<(Self, PipeReader)> {
        let (theirs, ours) = io::pipe()?;
        let pipe = Some(keep(cx, "stdin", ours, Interest::Write)?);
        Ok((Self { pipe, unsent: VecDeque::new(), ending: false }, theirs))
    }

    pub fn push(&mut self, line: &str) {
        self.unsent.extend(line.as_bytes());
        self.unsent.push_back(b'\n');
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
            cx.close(pipe);
        }
    }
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
        let pipe = keep(cx, name, ours, Interest::Read)?;
        Ok((
            Self { pipe, buffer: Vec::new(), start: 0, searched: 0, limit, skipping: false },
            theirs,
        ))
    }

    /// Reads once. Returns whether anything came.
    pub fn read(&mut self) -> bool {
        self.buffer.drain(..self.start);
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
            if line.is_some() || found.is_none() {
                return line;
            }
        }
    }
}
