use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Command, Stdio};

use crate::{Process, part};

/// The program in `zenoh-peer/`.
pub struct Zenoh {
    /// Its process.
    pub process: Process,
    answers: BufReader<ChildStdout>,
}

impl Zenoh {
    /// Starts it in one of its modes.
    pub fn start(arguments: &[&str]) -> Self {
        let mut command = Command::new(part("zenoh-peer", "zenoh-peer"));
        let mut process =
            Process::spawn(command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()));
        Self { answers: BufReader::new(process.0.stdout.take().unwrap()), process }
    }

    /// Has it pass `count` messages, and gives its figures.
    pub fn measure(&mut self, count: usize) -> Vec<f64> {
        writeln!(self.process.0.stdin.as_mut().unwrap(), "{count}").unwrap();
        let mut line = String::new();
        assert!(self.answers.read_line(&mut line).unwrap() > 0, "zenoh-peer has ended");
        line.split_whitespace().map(|figure| figure.parse().unwrap()).collect()
    }
}
