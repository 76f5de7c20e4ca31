//! An open event device.

use std::fs::File;
use std::io::{self, ErrorKind};

use evdev::InputEvent;
use evdev::raw_stream::RawDevice;

use crate::config::Mapping;
use crate::controls::{Axis, Controls};

/// A backlog is dropped in at most this many reads, each of 32 events or more.
const MAX_DRAIN: usize = 256;

pub(crate) struct Pad(RawDevice);

impl Pad {
    /// Works on a duplicate of `file`, which must not block.
    pub fn new(file: &File, mapping: &Mapping) -> Result<Self, String> {
        let device = file.try_clone().and_then(RawDevice::try_from).map_err(|error| {
            format!("it is no event device ({error}); those are /dev/input/event*, not js*")
        })?;
        let has = |key| device.supported_keys().is_some_and(|keys| keys.contains(key));
        match mapping.deadman.filter(|key| !has(*key)) {
            Some(key) => Err(format!(
                "\"{}\" has no {key:?} for `deadman`",
                device.name().unwrap_or_default()
            )),
            None => Ok(Self(device)),
        }
    }

    /// Names the axes and buttons of `mapping` that it lacks.
    pub fn warning(&self, mapping: &Mapping) -> Option<String> {
        let (axes, keys) = (self.0.supported_absolute_axes(), self.0.supported_keys());
        let axes = mapping.axes.iter().filter(|axis| !axes.is_some_and(|it| it.contains(**axis)));
        let keys = mapping.buttons.iter().filter(|key| !keys.is_some_and(|it| it.contains(**key)));
        let missing: Vec<String> = axes
            .map(|axis| format!("{axis:?}"))
            .chain(keys.map(|key| format!("{key:?}")))
            .collect();
        let name = self.0.name().unwrap_or_default();
        (!missing.is_empty()).then(|| format!("\"{name}\" has no {}", missing.join(", ")))
    }

    /// One batch of events, which is empty if none is waiting.
    pub fn read(&mut self) -> io::Result<Vec<InputEvent>> {
        match self.0.fetch_events() {
            Ok(events) => Ok(events.collect()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }

    /// The state now. Events that are waiting are older, so they are dropped.
    pub fn controls(&mut self, mut reported: bool) -> io::Result<Controls> {
        for _ in 0..MAX_DRAIN {
            if self.read()?.is_empty() {
                break;
            }
            reported = true;
        }
        let mut controls = Controls::default();
        controls.reported = reported;
        controls.pressed.extend(self.0.get_key_state()?.iter().map(|key| key.0));
        controls.axes.extend(self.0.get_absinfo()?.map(|(code, info)| {
            (code.0, Axis { value: info.value(), minimum: info.minimum(), maximum: info.maximum() })
        }));
        Ok(controls)
    }
}
