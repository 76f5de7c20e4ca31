use crate::messages::Typed;

/// What a *motion input* gets when the robot's stop is latched: see
/// [`PortBuilder::motion`](crate::PortBuilder::motion).
///
/// ```
/// use robot_broker_plugin::messages::std_msgs::Float64;
/// use robot_broker_plugin::{AtStop, Context, Input, Message, Output, Plugin, Result, Setup};
///
/// struct Motor {
///     speed: Input<Float64>,
///     wire: Output<Float64>,
/// }
///
/// impl Plugin for Motor {
///     const NAME: &str = "motor";
///     type Config = ();
///
///     fn new(_: (), setup: &mut Setup) -> Result<Self> {
///         let speed = setup.port("speed").motion(AtStop::Zero).input();
///         Ok(Self { speed, wire: setup.output("wire") })
///     }
///
///     fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
///         if let Some(speed) = self.speed.read(cx, message) {
///             cx.publish_at(self.wire, message.time(), &speed);
///         }
///         Ok(())
///     }
/// }
///
/// # fn main() -> Result {
/// let mut host = robot_broker_testing::TestHost::start::<Motor>("()")?;
/// host.latch();
/// host.send("speed", &Float64 { data: 1.0 });
/// assert_eq!(host.take::<Float64>("wire"), [Float64 { data: 0.0 }]);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AtStop {
    /// The empty message of its type, in which every number is 0. Right for a speed.
    Zero,
    /// No message. Right for a position, where 0 would be a move.
    Hold,
    /// This encoded message: see [`AtStop::message`].
    Message(Vec<u8>),
}

impl AtStop {
    /// The input gets `message`, which must be of its type.
    pub fn message(message: &impl Typed) -> Self {
        Self::Message(message.encode_to_vec())
    }
}

/// One of the broker's own ports: see [`PortBuilder::stands_for`](crate::PortBuilder::stands_for).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BrokerPort {
    /// The input `broker.stop`.
    Stop,
    /// The input `broker.release`.
    Release,
    /// The output `broker.stopped`, a `std_msgs.Bool`.
    Stopped,
}
