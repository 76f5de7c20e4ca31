use std::net::SocketAddr;
use std::time::Duration;

use robot_broker::{Broker, Clock, Loader, Outcome, Reload, Subscription, Table, Time, Wiring};
use robot_broker_reflect::{describe, from_json, to_json};

use crate::{Folder, Status, Value, programs, until};

/// A table on a virtual clock, which moves only in [`Simulation::advance`]. Sockets are real.
pub struct Simulation {
    /// The broker itself.
    pub broker: Broker,
    /// Where its table is.
    pub folder: Folder,
}

/// What a port has carried since [`Simulation::tap`].
pub struct Tap(Subscription);

impl Simulation {
    /// Runs `table`.
    pub fn start(table: &str) -> Self {
        Self::start_in(Folder::with(table))
    }

    /// Runs a folder's table.
    pub fn start_in(folder: Folder) -> Self {
        let loader = Loader::new(programs().join("broker"), Vec::new());
        let broker = Table::read(&folder.path("robot.ron"))
            .and_then(|table| Wiring::check(table, &loader))
            .and_then(|wiring| Broker::start(wiring, loader, Clock::new_virtual()));
        let mut simulation =
            Self { broker: broker.unwrap_or_else(|error| panic!("{error}")), folder };
        simulation.status();
        simulation.settle();
        simulation
    }

    /// The time.
    pub fn now(&self) -> Time {
        self.broker.clock().now()
    }

    /// Lets `millis` pass.
    pub fn advance(&mut self, millis: u64) {
        self.broker.advance(Duration::from_millis(millis)).unwrap();
    }

    /// Does all that can be done without time passing.
    pub fn settle(&mut self) {
        self.advance(0);
    }

    /// Serves sockets and threads, with the clock standing, until `attempt` gives something.
    #[track_caller]
    pub fn until<T>(&mut self, what: &str, mut attempt: impl FnMut(&mut Self) -> Option<T>) -> T {
        until(what, || {
            self.settle();
            attempt(self)
        })
    }

    /// Its status, after checking that the counts add up and that no instance is `built-in`.
    #[track_caller]
    pub fn status(&self) -> Status {
        crate::checked(self.broker.status())
    }

    /// The first address that it has bound for `instance`.
    pub fn listener(&self, instance: &str) -> SocketAddr {
        crate::listener(&self.status(), instance)
    }

    /// Sends to an input, and settles.
    #[track_caller]
    pub fn publish(&mut self, port: &str, message: Value) {
        self.send(port, 0, &message);
        self.settle();
    }

    /// Sends a request, whose reply a [`Tap`] can read, and settles.
    #[track_caller]
    pub fn request(&mut self, port: &str, message: Value) {
        let call = self.broker.new_call();
        self.send(port, call, &message);
        self.settle();
    }

    /// Queues a message for an input.
    #[track_caller]
    pub fn send(&mut self, port: &str, call: u64, message: &Value) {
        let of = self.broker.wiring().port(port).unwrap().1.message_type.clone().unwrap();
        let payload = from_json(&describe(&of.name, &of.descriptor).unwrap(), message).unwrap();
        self.broker.send(port, &of, call, &payload).unwrap();
    }

    /// Begins to collect what a port carries.
    #[track_caller]
    pub fn tap(&mut self, port: &str) -> Tap {
        Tap(self.broker.subscribe(&[port]).unwrap())
    }

    /// The messages since the last call.
    pub fn take(&mut self, tap: &Tap) -> Vec<Value> {
        self.take_timed(tap).into_iter().map(|(_, message)| message).collect()
    }

    /// The same, with the times of their publication.
    pub fn take_timed(&mut self, tap: &Tap) -> Vec<(Time, Value)> {
        let mut messages = Vec::new();
        loop {
            self.broker.flush_subscriptions();
            let Ok(batch) = tap.0.messages.try_recv() else { return messages };
            assert_eq!(batch.dropped, 0, "take messages more often");
            messages.extend(batch.iter().map(|(message, payload)| {
                let of = &message.source.message_type;
                (
                    message.time,
                    to_json(&describe(&of.name, &of.descriptor).unwrap(), payload).unwrap(),
                )
            }));
        }
    }

    /// As `broker swap`. A relative path starts at the folder.
    pub fn swap(
        &mut self,
        instance: &str,
        file: impl AsRef<std::path::Path>,
    ) -> robot_broker::Result<Outcome> {
        let file = self.folder.path("").join(file);
        self.broker.drive(|handle| handle.swap(instance, &file, false))
    }

    /// As `broker reload`.
    pub fn reload(&mut self) -> robot_broker::Result<Outcome> {
        self.broker.drive(|handle| handle.reload(Reload::default()))
    }

    /// As `broker restart`.
    pub fn restart(&mut self, instance: &str) -> robot_broker::Result<Outcome> {
        self.broker.drive(|handle| handle.restart(instance, false))
    }
}
