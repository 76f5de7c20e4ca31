use robot_broker_host::{self as host, Command, Peers, Source, StopRole};
use robot_broker_plugin::messages::Typed;
use robot_broker_plugin::{CallId, MessageType};

use crate::{Published, TestHost, Waiting};

/// Messages.
impl TestHost {
    /// Sends `message` to an input, and runs the instance until it has nothing to do. While the
    /// input is paused, the message waits.
    pub fn send<T: Typed>(&mut self, port: &str, message: &T) {
        self.queue(port, &MessageType::of::<T>(), None, &message.encode_to_vec());
        self.settle();
    }

    /// Sends a request, and returns its call id.
    pub fn call<T: Typed>(&mut self, port: &str, request: &T) -> CallId {
        let call = CallId(std::num::NonZeroU64::MIN.saturating_add(self.sent));
        self.queue(port, &MessageType::of::<T>(), Some(call), &request.encode_to_vec());
        self.settle();
        call
    }

    /// Puts any bytes in an input's queue. They are delivered when the instance next runs.
    pub fn queue(
        &mut self,
        port: &str,
        message_type: &MessageType,
        call: Option<CallId>,
        payload: &[u8],
    ) {
        let index = self.port(port, false, Some(&message_type.name)) as usize;
        match self.world.description.ports[index].stop {
            Some(StopRole::Motion(_)) if self.latched => return,
            Some(StopRole::StopInput) => return self.latch(),
            Some(StopRole::ReleaseInput) => return self.release(),
            _ => {}
        }
        let (name, descriptor) = (message_type.name.to_string(), message_type.descriptor.to_vec());
        let new = Source {
            port: format!("sender.{port}"),
            message_type: host::MessageType { name, descriptor },
        };
        let source = self.sources.iter().position(|known| *known == new).unwrap_or_else(|| {
            self.sources.push(new);
            self.sources.len() - 1
        });
        self.sent += 1;
        let (port, time) = (port.to_owned(), self.reactor.clock().now());
        self.inbox.push_back(Waiting {
            port,
            source,
            time,
            sequence: self.sent,
            call,
            payload: payload.to_vec(),
        });
    }

    /// Takes what has been published on an output.
    pub fn take<T: Typed>(&mut self, port: &str) -> Vec<T> {
        self.port(port, true, Some(T::NAME));
        let decode = |message: Published| T::decode(&*message.payload).expect("a valid message");
        self.take_raw(port).into_iter().map(decode).collect()
    }

    /// As [`TestHost::take`], with times and call ids, and not decoded.
    pub fn take_raw(&mut self, port: &str) -> Vec<Published> {
        self.port(port, true, None);
        self.world.published.remove(port).unwrap_or_default()
    }

    /// How many messages there are to take from an output.
    pub fn published(&self, port: &str) -> usize {
        self.port(port, true, None);
        self.world.published.get(port).map_or(0, Vec::len)
    }

    /// Lets an output take only `room` more messages, as a `Backpressure` route would.
    pub fn set_room(&mut self, port: &str, room: u32) {
        self.world.room.insert(port.to_owned(), room);
        self.command(Command::Room(self.port(port, true, None)));
        self.settle();
    }

    /// Tells the instance that a port has `routed` routes, of which `failed` end at a failed one.
    pub fn set_peers(&mut self, port: &str, routed: u32, failed: u32) {
        let (index, _) = self.world.description.port(port).expect("a port of that name");
        self.peers.insert(port.to_owned(), Peers { routed, failed });
        self.command(Command::Peers(index, Peers { routed, failed }));
        self.settle();
    }

    pub(crate) fn port(&self, name: &str, output: bool, type_name: Option<&str>) -> u32 {
        let found =
            self.world.description.port(name).filter(|(_, port)| port.is_output() == output);
        let (index, port) = found
            .unwrap_or_else(|| panic!("no {} `{name}`", if output { "output" } else { "input" }));
        if let (Some(declared), Some(used)) = (&port.message_type, type_name) {
            assert_eq!(declared.name, used, "the type of `{name}`");
        }
        index
    }
}
