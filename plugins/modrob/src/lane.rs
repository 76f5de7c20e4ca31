//! One module's requests: one in flight, and the rest waiting. No I/O.

use std::collections::VecDeque;

use robot_broker_plugin::{CallId, Time};
use serde::{Deserialize, Serialize};

use crate::sockets::Serial;

/// The most reads that wait for one module.
pub(crate) const MAX_WAITING: usize = 256;

/// Who gets a reading.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Asker {
    Caller(Option<CallId>),
    Sensor(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Question {
    Devices,
    Read { device: u8, asker: Asker },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Flight {
    pub question: Question,
    /// `None` if this attempt could not be sent.
    pub socket: Option<Serial>,
    /// Whether this attempt waits for a discovery. It then has no socket, and its times mean nothing.
    #[serde(default)]
    pub held: bool,
    #[serde(default)]
    pub sent: Time,
    pub deadline: Time,
    pub attempts: u32,
    /// What went wrong last, other than silence.
    pub fault: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Lane {
    pub flight: Option<Flight>,
    pub waiting: VecDeque<Question>,
}

impl Lane {
    pub fn asking_devices() -> Self {
        Self { flight: None, waiting: [Question::Devices].into() }
    }

    /// The request that has been sent.
    pub fn in_flight(&self) -> Option<&Flight> {
        self.flight.as_ref().filter(|flight| !flight.held)
    }

    pub fn holds(&self, question: &Question) -> bool {
        self.flight.as_ref().is_some_and(|flight| flight.question == *question)
            || self.waiting.contains(question)
    }

    /// Puts a request for the devices first, since it decides which reads are safe.
    pub fn ask_devices(&mut self) {
        if !self.holds(&Question::Devices) {
            self.waiting.push_front(Question::Devices);
        }
    }

    /// The call ids of its reads.
    pub fn calls(&self) -> impl Iterator<Item = CallId> {
        let flying = self.flight.iter().map(|flight| &flight.question);
        flying.chain(&self.waiting).filter_map(|question| match question {
            Question::Read { asker: Asker::Caller(call), .. } => *call,
            _ => None,
        })
    }

    pub fn into_questions(self) -> impl Iterator<Item = Question> {
        self.flight.map(|flight| flight.question).into_iter().chain(self.waiting)
    }
}
