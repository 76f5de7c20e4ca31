use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::messages::Typed;
use crate::{CallId, Context, Output, Sent};

/// Holds what one output could not take yet, for replies that must not be lost to a full
/// `Backpressure` route. It can be part of the saved state.
///
/// Call [`Outbox::flush`] in `start` and `on_room`. Keep it bounded by pausing the inputs that
/// cause replies for as long as it is not [empty](Outbox::is_empty).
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
