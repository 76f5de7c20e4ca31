use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::messages::Typed;
use crate::{CallId, Context, Output, Sent};

/// Holds what one output could not take yet, for replies that must not be lost to a full
/// `Backpressure` route. It can be part of the saved state.
///
/// Call [`Outbox::flush`] in `start` and `on_room`. Keep it bounded by pausing the inputs that
/// cause replies for as long as it is not [empty](Outbox::is_empty).
///
/// ```
/// use robot_broker_plugin::messages::std_msgs::Empty;
/// use robot_broker_plugin::{Context, Input, Message, Outbox, Output, Plugin, Port, Result, Setup};
///
/// /// Answers every request.
/// struct Ping {
///     ping: Input<Empty>,
///     pong: Output<Empty>,
///     outbox: Outbox,
/// }
///
/// impl Plugin for Ping {
///     const NAME: &str = "ping";
///     type Config = ();
///
///     fn new(_: (), setup: &mut Setup) -> Result<Self> {
///         let ping = setup.port("ping").replies_on("pong").input();
///         Ok(Self { ping, pong: setup.output("pong"), outbox: Outbox::default() })
///     }
///
///     fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
///         self.outbox.send(cx, self.pong, message.call(), &Empty {});
///         cx.set_paused(self.ping, !self.outbox.is_empty());
///         Ok(())
///     }
///
///     fn on_room(&mut self, cx: &mut Context, _: Port) -> Result {
///         self.outbox.flush(cx, self.pong);
///         cx.set_paused(self.ping, !self.outbox.is_empty());
///         Ok(())
///     }
/// }
///
/// # fn main() -> Result {
/// let mut host = robot_broker_testing::TestHost::start::<Ping>("()")?;
/// host.set_room("pong", 0);
/// let call = host.call("ping", &Empty {});
/// assert!(host.is_paused("ping"));
/// host.set_room("pong", 1);
/// assert_eq!(host.take_raw("pong")[0].call, Some(call));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outbox(VecDeque<(Option<CallId>, Vec<u8>)>);

impl Outbox {
    /// Publishes `message` now if it can, or else later, in order.
    pub fn send<T: Typed>(
        &mut self,
        cx: &mut Context,
        output: Output<T>,
        call: Option<CallId>,
        message: &T,
    ) {
        self.0.push_back((call, message.encode_to_vec()));
        self.flush(cx, output);
    }

    /// Publishes as much as `output` has room for.
    pub fn flush<T>(&mut self, cx: &mut Context, output: Output<T>) {
        while let Some((call, payload)) = self.0.front() {
            if cx.room(output, payload.len()) == 0
                || cx.publish_bytes(output, *call, payload) == Sent::Full
            {
                return;
            }
            self.0.pop_front();
        }
    }

    /// Whether nothing waits.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
