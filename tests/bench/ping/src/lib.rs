//! `ping`: sends on `out` and waits on `back`, as often as `go` says, and replies with the
//! microseconds of each round trip. It also sends 200 bytes on `beacon`, 50 times a second, if
//! that is routed.

use std::time::{Duration, Instant};

use robot_broker_plugin::messages::std_msgs::{String as Text, UInt32};
use robot_broker_plugin::{
    CallId, Context, Input, Message, Output, Peers, Plugin, Port, Result, Setup, Timer,
};

struct Ping {
    go: Input<UInt32>,
    times: Output<Text>,
    out: Output<Text>,
    beacon: Output<Text>,
    timer: Timer,
    /// The request in hand, how many it asks for, and when the latest left.
    run: (Option<CallId>, usize, Instant),
    micros: Vec<f64>,
}

impl Plugin for Ping {
    const NAME: &str = "ping";
    type Config = ();

    fn new((): (), setup: &mut Setup) -> Result<Self> {
        setup.input::<Text>("back");
        Ok(Self {
            go: setup.port("go").replies_on("times").input(),
            times: setup.output("times"),
            out: setup.output("out"),
            beacon: setup.output("beacon"),
            timer: setup.timer("beacon"),
            run: (None, 0, Instant::now()),
            micros: Vec::new(),
        })
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        match self.go.read(cx, message) {
            Some(count) => {
                (self.run.0, self.run.1, self.micros) =
                    (message.call(), count.data as usize, Vec::new())
            }
            None => self.micros.push(self.run.2.elapsed().as_secs_f64() * 1e6),
        }
        if self.micros.len() < self.run.1 {
            self.run.2 = Instant::now();
            cx.publish(self.out, &Text { data: "x".repeat(62) });
        } else {
            cx.publish_call(self.times, self.run.0, &Text { data: format!("{:?}", self.micros) });
        }
        Ok(())
    }

    fn on_peers(&mut self, cx: &mut Context, port: Port, _: Peers) -> Result {
        if port == self.beacon {
            cx.every(self.timer, Duration::from_millis(20));
        }
        Ok(())
    }

    fn on_timer(&mut self, cx: &mut Context, _: Timer) -> Result {
        cx.publish(self.beacon, &Text { data: "x".repeat(197) });
        Ok(())
    }
}

robot_broker_plugin::export!(Ping);
