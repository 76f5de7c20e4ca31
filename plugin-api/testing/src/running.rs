use std::net::SocketAddr;
use std::time::{Duration, Instant};

use robot_broker_host::{self as host, Delivery, PluginHost, Report};
use robot_broker_plugin::{Health, Time};

use crate::{PATIENCE, TestHost, Waiting};

/// Running and looking.
impl TestHost {
    /// The virtual time.
    pub fn now(&self) -> Time {
        Time::from_nanos(self.reactor.clock().now().0)
    }

    /// Moves the clock on, firing each timer at its own time.
    pub fn advance(&mut self, duration: Duration) {
        let end = self.reactor.clock().now() + duration;
        self.settle();
        while self.reactor.clock().now() < end {
            self.reactor
                .sleep_until(self.reactor.next_deadline().map_or(end, |next| next.min(end)));
            self.settle();
        }
    }

    /// Runs the instance until it has nothing to do at this moment.
    pub fn settle(&mut self) {
        let begun = Instant::now();
        while self.turn(Duration::ZERO) {
            assert!(begun.elapsed() < PATIENCE, "the instance never comes to rest");
        }
        if let Some(Report::Faulted(reason)) =
            self.world.reports.iter().find(|r| matches!(r, Report::Faulted(_)))
        {
            panic!("the instance failed: {reason}");
        }
    }

    /// Runs the instance, with the clock standing still, until sockets or threads make `done` true.
    pub fn run_until(&mut self, mut done: impl FnMut(&mut Self) -> bool) {
        let begun = Instant::now();
        self.settle();
        while !done(self) {
            assert!(begun.elapsed() < PATIENCE, "the condition never came true");
            self.turn(Duration::from_millis(2));
            self.settle();
        }
    }

    /// The total of a counter.
    pub fn counter(&self, name: &str) -> u64 {
        assert!(
            self.world.description.counters.iter().any(|known| known == name),
            "no counter `{name}`"
        );
        self.world.counters.get(name).copied().unwrap_or(0)
    }

    /// What the instance says of itself.
    pub fn health(&self) -> Health<'_> {
        match &self.world.health {
            health if health.is_unhealthy() => Health::Unhealthy(&health.text),
            host::Health { level: 0, .. } => Health::Ok,
            health => Health::Warning(&health.text),
        }
    }

    /// Whether the instance has paused an input.
    pub fn is_paused(&self, port: &str) -> bool {
        self.port(port, false, None);
        self.world.paused.contains(port)
    }

    /// The version and bytes of the latest checkpoint. The state saved at a swap counts as one.
    pub fn checkpoint(&self) -> Option<(u32, &[u8])> {
        self.world.checkpoint.as_ref().map(|state| (state.version, state.bytes()))
    }

    /// Where its first listener is bound, which is how to learn the port after asking for port 0.
    pub fn listen_address(&self) -> SocketAddr {
        let listener = self.world.descriptors.iter().find(|descriptor| descriptor.listener);
        let fd = listener
            .and_then(|listener| listener.fd.as_ref()?.try_clone().ok())
            .expect("a listener");
        std::net::UdpSocket::from(fd).local_addr().expect("a bound socket")
    }

    /// One turn of the loop. Returns whether anything happened.
    pub(crate) fn turn(&mut self, patience: Duration) -> bool {
        let mut wakeups = Vec::new();
        self.reactor.wait(Some(patience), &mut wakeups).expect("polling works");
        for (owner, wakeup) in &wakeups {
            if owner.0 as usize + 1 == self.hosts.len() {
                self.drive(|plugin, env| plugin.wake(env, *wakeup));
            }
        }
        let mut delivered = false;
        while let Some((port, message)) = self.next_message() {
            let Waiting { source, time, sequence, call, payload, .. } = message;
            self.world.source = Some(self.sources[source].clone());
            let call = call.map_or(0, |call| call.0.get());
            let delivery =
                Delivery { port, source: source as u32, time, sequence, call, payload: &payload };
            self.drive(|plugin, env| delivered |= plugin.deliver(env, &delivery));
        }
        self.world.source = None;
        if delivered {
            self.drive(PluginHost::flush);
        }
        delivered || !wakeups.is_empty()
    }

    fn next_message(&mut self) -> Option<(u32, Waiting)> {
        if self.world.latch_reason.is_some() {
            self.apply_latch();
        }
        self.hosts.last()?.as_ref().filter(|plugin| plugin.is_active())?;
        let open = self
            .inbox
            .iter()
            .enumerate()
            .filter(|(_, message)| !self.world.paused.contains(&message.port));
        let open = open
            .filter_map(|(at, message)| Some((at, self.world.description.port(&message.port)?)));
        let (at, (port, _)) = open.min_by_key(|(at, (_, port))| (!port.is_urgent(), *at))?;
        Some((port, self.inbox.remove(at)?))
    }
}
