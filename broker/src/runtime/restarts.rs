//! Carries out the supervisor's verdicts: it destroys a failed execution, waits, and has the
//! instance started again. It owns the restarts that wait. The turn gives it each fault.

use std::io;
use std::time::Duration;

use robot_broker_host::{Time, log};
use tracing::Level;

use super::Handle;
use crate::change::{Cause, Parts};
use crate::core::RESTARTS;
use crate::execution::{ExecutionId, Executions};
use crate::instances::{Fallback, Instances, Remains};
use crate::loader::short;
use crate::router::NodeId;
use crate::supervision::{Supervisor, Verdict};
use crate::system::Bell;
use crate::tasks::BlockingTasks;
use crate::{Error, Result};

/// A plan to get a failed instance running.
#[derive(Clone)]
pub(super) struct Attempt {
    node: NodeId,
    pub instance: String,
    pub generation: u64,
    pub rollback: Option<Fallback>,
    /// Its cause, unless it is a rollback.
    pub cause: Cause,
    delay: Duration,
}

enum Finished {
    /// The failed execution is destroyed, and has let go of its locks.
    Destruction(Option<Attempt>),
    Attempt(Attempt, Result),
}

pub(super) struct Restarts {
    waiting: Vec<(Time, Attempt)>,
    tasks: BlockingTasks<Finished>,
    latest_fault: Option<String>,
}

impl Restarts {
    pub fn new(bell: &Bell) -> io::Result<Self> {
        Ok(Self { waiting: Vec::new(), tasks: BlockingTasks::new(bell)?, latest_fault: None })
    }

    pub fn latest_fault(&self) -> Option<&str> {
        self.latest_fault.as_deref()
    }

    /// Whether anything is under way off the loop.
    pub fn is_busy(&self) -> bool {
        self.tasks.is_busy()
    }

    /// Takes the fault of an attached execution.
    pub fn take_fault(
        &mut self,
        parts: &mut Parts,
        id: ExecutionId,
        reason: String,
        shutting_down: bool,
    ) {
        let Parts { core, instances, executions, .. } = parts;
        let (failed, record) = instances.end_execution(core, executions, id, None);
        let (node, unread_since) = (record.node, Some(instances.silent_since(core, record.node)));
        core.router.set_down(node, true);
        instances.next_generation(node);
        if let Some(instance) = instances.get_mut(node) {
            instance.remains =
                Remains { checkpoint: record.checkpoint, kept: record.kept, unread_since };
        }
        self.latest_fault = Some(reason.clone());
        let attempt = judge(parts, node, reason, parts.core.reactor.running_time(), shutting_down);
        self.tasks.spawn(move || {
            failed.destroy();
            Finished::Destruction(attempt)
        });
    }

    /// Takes the fault with which `name` has ended the last program, in a callback that `began` then.
    pub fn take_crash(
        &mut self,
        parts: &mut Parts,
        name: &str,
        reason: String,
        began: Time,
        shutting_down: bool,
    ) {
        if parts.instances.wiring().isolated.contains_key(name) {
            log::limited(Level::WARN, name, "it runs as `Process` from now on");
        }
        let attempt = parts
            .instances
            .node(name)
            .and_then(|node| judge(parts, node, reason, began, shutting_down));
        self.waiting.extend(attempt.map(|attempt| (parts.core.now + attempt.delay, attempt)));
    }

    /// In a new program: restarts each instance that is down and has no restart yet, but should run.
    pub fn resume(
        &mut self,
        instances: &Instances,
        executions: &Executions,
        supervisor: &Supervisor,
        now: Time,
        cause: fn(u64) -> Cause,
    ) {
        let planned: Vec<NodeId> = self.waiting.iter().map(|(_, attempt)| attempt.node).collect();
        for name in instances.wiring().instances.iter().map(|wired| wired.name()) {
            let down = instances
                .node(name)
                .filter(|node| executions.at(*node).is_none() && !planned.contains(node));
            let Some(node) = down.filter(|_| !supervisor.history(name).given_up) else { continue };
            let generation = instances.get(node).map_or(0, |instance| instance.generation);
            let (instance, cause) = (name.to_owned(), cause(generation));
            self.waiting.push((
                now,
                Attempt {
                    node,
                    instance,
                    generation,
                    rollback: None,
                    cause,
                    delay: Duration::ZERO,
                },
            ));
        }
    }

    /// Begins the attempts that are due. Returns whether one has failed.
    pub fn advance(&mut self, parts: &mut Parts, handle: &Handle, shutting_down: bool) -> bool {
        let is_wanted = |parts: &Parts, attempt: &Attempt| {
            let instance = parts.instances.get(attempt.node).filter(|_| !shutting_down);
            instance.is_some_and(|failed| failed.generation == attempt.generation)
        };
        let mut any_failed = false;
        while let Some(finished) = self.tasks.next_finished() {
            let next = match finished {
                Finished::Destruction(first) => first,
                Finished::Attempt(attempt, Err(error)) if is_wanted(parts, &attempt) => {
                    any_failed = true;
                    judge(
                        parts,
                        attempt.node,
                        first_line(&error),
                        parts.core.reactor.running_time(),
                        shutting_down,
                    )
                }
                Finished::Attempt(..) => None,
            };
            self.waiting.extend(next.map(|attempt| (parts.core.now + attempt.delay, attempt)));
        }
        self.waiting.retain(|(_, attempt)| is_wanted(parts, attempt));
        for (_, attempt) in self.waiting.extract_if(.., |(time, _)| *time <= parts.core.now) {
            let handle = handle.clone();
            self.tasks.spawn(move || {
                let result = handle.restart_failed(&attempt);
                Finished::Attempt(attempt, result)
            });
        }
        if let Some(next) = self.waiting.iter().map(|(time, _)| *time).min() {
            parts.core.reactor.schedule(RESTARTS, next);
        }
        any_failed
    }
}

/// Asks the supervisor what follows, and logs it.
fn judge(
    parts: &mut Parts,
    node: NodeId,
    reason: String,
    time: Time,
    shutting_down: bool,
) -> Option<Attempt> {
    let name = parts.instances.get(node)?.name().to_owned();
    let wired = parts.instances.wiring().get(&name).filter(|_| !shutting_down);
    let restart = wired.map(|wired| wired.supervision.restart);
    let verdict = parts.supervisor.failed(&name, reason.clone(), restart, time);
    let instance = parts.instances.get_mut(node)?;
    let rollback = instance.fallback.take().filter(|_| verdict == Verdict::RollBack);
    let (delay, next) = match verdict {
        Verdict::RollBack => {
            let build = rollback.as_ref().map_or(&instance.spec.build, |old| &old.build);
            (Some(Duration::ZERO), format!("rolling back to build {}", short(&build.hash)))
        }
        Verdict::RestartIn(delay) => {
            (Some(delay), format!("restarting in {} ms", delay.as_millis()))
        }
        Verdict::OutOfRestarts => {
            (None, format!("it is out of restarts; try `broker restart {name}`"))
        }
        Verdict::Nothing => (None, "it was stopping anyway".to_owned()),
    };
    log::limited(Level::ERROR, &name, format_args!("failed: {reason}; {next}"));
    let generation = instance.generation;
    if rollback.is_none() && parts.instances.node(&name) == Some(node) {
        parts.note_in_journal([node]);
    }
    Some(Attempt {
        node,
        instance: name,
        generation,
        rollback,
        cause: Cause::Fault(generation),
        delay: delay?,
    })
}

/// A table's problems come with their source lines.
fn first_line(error: &Error) -> String {
    match error {
        Error::Table(_) => error.to_string().lines().next().unwrap_or_default().to_owned(),
        _ => error.to_string(),
    }
}
