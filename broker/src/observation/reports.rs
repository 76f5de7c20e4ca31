//! Owns the broker's own outputs, `broker.health` and `broker.status`. The turn tells it when
//! something may have changed, and calls it as it ends.

use std::cell::OnceCell;
use std::io;
use std::time::Duration;

use prost::Message;
use robot_broker_host::{Clock, Time};
use robot_broker_messages::broker::{Health, InstanceHealth};

use super::figures::{Figures, Index, View};
use crate::core::{Core, REPORTS};
use crate::router::End;
use crate::system::Bell;
use crate::tasks::BlockingTasks;

/// The least time between two messages on `broker.health`.
const HEALTH_GAP: Duration = Duration::from_millis(10);
const STATUS_PERIOD: Duration = Duration::from_millis(250);
const HEALTH_PORT: u32 = 0;
const STATUS_PORT: u32 = 1;

pub(crate) struct Reports {
    started: Time,
    index: OnceCell<Index>,
    /// Whether [`Reports::publish`] is due, and whether the health may have changed.
    due: bool,
    health_is_stale: bool,
    last_health: Option<Health>,
    health_not_before: Time,
    status_due: Time,
    /// A status is put into words and encoded off the loop, one at a time.
    encoding: BlockingTasks<Vec<u8>>,
}

impl Reports {
    pub fn new(bell: &Bell, started: Time) -> io::Result<Self> {
        Ok(Self {
            started,
            index: OnceCell::new(),
            due: false,
            health_is_stale: true,
            last_health: None,
            health_not_before: Time(0),
            status_due: Time(0),
            encoding: BlockingTasks::new(bell)?,
        })
    }

    /// Notes that instances or routes have come or gone.
    pub fn note_change(&mut self) {
        self.index.take();
        self.note_health();
    }

    /// Notes that an instance's state may have changed.
    pub fn note_health(&mut self) {
        (self.due, self.health_is_stale) = (true, true);
    }

    /// Notes that its time has come, or that an output may have a new route or new room.
    pub fn wake(&mut self) {
        self.due = true;
    }

    #[inline]
    pub fn is_due(&self) -> bool {
        self.due
    }

    /// The numbers now.
    pub fn figures(&self, core: &Core, view: View, sockets: bool) -> Figures {
        let index = self.index.get_or_init(|| Index::new(core, view.instances));
        Figures::take(core, view, index, core.reactor.clock().now().0 - self.started.0, sockets)
    }

    /// Publishes what is due.
    pub fn publish(&mut self, core: &mut Core, view: View, shutting_down: bool) {
        let output = End { node: view.instances.own_node(), port: STATUS_PORT };
        if let Some(status) = self.encoding.next_finished() {
            core.router.publish(output, core.now, 0, &status);
        }
        if !std::mem::take(&mut self.due) {
            return;
        } else if self.health_is_stale {
            self.publish_health(core, view, shutting_down);
        }
        if core.router.routes_at(output).is_empty() {
            return;
        } else if core.now >= self.status_due {
            self.status_due = core.now + STATUS_PERIOD;
            let figures = self.figures(core, view, false);
            let encode = move || figures.message().encode_to_vec();
            match core.reactor.clock() {
                // A thread would make a simulation depend on the machine's pace.
                Clock::Virtual(_) => _ = core.router.publish(output, core.now, 0, &encode()),
                Clock::System if self.encoding.is_busy() => {}
                Clock::System => self.encoding.spawn(encode),
            }
        }
        core.reactor.schedule(REPORTS, self.status_due);
    }

    fn publish_health(&mut self, core: &mut Core, view: View, shutting_down: bool) {
        if core.now < self.health_not_before {
            return core.reactor.schedule(REPORTS, self.health_not_before);
        }
        let plugins: Vec<InstanceHealth> = (view.instances.wiring().instances.iter())
            .filter_map(|wired| {
                let history = view.supervisor.history(wired.name());
                let (state, health) = view.condition(view.instances.node(wired.name())?, history);
                Some(InstanceHealth {
                    name: wired.name().to_owned(),
                    state: state.to_owned(),
                    health: health.to_owned(),
                    build: wired.spec.build.hash.clone(),
                    swaps: history.swaps,
                    restarts: history.restarts,
                })
            })
            .collect();
        let ok = !shutting_down && plugins.iter().all(|plugin| plugin.state == "running");
        let health = Health { ok, plugins };
        let output = End { node: view.instances.own_node(), port: HEALTH_PORT };
        // If a `Backpressure` route refuses it, the notice of room leads back here.
        if self.last_health.as_ref() == Some(&health) {
            self.health_is_stale = false;
        } else if core.router.publish(output, core.now, 0, &health.encode_to_vec()) {
            (self.last_health, self.health_not_before) = (Some(health), core.now + HEALTH_GAP);
            self.health_is_stale = false;
        }
    }
}
