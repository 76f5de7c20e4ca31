use std::fs::File;
use std::io::Write;
use std::sync::Arc;

/// Lets any thread cause [`Plugin::on_wake`](crate::Plugin::on_wake). Harmless once the instance
/// is gone.
///
/// ```
/// use std::sync::mpsc::{Receiver, channel};
///
/// use robot_broker_plugin::messages::std_msgs::UInt64;
/// use robot_broker_plugin::{Context, Output, Plugin, Result, Setup};
///
/// /// Does a long sum off the loop.
/// struct Sum {
///     answer: Option<Receiver<u64>>,
///     sum: Output<UInt64>,
/// }
///
/// impl Plugin for Sum {
///     const NAME: &str = "sum";
///     type Config = ();
///
///     fn new(_: (), setup: &mut Setup) -> Result<Self> {
///         Ok(Self { answer: None, sum: setup.output("sum") })
///     }
///
///     fn start(&mut self, cx: &mut Context) -> Result {
///         let (waker, (sender, receiver)) = (cx.waker()?, channel());
///         self.answer = Some(receiver);
///         std::thread::spawn(move || sender.send((1..=1000).sum()).map(|()| waker.wake()));
///         Ok(())
///     }
///
///     fn on_wake(&mut self, cx: &mut Context) -> Result {
///         // A wake says only that there may be news.
///         for data in self.answer.iter().flat_map(Receiver::try_iter) {
///             cx.publish(self.sum, &UInt64 { data });
///         }
///         Ok(())
///     }
/// }
///
/// # fn main() -> Result {
/// let mut host = robot_broker_testing::TestHost::start::<Sum>("()")?;
/// host.run_until(|host| host.published("sum") == 1);
/// assert_eq!(host.take::<UInt64>("sum"), [UInt64 { data: 500_500 }]);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Waker(pub(crate) Arc<File>);

impl Waker {
    /// Wakes the instance. Never blocks.
    pub fn wake(&self) {
        // An eventfd refuses only when its 64-bit count is full, and then a wake is pending.
        let _ = (&*self.0).write(&1_u64.to_ne_bytes());
    }
}
