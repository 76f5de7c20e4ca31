//! Swaps, reloads and restarts, as far as they happen off the loop: each plans a change, prepares
//! it and waits for its outcome. The control socket, the watcher and restarts call them.

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use robot_broker_host::log;
use serde::{Deserialize, Serialize};
use tracing::Level;

use super::Handle;
use super::restarts::Attempt;
use crate::change::{Cause, Change, Inherit, Outcome, Plan, prepare};
use crate::error::refused;
use crate::handover::format::Errand;
use crate::instances::Fallback;
use crate::loader::{Build, Loader, short};
use crate::table::Table;
use crate::wiring::{Choice, Wiring};
use crate::{Error, Result, Text};

/// How often a plan is made again when another change has come first.
const ATTEMPTS: usize = 4;

/// How to reload.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, clap::Args)]
#[serde(default)]
pub struct Reload {
    /// Print the plan and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Start changed instances without their state
    #[arg(long)]
    pub fresh: bool,
    /// Also give every instance the build that is now in the file that the table names
    #[arg(long)]
    pub builds: bool,
}

fn inherit(fresh: bool, otherwise: Inherit) -> Inherit {
    if fresh { Inherit::Given(None) } else { otherwise }
}

impl Handle {
    /// Replaces the code of `instance` with the library at `file`. With `fresh`, the new build
    /// gets no state.
    pub fn swap(&self, instance: &str, file: &Path, fresh: bool) -> Result<Outcome> {
        let _turn = self.begin_operation();
        logged(
            "swap",
            self.run_with_room(Errand::Swap {
                instance: instance.to_owned(),
                file: file.into(),
                fresh,
            }),
        )
    }

    /// Applies the difference between the running table and its file. An instance whose `plugin`
    /// is unchanged keeps the build that it runs.
    pub fn reload(&self, how: Reload) -> Result<Outcome> {
        let _turn = self.begin_operation();
        let result = self.run_with_room(Errand::Reload { how, read: true, rebuilt: Vec::new() });
        if how.dry_run { result } else { logged("reload", result) }
    }

    /// Starts `instance` again from its latest checkpoint or, with `fresh`, from nothing.
    pub fn restart(&self, instance: &str, fresh: bool) -> Result<Outcome> {
        let _turn = self.begin_operation();
        let inherit = inherit(fresh, Inherit::Checkpoint);
        logged(
            "restart",
            self.apply(|base| {
                prepare::restart(self.factory(), base, instance, Cause::Restart, &inherit)
            }),
        )
    }

    /// Does what an upgrade has made room for.
    pub(crate) fn finish_errand(&self, errand: &Errand) -> Result<Outcome> {
        let _turn = self.begin_operation();
        logged("after the upgrade", self.run(errand))
    }

    /// If old builds have left no room for a new one, the program is replaced by itself first.
    pub(super) fn run_with_room(&self, errand: Errand) -> Result<Outcome> {
        match self.run(&errand) {
            Err(Error::NoRoom(why)) if self.factory().keeps_hand_over => {
                tracing::info!("{why}; upgrading to the same program, which frees the old builds");
                Err(refused!(
                    "{why}, and no upgrade could free the old builds: {}",
                    self.upgrade_for(errand)?
                ))
            }
            other => other,
        }
    }

    fn run(&self, errand: &Errand) -> Result<Outcome> {
        match errand {
            Errand::Swap { instance, file, fresh } => {
                self.wiring()?.instance(instance)?;
                let build = self.loader().open(Path::new(file))?;
                self.swap_to(instance, &build, Cause::Swap, &inherit(*fresh, Inherit::Live))
            }
            Errand::Reload { how, read, rebuilt } => self.rewire(*how, *read, rebuilt),
        }
    }

    /// Swaps an instance for a new one of the same build, linked in or not.
    pub(crate) fn swap_with_itself(&self, instance: &str, inherit: &Inherit) -> Result<Outcome> {
        let build = self.wiring()?.instance(instance)?.spec.build.clone();
        self.swap_to(instance, &build, Cause::Swap, inherit)
    }

    /// Gets a failed instance running. It waits for no other operation.
    pub(super) fn restart_failed(&self, attempt: &Attempt) -> Result {
        let Attempt { instance, generation, rollback, cause, .. } = attempt.clone();
        let Some(Fallback { build, state: saved }) = rollback else {
            self.apply(|base| {
                prepare::restart(self.factory(), base, &instance, cause, &Inherit::Checkpoint)
            })?;
            if let Cause::Fault(_) = cause {
                log::limited(Level::INFO, &instance, "restarted");
            }
            return Ok(());
        };
        let back = |inherit| self.swap_to(&instance, &build, Cause::Rollback(generation), &inherit);
        match back(Inherit::Checkpoint) {
            // The failed build may have left a checkpoint in a format of its own.
            Err(Error::State { .. }) => back(Inherit::Given(saved)),
            other => other,
        }?;
        log::limited(
            Level::WARN,
            &instance,
            format_args!("rolled back to build {}", short(&build.hash)),
        );
        Ok(())
    }

    fn swap_to(
        &self,
        instance: &str,
        build: &Build,
        cause: Cause,
        inherit: &Inherit,
    ) -> Result<Outcome> {
        self.apply(|base| {
            base.instance(instance)?;
            let running =
                base.instances.iter().map(|e| (e.name().to_owned(), Choice::Spec(e.spec.clone())));
            let mut choices: HashMap<_, _> = running.collect();
            choices.insert(instance.to_owned(), Choice::Build(build.clone()));
            let schemas = Some(base.schemas.clone());
            let next = Wiring::check_with(
                base.table.clone(),
                schemas,
                self.loader(),
                &choices,
                &base.isolated,
            )?;
            let plan = Plan::new(base, next, Some(instance));
            plan.check_routed_ports_carry_over()?;
            Ok((plan.describe(), prepare::change(self.factory(), plan, cause, inherit)?))
        })
    }

    /// Reloads, with the table read again or as it is, and with the `rebuilt` libraries.
    fn rewire(&self, how: Reload, read: bool, rebuilt: &[OsString]) -> Result<Outcome> {
        let plan = |base: Arc<Wiring>| {
            let (table, schemas) = match read {
                true => (Arc::new(Table::read(&base.table.path)?), None),
                false => (base.table.clone(), Some(base.schemas.clone())),
            };
            let mut choices = HashMap::new();
            for written in table.instances.iter().filter(|_| !how.builds) {
                let named = written.plugin.as_ref().map(|plugin| &plugin.text);
                let same = base.get(&written.name.text).filter(|old| Some(&old.plugin) == named);
                let Some(old) = same else { continue };
                let files = [&old.table_path, &old.spec.build.path].into_iter().flatten();
                let build =
                    match files.into_iter().find(|file| rebuilt.iter().any(|new| new == *file)) {
                        Some(file) => self.loader().open(file)?,
                        None => old.spec.build.clone(),
                    };
                choices.insert(written.name.text.clone(), Choice::Build(build));
            }
            let next = Wiring::check_with(table, schemas, self.loader(), &choices, &base.isolated)?;
            Ok::<_, Error>(Plan::new(base, next, None))
        };
        if how.dry_run {
            return Ok(Outcome { changes: plan(self.wiring()?)?.describe(), ..Outcome::default() });
        }
        let inherit = inherit(how.fresh, Inherit::Live);
        self.apply(|base| {
            let plan = plan(base)?;
            Ok((plan.describe(), prepare::change(self.factory(), plan, Cause::Reload, &inherit)?))
        })
    }

    fn loader(&self) -> &Loader {
        &self.factory().loader
    }

    fn apply(
        &self,
        prepare: impl Fn(Arc<Wiring>) -> Result<(Vec<String>, Change)>,
    ) -> Result<Outcome> {
        for _ in 0..ATTEMPTS {
            let (changes, change) = prepare(self.wiring()?)?;
            let outcome = self.ask(|broker| broker.changes.submit(&mut broker.core, change))?;
            match outcome.recv().unwrap_or(Err(Error::ShuttingDown)) {
                Err(Error::Stale) => {}
                result => return result.map(|outcome| Outcome { changes, ..outcome }),
            }
        }
        Err(Error::Stale)
    }
}

pub(crate) fn logged(what: &str, result: Result<Outcome>) -> Result<Outcome> {
    const MAX_LINES: usize = 100;
    match &result {
        Ok(outcome) => {
            for line in outcome.to_string().lines().take(MAX_LINES) {
                tracing::info!("{what}: {}", Text(line));
            }
        }
        Err(error @ Error::Table(_)) => {
            tracing::error!("{what} refused; nothing changed:\n{error}")
        }
        Err(error) => tracing::error!("{what} refused; nothing changed: {}", Text(error)),
    }
    result
}
