//! The router's two invariants under random use: the counts add up, and order is kept.

use std::time::Duration;

use proptest::prelude::*;
use robot_broker::Time;
use robot_broker::router::{
    Batch, End, MAX_QUEUE_BYTES, NodeId, Notice, Policy, Queue, RouteId, Router, Taken,
};
use robot_broker_host::{MessageType, Port};

const NODES: usize = 3;

#[derive(Clone, Debug)]
enum Step {
    Publish(usize),
    /// Takes up to this many for a node, as a worker's batch.
    Take(usize, usize),
    /// Delivers this many of the batch, loses the next if told to, and returns the rest.
    Settle(usize, usize, bool),
    Pause(usize, bool),
    /// Adds the route, or changes its policy, or for `None` removes it.
    Route(usize, usize, Option<Policy>),
    /// Gives the node its ports in the other order, as a swap may.
    Swap(usize),
    Wait(u64),
}

fn policy() -> impl Strategy<Value = Policy> {
    let queue = prop_oneof![
        Just(Queue::Latest),
        (1..6_u32).prop_map(Queue::DropOldest),
        (1..6_u32).prop_map(Queue::DropNewest),
        (1..6_u32).prop_map(Queue::Backpressure),
    ];
    let max_age = proptest::option::weighted(0.3, (1..20_u64).prop_map(Duration::from_nanos));
    (queue, max_age).prop_map(|(queue, max_age)| Policy { queue, max_age })
}

fn step() -> impl Strategy<Value = Step> {
    let node = || 0..NODES;
    prop_oneof![
        10 => node().prop_map(Step::Publish),
        4 => (node(), 1..5_usize).prop_map(|(node, count)| Step::Take(node, count)),
        4 => (node(), 0..5_usize, any::<bool>()).prop_map(|(node, n, lose)| Step::Settle(node, n, lose)),
        1 => (node(), any::<bool>()).prop_map(|(node, paused)| Step::Pause(node, paused)),
        3 => (node(), node(), proptest::option::weighted(0.85, policy())).prop_map(|(a, b, p)| Step::Route(a, b, p)),
        1 => node().prop_map(Step::Swap),
        2 => (0..10_u64).prop_map(Step::Wait),
    ]
}

fn ports(flipped: bool) -> Vec<Port> {
    let message_type = Some(MessageType { name: "t".into(), descriptor: Vec::new() });
    let port = |name: &str, flags| Port {
        name: name.into(),
        flags,
        message_type: message_type.clone(),
        reply: None,
        stop: None,
    };
    let mut ports = vec![port("in", 0), port("out", robot_broker_abi::Port::OUTPUT)];
    ports.rotate_left(flipped.into());
    ports
}

/// A router, and what an observer outside it knows.
#[derive(Default)]
struct World {
    router: Router,
    now: Time,
    serial: u64,
    routes: [[Option<Watched>; NODES]; NODES],
    nodes: [Node; NODES],
}

struct Watched {
    id: RouteId,
    policy: Policy,
    /// The first message that it could have got.
    since: u64,
    published: u64,
    delivered: u64,
    /// Whether it has ever had a reason to drop.
    lossy: bool,
}

#[derive(Default)]
struct Node {
    held: Batch,
    /// The number and the producer of each message in the held.
    batch: Vec<(u64, usize)>,
    last: u64,
    paused: bool,
    flipped: bool,
    waits: bool,
}

impl World {
    fn new() -> Self {
        let mut world = Self::default();
        for _ in 0..NODES {
            let node = world.router.add_node();
            world.router.set_ports(node, "n", &ports(false), |_| false);
        }
        world
    }

    fn end(&self, node: usize, name: &str) -> End {
        self.router.end(NodeId(node), name).unwrap()
    }

    fn apply(&mut self, step: Step) {
        match step {
            Step::Publish(from) => self.publish(from),
            Step::Take(node, count) if self.nodes[node].batch.is_empty() => self.take(node, count),
            Step::Settle(node, count, lose) => self.settle(node, count, lose),
            Step::Pause(node, paused) => {
                self.nodes[node].paused = paused;
                self.router.pause(self.end(node, "in"), paused);
            }
            Step::Route(from, to, policy) => self.route(from, to, policy),
            Step::Swap(node) if self.nodes[node].batch.is_empty() => {
                let Node { flipped, paused, waits, .. } = &mut self.nodes[node];
                (*flipped, *paused, *waits) = (!*flipped, false, false);
                assert_eq!(self.router.set_ports(NodeId(node), "n", &ports(*flipped), |_| true), 0);
            }
            Step::Wait(nanos) => self.now.0 += nanos,
            Step::Take(..) | Step::Swap(_) => {}
        }
        self.check();
    }

    fn is_full(&self, from: usize) -> bool {
        self.routes[from].iter().flatten().any(|route| {
            matches!(route.policy.queue, Queue::Backpressure(n) if self.router.counts(route.id).queued >= n.into())
        })
    }

    fn publish(&mut self, from: usize) {
        self.serial += 1;
        let full = self.is_full(from);
        assert_eq!(
            self.router.publish(self.end(from, "out"), self.now, self.serial, &[from as u8]),
            !full
        );
        self.nodes[from].waits = full;
        self.routes[from]
            .iter_mut()
            .flatten()
            .for_each(|route| route.published += u64::from(!full));
    }

    fn take(&mut self, id: usize, count: usize) {
        let input = self.end(id, "in").port;
        let Node { held, batch, paused, .. } = &mut self.nodes[id];
        while batch.len() < count {
            let Some(run) = self.router.take_run(NodeId(id), self.now, count - batch.len(), held)
            else {
                break;
            };
            for message in run.deliveries() {
                assert!(!*paused && message.port == input);
                assert!(run.max_age.is_none_or(|age| self.now - message.time <= age));
                batch.push((message.call, message.payload[0].into()));
            }
        }
        assert!(batch.len() <= count && batch.len() == held.len());
    }

    fn settle(&mut self, id: usize, count: usize, lose: bool) {
        let Node { held, batch, last, .. } = &mut self.nodes[id];
        for (index, (serial, from)) in batch.drain(..).enumerate().take(count + usize::from(lose)) {
            assert!(std::mem::replace(last, serial) < serial, "out of order");
            if let Some(route) =
                self.routes[from][id].as_mut().filter(|route| route.since <= serial)
            {
                route.delivered += u64::from(index < count);
                route.lossy |= index == count;
            }
        }
        self.router.settle_batch(held, count, lose.into());
    }

    fn route(&mut self, from: usize, to: usize, policy: Option<Policy>) {
        let ends = (self.end(from, "out"), self.end(to, "in"));
        let old = self.routes[from][to].take();
        assert_eq!(self.router.find(ends.0, ends.1), old.as_ref().map(|route| route.id));
        let Some(policy) = policy else {
            return old.into_iter().for_each(|route| _ = self.router.disconnect(route.id));
        };
        let mut route = old.unwrap_or_else(|| {
            let id = self.router.connect(ends.0, ends.1, policy, false);
            Watched { id, policy, since: self.serial + 1, published: 0, delivered: 0, lossy: false }
        });
        self.router.set_policy(route.id, policy, false);
        route.policy = policy;
        route.lossy |= policy.max_age.is_some() || !matches!(policy.queue, Queue::Backpressure(_));
        self.routes[from][to] = Some(route);
    }

    fn check(&mut self) {
        let notices = self.router.take_notices();
        for from in 0..NODES {
            let output = self.end(from, "out");
            if notices.contains(&Notice::Room(output)) && self.router.room(output, 1) > 0 {
                self.nodes[from].waits = false;
            }
            assert!(!self.nodes[from].waits || self.is_full(from), "a producer waits in vain");
            for (to, route) in self.routes[from].iter().enumerate() {
                let Some(route) = route else { continue };
                let counts = self.router.counts(route.id);
                assert_eq!(
                    (counts.published, counts.delivered),
                    (route.published, route.delivered)
                );
                assert_eq!(counts.published, counts.delivered + counts.dropped + counts.queued);
                assert!(route.lossy || counts.dropped == 0);
                let bound = route.policy.queue.capacity() + self.nodes[to].batch.len();
                assert!(
                    matches!(route.policy.queue, Queue::Backpressure(_))
                        || counts.queued <= bound as u64
                );
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_counts_add_up_order_is_kept_and_nothing_is_stranded(steps in proptest::collection::vec(step(), 0..200)) {
        let mut world = World::new();
        steps.into_iter().for_each(|step| world.apply(step));
        for node in 0..NODES {
            for step in [Step::Settle(node, 0, false), Step::Pause(node, false), Step::Take(node, 999), Step::Settle(node, 999, false)] {
                world.apply(step);
            }
        }
        for route in world.routes.iter().flatten().flatten() {
            prop_assert_eq!(world.router.counts(route.id).queued, 0);
        }
    }
}

#[test]
fn queues_are_bounded_in_bytes_and_a_payload_is_shared() {
    let mut world = World::new();
    for (to, queue) in [Queue::DropOldest(99), Queue::DropNewest(99)].into_iter().enumerate() {
        world.route(0, to, Some(Policy { queue, max_age: None }));
    }
    world.route(1, 2, Some(Policy { queue: Queue::Backpressure(99), max_age: None }));
    let payload = vec![0; MAX_QUEUE_BYTES / 4];
    for call in 1..=6 {
        assert!(world.router.publish(world.end(0, "out"), Time(0), call, &payload));
        assert_eq!(world.router.publish(world.end(1, "out"), Time(0), call, &payload), call <= 4);
    }
    let [oldest, newest] = [0, 1].map(|node| -> Vec<Taken> {
        std::iter::from_fn(|| world.router.take(NodeId(node), Time(0))).collect()
    });
    assert!(oldest.iter().map(|taken| taken.packet.call).eq(3..=6));
    assert!(newest.iter().map(|taken| taken.packet.call).eq(1..=4));
    assert_eq!(oldest[0].packet.payload.as_ptr(), newest[2].packet.payload.as_ptr());
}
