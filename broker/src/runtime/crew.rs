//! Work that may block, done off the loop.

use std::io;
use std::time::Duration;

use crossbeam_channel::{Sender, bounded, unbounded};

use super::{Broker, Unstarted};

/// How long an instance may take to be destroyed before the broker goes on without it.
const DESTROY_PATIENCE: Duration = Duration::from_secs(5);

type Errand = Box<dyn FnOnce() + Send>;

/// Gives each errand a thread, so that one that hangs delays no other. There are never more than
/// one for each instance and one for each change.
pub(super) struct Crew {
    errands: Sender<Errand>,
    outstanding: usize,
}

impl Crew {
    pub fn new() -> io::Result<Self> {
        let (errands, inbox) = unbounded();
        // Starting a thread takes longer than the loop should pause.
        std::thread::Builder::new()
            .name("crew".into())
            .spawn(|| inbox.into_iter().for_each(detach))?;
        Ok(Self { errands, outstanding: 0 })
    }

    pub fn is_busy(&self) -> bool {
        self.outstanding > 0
    }
}

/// Runs `errand` on a new thread or, if there is none to be had, on this one.
fn detach(errand: Errand) {
    let (hand, take) = bounded::<Errand>(1);
    let _ = hand.send(errand);
    let run = move || take.try_iter().for_each(|errand| errand());
    if std::thread::Builder::new().name("errand".into()).spawn(run.clone()).is_err() {
        run();
    }
}

impl Broker {
    /// Does `work` off the loop, and `then` on it.
    pub(super) fn errand<R: Send + 'static>(
        &mut self,
        work: impl FnOnce() -> R + Send + 'static,
        then: impl FnOnce(&mut Self, R) + Send + 'static,
    ) {
        let handle = self.handle();
        self.crew.outstanding += 1;
        let errand = move || {
            let result = work();
            handle.post(move |broker| {
                broker.crew.outstanding -= 1;
                then(broker, result);
            });
        };
        self.crew.errands.send(Box::new(errand)).expect("the crew outlives its sender");
    }

    /// Destroys instances and drops `litter` off the loop, and does `then` on it.
    pub(super) fn dispose(
        &mut self,
        bodies: Vec<(String, Unstarted)>,
        litter: impl Send + 'static,
        then: impl FnOnce(&mut Self) + Send + 'static,
    ) {
        let work = move || {
            for (name, body) in bodies {
                let (done, wait) = bounded::<()>(0);
                detach(Box::new(move || {
                    body.destroy();
                    drop(done);
                }));
                if wait.recv_timeout(DESTROY_PATIENCE).is_err_and(|error| error.is_timeout()) {
                    tracing::warn!("{name}: the old instance does not end, and is left behind");
                }
            }
            drop(litter);
        };
        self.errand(work, |broker, ()| then(broker));
    }
}
