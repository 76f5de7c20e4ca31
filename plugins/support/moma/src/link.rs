use std::time::Duration;

use robot_broker_can::can::Package;
use robot_broker_can::view::PackageView;
use robot_broker_plugin::log::warn;
use robot_broker_plugin::messages::Typed;
use robot_broker_plugin::{Context, Counter, Health, Input, Message, Output, Setup, Time, Timer};
use serde::{Deserialize, Serialize};

use crate::COMMAND_LIFE_MS;

/// What a [`DeviceLink`] is made from.
#[derive(Clone, Copy, Debug)]
pub struct LinkConfig {
    /// What to call the device, such as `base`.
    pub device: &'static str,
    /// The type number of its commands.
    pub command_type: u16,
    /// The type number of its state.
    pub state_type: u16,
    /// The setting `silence_ms`.
    pub silence_ms: u32,
}

/// Whether the device talks. It crosses a swap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Presence {
    /// It has not had the time to.
    #[default]
    Awaited,
    /// Its latest state is of this time.
    Heard(Time),
    /// It has been quiet for too long.
    Silent,
}

/// A driver's CAN side: the ports `can_rx` and `can_tx`, and the instance's health.
pub struct DeviceLink {
    /// Whether the device talks.
    pub presence: Presence,
    config: LinkConfig,
    rx: Input<Package>,
    tx: Output<Package>,
    silence: Timer,
    unknown_type: Counter,
    bad_state: Counter,
    content: Vec<u8>,
    encoded: Vec<u8>,
}

impl DeviceLink {
    /// Declares the ports.
    pub fn new(config: LinkConfig, setup: &mut Setup) -> Self {
        setup.require_positive("silence_ms", config.silence_ms);
        Self {
            presence: Presence::Awaited,
            config,
            rx: setup.input("can_rx"),
            tx: setup.output("can_tx"),
            silence: setup.timer("silence"),
            unknown_type: setup.counter("unknown_type"),
            bad_state: setup.counter("bad_state"),
            content: Vec::new(),
            encoded: Vec::new(),
        }
    }

    /// Begins to wait for the device.
    pub fn start(&mut self, cx: &mut Context) {
        match self.presence {
            Presence::Awaited => cx.after(self.silence, self.patience()),
            Presence::Heard(time) => cx.at(self.silence, time + self.patience()),
            Presence::Silent => self.report_silence(cx),
        }
    }

    /// Sends a command as a setpoint, which the distributor never sends late.
    pub fn send(&mut self, cx: &mut Context, command: &impl Typed) {
        self.content.clear();
        command.encode_raw(&mut self.content);
        let message_type = self.config.command_type.into();
        PackageView { message_type, content: &self.content, max_age_ms: COMMAND_LIFE_MS }
            .encode(&mut self.encoded);
        cx.publish_bytes(self.tx, None, &self.encoded);
    }

    /// The state in `message`, if it is one and all its `numbers` are finite.
    pub fn read<T: Typed, const N: usize>(
        &mut self,
        cx: &mut Context,
        message: &Message,
        numbers: impl Fn(&T) -> [f64; N],
    ) -> Option<T> {
        let package = PackageView::decode(self.rx.bytes(message)?);
        let package = package.inspect_err(|why| cx.malformed(Package::NAME, why)).ok()?;
        let LinkConfig { device, state_type, .. } = self.config;
        if package.message_type != u32::from(state_type) {
            cx.count(self.unknown_type);
            let number = package.message_type;
            warn!("the {device} sent the type number {number}, and `state_type` is {state_type}");
            return None;
        }
        let state = T::decode(package.content).ok();
        let Some(state) = state.filter(|state| numbers(state).iter().all(|n| n.is_finite())) else {
            cx.count(self.bad_state);
            warn!("the {device} sent a state that is no {} with finite numbers", T::NAME);
            return None;
        };
        self.presence = Presence::Heard(message.time());
        cx.at(self.silence, message.time() + self.patience());
        cx.set_health(Health::Ok);
        Some(state)
    }

    /// Returns whether the timer means that the device has fallen silent.
    pub fn on_timer(&mut self, cx: &mut Context, timer: Timer) -> bool {
        if timer == self.silence {
            self.presence = Presence::Silent;
            self.report_silence(cx);
        }
        timer == self.silence
    }

    fn patience(&self) -> Duration {
        Duration::from_millis(self.config.silence_ms.into())
    }

    fn report_silence(&self, cx: &mut Context) {
        let LinkConfig { device, silence_ms, .. } = self.config;
        cx.set_health(Health::Unhealthy(&format!(
            "the {device} is silent: no state for {silence_ms} ms; check its power, the bus and the CAN IDs"
        )));
    }
}
