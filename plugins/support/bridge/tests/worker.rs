//! A bridge whose library is the test.

use std::sync::Mutex;
use std::time::Duration;

use robot_broker_bridge::{Condition, Remote, Sample, Topics, Worker};
use robot_broker_plugin::messages::std_msgs::Empty;
use robot_broker_plugin::{Context, MessageType, Plugin, Result, Setup};
use robot_broker_testing::TestHost;

static LIBRARY: Mutex<Option<Remote<Sample, Sample>>> = Mutex::new(None);

struct Bridge(Topics, Worker<Sample, Sample>);

impl Plugin for Bridge {
    const NAME: &str = "bridge";
    type Config = ();

    fn new(_: (), setup: &mut Setup) -> Result<Self> {
        let mut topics = Topics::new(setup);
        topics.subscribe(setup, "in", "topic", &MessageType::of::<Empty>(), false);
        Ok(Self(topics, Worker::new(setup)))
    }

    fn start(&mut self, cx: &mut Context) -> Result {
        self.1.start(cx, |remote| {
            *LIBRARY.lock().unwrap() = Some(remote.clone());
            remote.report(Condition::Ok);
            while !remote.is_closed() {
                remote.next(Duration::from_secs(1));
            }
            Ok(())
        })
    }

    fn on_wake(&mut self, cx: &mut Context) -> Result {
        self.1.on_wake(cx)?.for_each(|(sample, arrival)| self.0.incoming(cx, &sample, arrival));
        Ok(())
    }
}

#[test]
fn a_sample_that_waits_for_a_stalled_loop_grows_old() {
    const STALL: Duration = Duration::from_millis(30);
    let mut host = TestHost::start::<Bridge>("()").unwrap();
    host.advance(Duration::from_secs(60));
    LIBRARY.lock().unwrap().take().unwrap().deliver(Sample { topic: 0, payload: Vec::new() });
    // The library's threads run on the real clock, so this stall is real.
    std::thread::sleep(STALL);
    host.run_until(|host| host.published("in") == 1);
    assert!(host.now() - host.take_raw("in")[0].time >= STALL);
}
