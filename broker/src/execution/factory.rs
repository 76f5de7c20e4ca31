//! Creates executions and destroys them. Both may block, so the threads that prepare and finish a
//! change call this, and never the loop.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use robot_broker_host::PluginHost;

use crate::error::refused;
use crate::loader::Loader;
use crate::table::Placement;
use crate::tasks::run_within;
use crate::types::Catalog;
use crate::wiring::Spec;
use crate::worker::{self, CreateRequest, Worker};
use crate::{Result, Text};

/// How long a plugin may take to be destroyed before the broker goes on without it.
const DESTROY_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct Factory {
    pub loader: Loader,
    /// On a virtual clock, every execution is on the loop.
    all_on_loop: bool,
    pub keeps_hand_over: bool,
    last_serial: AtomicU32,
}

/// An execution that has not joined the loop yet, or has left it.
pub(crate) struct Detached {
    pub spec: Arc<Spec>,
    pub(super) serial: u32,
    pub(super) body: Body,
}

pub(super) enum Body {
    Local(Box<PluginHost>),
    Remote(Box<Worker>),
}

impl Factory {
    pub fn new(loader: Loader, all_on_loop: bool, keeps_hand_over: bool) -> Self {
        Self { loader, all_on_loop, keeps_hand_over, last_serial: AtomicU32::new(0) }
    }

    pub fn last_serial(&self) -> u32 {
        self.last_serial.load(Ordering::Relaxed)
    }

    /// So that no new execution makes call ids that an earlier program's have made.
    pub fn count_on_from(&self, serial: u32) {
        self.last_serial.store(serial, Ordering::Relaxed);
    }

    /// Creates the plugin where it is to run.
    pub fn create(&self, spec: &Arc<Spec>) -> Result<Detached> {
        // Call ids have 24 bits for it, and 0 is the broker's own.
        let serial = self.last_serial.fetch_add(1, Ordering::Relaxed) % 0xff_ffff + 1;
        let request = CreateRequest { serial, ..spec.request.clone() };
        let name = &request.instance;
        let run = if self.all_on_loop { Placement::Loop } else { spec.run };
        let (body, created) = if run == Placement::Process {
            let (worker, created) = worker::start_process(&self.loader, &spec.build, &request)
                .map_err(|why| {
                    refused!("cannot load {}: {}", Text(spec.build.shown_path()), Text(why))
                })?;
            (Some(Body::Remote(Box::new(worker))), created)
        } else {
            spec.build.check_helpers(&spec.about)?;
            let (host, created) =
                worker::create(spec.build.code()?, &request, &mut Catalog::default());
            let body = host.map(|host| match run {
                Placement::Thread => {
                    Worker::start_thread(name, host).map(Box::new).map(Body::Remote)
                }
                _ => Ok(Body::Local(Box::new(host))),
            });
            (body.transpose()?, created)
        };
        match (created.description, body) {
            (Ok(found), Some(body)) if found == spec.description => {
                Ok(Detached { spec: spec.clone(), serial, body })
            }
            (Ok(_), _) => Err(refused!(
                "`{name}` declares other ports than when it was checked; has a file that it reads changed? `broker reload` checks it again"
            )),
            (Err(problems), _) => {
                let reasons: Vec<&str> =
                    problems.iter().map(|problem| problem.message.as_str()).collect();
                Err(refused!("`{name}` refuses its config: {}", Text(reasons.join("; "))))
            }
        }
    }
}

impl Detached {
    /// Destroys the plugin, and waits a while for that.
    pub fn destroy(self) {
        let Self { spec, body, .. } = self;
        let destroy = move || match body {
            Body::Local(host) => drop(host),
            Body::Remote(worker) => worker.end(),
        };
        if !run_within(DESTROY_PATIENCE, destroy) {
            let name = &spec.request.instance;
            tracing::warn!("{name}: the old instance does not end, and is left behind");
        }
    }
}
