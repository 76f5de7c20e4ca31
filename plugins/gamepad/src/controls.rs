//! Where the sticks and the buttons are. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use evdev::{EventSummary, InputEvent, KeyCode, SynchronizationCode};
use robot_broker_plugin::messages::sensor_msgs::Joy;

use crate::config::Mapping;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Axis {
    pub value: i32,
    pub minimum: i32,
    pub maximum: i32,
}

impl Axis {
    /// From -1 to 1. The kernel counts to the right and down, and ROS to the left and up.
    fn position(self, deadzone: f32) -> f32 {
        let [value, minimum, maximum] = [self.value, self.minimum, self.maximum].map(f64::from);
        let position = ((minimum + maximum - 2.0 * value) / (maximum - minimum)) as f32;
        if self.maximum <= self.minimum || position.abs() <= deadzone {
            return 0.0;
        }
        ((position.abs() - deadzone) / (1.0 - deadzone)).min(1.0).copysign(position)
    }
}

/// The default is that of a gamepad which is not there.
#[derive(Debug, Default)]
pub(crate) struct Controls {
    pub axes: BTreeMap<u16, Axis>,
    pub pressed: BTreeSet<u16>,
    /// Until a gamepad's first report the kernel has 0 for its axes, which may be one end of them.
    pub reported: bool,
    /// The events of a report that has not ended.
    pending: Vec<InputEvent>,
}

/// What an event has brought about.
#[derive(Debug, PartialEq)]
pub(crate) enum Change {
    None,
    Report,
    /// Events were lost, so the state must be asked for.
    Lost,
}

/// No report of a gamepad has more events.
const MAX_PENDING: usize = 1024;

impl Controls {
    pub fn on_event(&mut self, event: InputEvent) -> Change {
        match event.destructure() {
            EventSummary::Synchronization(_, SynchronizationCode::SYN_REPORT, _) => {
                self.apply_pending();
                Change::Report
            }
            EventSummary::Synchronization(_, SynchronizationCode::SYN_DROPPED, _) => Change::Lost,
            _ if self.pending.len() == MAX_PENDING => Change::Lost,
            _ => {
                self.pending.push(event);
                Change::None
            }
        }
    }

    fn apply_pending(&mut self) {
        self.reported = true;
        for event in self.pending.drain(..) {
            match event.destructure() {
                EventSummary::Key(_, key, 0) => _ = self.pressed.remove(&key.0),
                EventSummary::Key(_, key, _) => _ = self.pressed.insert(key.0),
                EventSummary::AbsoluteAxis(_, code, value) => {
                    self.axes.entry(code.0).and_modify(|axis| axis.value = value);
                }
                _ => {}
            }
        }
    }

    /// Whether the deadman button is held, or there is none.
    pub fn is_enabled(&self, mapping: &Mapping) -> bool {
        mapping.deadman.is_none_or(|key| self.pressed.contains(&key.0))
    }

    /// Without its header.
    pub fn joy(&self, mapping: &Mapping) -> Joy {
        let live = self.reported && self.is_enabled(mapping);
        let axes = mapping.axes.iter().map(|code| self.axes.get(&code.0).filter(|_| live));
        let is_pressed = |key: &KeyCode| i32::from(self.pressed.contains(&key.0));
        Joy {
            header: None,
            axes: axes
                .map(|axis| axis.map_or(0.0, |axis| axis.position(mapping.deadzone)))
                .collect(),
            buttons: mapping.buttons.iter().map(is_pressed).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use evdev::{AbsoluteAxisCode, EventType};

    use super::*;

    #[test]
    fn an_axis_runs_from_one_to_minus_one_with_a_dead_centre() {
        let at = |value, maximum| Axis { value, minimum: 0, maximum }.position(0.5);
        assert_eq!(
            [-9, 0, 25, 60, 100, 200].map(|value| at(value, 200)),
            [1.0, 1.0, 0.5, 0.0, 0.0, -1.0]
        );
        assert_eq!(at(0, 0), 0.0);
    }

    #[test]
    fn axes_count_after_a_whole_report_and_while_the_deadman_is_held() {
        let (axes, deadman) = (vec![AbsoluteAxisCode::ABS_X], Some(KeyCode::BTN_TL));
        let mapping = Mapping { axes, buttons: vec![KeyCode::BTN_TL], deadman, deadzone: 0.0 };
        let mut controls = Controls::default();
        controls.axes.insert(0, Axis { value: 0, minimum: 0, maximum: 255 });
        assert_eq!(controls.joy(&Mapping { deadman: None, ..mapping.clone() }).axes, [0.0]);
        for (held, before, after) in [(1, 0.0, 1.0), (0, 1.0, 0.0)] {
            controls.on_event(InputEvent::new(EventType::KEY.0, KeyCode::BTN_TL.0, held));
            assert_eq!(controls.joy(&mapping).axes, [before]);
            assert_eq!(controls.on_event(InputEvent::new(0, 0, 0)), Change::Report);
            let joy = controls.joy(&mapping);
            assert_eq!((joy.axes, joy.buttons), (vec![after], vec![held]));
        }
        let dropped = InputEvent::new(0, SynchronizationCode::SYN_DROPPED.0, 0);
        assert_eq!(controls.on_event(dropped), Change::Lost);
    }
}
