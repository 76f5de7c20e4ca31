//! `broker upgrade`, up to the moment at which the new program is executed: it is tried in a child,
//! every instance and client is held, and the loop writes the last hand-over. The control socket
//! calls it, and so does an operation that has no room for another build. `resume` goes on from there.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Seek};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread::ThreadId;
use std::time::Duration;

use robot_broker_host::{Snapshot, Time, memory_file};

use super::{Broker, Handle, queues};
use crate::change::prepare;
use crate::error::{During, refused};
use crate::guard::Plan;
use crate::handover::Records;
use crate::handover::format::{Errand, Fd, Live, LiveInstance, Record};
use crate::loader::{elf, own_descriptors};
use crate::observation::View;
use crate::worker::Process;
use crate::{Error, Result, Text, logging};

/// Has the new program check the hand-over that this names, as `PROCESS,DESCRIPTOR`, and end.
pub(crate) const TRIAL_VARIABLE: &str = "BROKER_TRIAL";
const TRIAL_PATIENCE: Duration = Duration::from_secs(60);
/// How often the loop is asked whether all stands still.
const POLL: Duration = Duration::from_micros(100);
const LOG_PATIENCE: Duration = Duration::from_millis(20);

struct Upgrade {
    /// It is open, so that the file that was tried is the one that runs.
    program: File,
    shown: String,
    specs: File,
    errand: Option<Errand>,
    upgrader: ThreadId,
}

impl Handle {
    /// Replaces the program with `file`, or with what is now in its own place. On success it does
    /// not return: the new program answers the client.
    pub(crate) fn upgrade(&self, file: Option<&Path>) -> Error {
        let _turn = self.begin_operation();
        let file = file.map_or_else(
            || crate::system::place_of(&self.factory().loader.program),
            Path::to_owned,
        );
        let shown = Text(file.display()).to_string();
        let tried =
            open_program(&file).and_then(|program| Ok((self.try_program(&program)?, program)));
        let error = match tried {
            Ok((specs, program)) => self.hand_over(program, shown, specs, None),
            Err(why) => refused!("{shown} cannot take over: {why}"),
        };
        tracing::error!("upgrade refused; nothing changed: {}", Text(&error));
        error
    }

    /// Executes the running program anew, which frees every old build, and has it do `errand`.
    /// The caller has begun an operation.
    pub(super) fn upgrade_for(&self, errand: Errand) -> Result<Error> {
        let stored = self.wiring()?.stored.clone().ok_or_else(no_hand_over)?;
        let program =
            File::open(&self.factory().loader.program).during("open the broker program")?;
        let specs = stored.specs.try_clone().during("prepare the hand-over")?;
        Ok(self.hand_over(program, "the same program".to_owned(), specs, Some(errand)))
    }

    /// Returns the specs as `program` describes them.
    fn try_program(&self, program: &File) -> Result<File> {
        let journal = self.ask(|broker| broker.core.journal.file().map(File::try_clone))?;
        let journal = journal.ok_or_else(no_hand_over)?.during("prepare the hand-over")?;
        let start = || {
            let (specs, complaints) = (memory_file("specs")?, memory_file("complaints")?);
            let (folder, mut arguments) = (own_descriptors(), std::env::args_os());
            let process = folder.iter().nth(2).unwrap_or_default().display();
            let mut command = Command::new(folder.join(program.as_raw_fd().to_string()));
            command.arg0(arguments.next().unwrap_or_default()).args(arguments);
            command
                .env(TRIAL_VARIABLE, format!("{process},{}", journal.as_raw_fd()))
                .env("BROKER_LOG", "off");
            command.stdin(Stdio::null()).stdout(specs.try_clone()?).stderr(complaints.try_clone()?);
            io::Result::Ok((Process::spawn_as_it_is(command)?, specs, complaints))
        };
        let (mut child, specs, mut complaints) = start().during("run it")?;
        let ended = child
            .wait(TRIAL_PATIENCE)
            .unwrap_or_else(|| format!("has not ended in {TRIAL_PATIENCE:?}"));
        if child.has_succeeded() && Records::read_one::<serde::de::IgnoredAny>(&specs).is_ok() {
            return Ok(specs);
        }
        let said =
            complaints.rewind().and_then(|()| io::read_to_string(io::Read::take(complaints, 2000)));
        Err(match said.unwrap_or_default().trim().trim_start_matches("error: ") {
            "" => refused!("it {ended} and is no broker that can upgrade"),
            said => refused!("its check {ended}: {}", Text(said)),
        })
    }

    fn hand_over(
        &self,
        program: File,
        shown: String,
        specs: File,
        errand: Option<Errand>,
    ) -> Error {
        let upgrade = Arc::new(Upgrade {
            program,
            shown,
            specs,
            errand,
            upgrader: std::thread::current().id(),
        });
        let hold = || {
            let change = prepare::upgrade(self.wiring()?);
            logging::flush(LOG_PATIENCE);
            let outcome = self.ask(|broker| broker.changes.submit(&mut broker.core, change))?;
            loop {
                let upgrade = upgrade.clone();
                // If the loop is stuck, the change runs out of time.
                let _ = self.ask(move |broker| broker.hand_over_if_held(&upgrade));
                match outcome.recv_timeout(POLL) {
                    Err(error) if error.is_timeout() => {}
                    ended => return ended.unwrap_or(Err(Error::ShuttingDown)),
                }
            }
        };
        let error = hold().err().unwrap_or(Error::Stale);
        self.seats().resume();
        error
    }
}

impl Broker {
    fn hand_over_if_held(&mut self, upgrade: &Upgrade) {
        let Some((began, held, snapshots)) =
            self.changes.held_for_upgrade().filter(|_| !self.shutting_down)
        else {
            return;
        };
        self.taps.flush(&mut self.core);
        let seats = self.handle.seats().clone();
        let Some(seats) = seats.gather(held, self.taps.has_waiting(&self.core.router)) else {
            return;
        };
        let write = || {
            let old_program = File::open(&self.handle.factory().loader.program)?;
            let live = self.live(upgrade, &old_program, began, &snapshots)?;
            let live = Live {
                clients: seats.clients(upgrade.upgrader),
                clients_held: seats.held(),
                ..live
            };
            let states = snapshots
                .iter()
                .filter_map(|(name, saved)| Some((name.clone(), saved.state.clone()?)));
            let Self { core, instances, executions, supervisor, stop, .. } = &*self;
            let view = View { instances, executions, supervisor, stop };
            let mut records = core.journal.copy(view, core.reactor.stalled(), &states.collect())?;
            records.append(&Record::Live(Box::new(live)))?;
            let reports = memory_file("reports")?;
            io::Result::Ok(
                Plan::new(&Fd::of(&upgrade.program)?.path(), &records.file, &reports).execute(),
            )
        };
        let (Ok(error) | Err(error)) = write();
        self.changes.abort_upgrade(refused!("cannot hand over to {}: {error}", upgrade.shown));
    }

    fn live(
        &self,
        upgrade: &Upgrade,
        old_program: &File,
        held: Time,
        snapshots: &BTreeMap<String, Snapshot>,
    ) -> io::Result<Live> {
        let instances = snapshots.iter().map(|(name, snapshot)| {
            let Snapshot { state, timers, waiting, last_empty, last_call } = snapshot.clone();
            (
                name.clone(),
                LiveInstance { saved: state.is_some(), timers, waiting, last_empty, last_call },
            )
        });
        Ok(Live {
            old_program: Fd::of(old_program)?,
            new_specs: Fd::of(&upgrade.specs)?,
            shown: upgrade.shown.clone(),
            held,
            clients_held: held,
            stop: self.stop.store(&self.core.router),
            last_serial: self.handle.factory().last_serial(),
            last_call: self.senders.last_call,
            abandoned: self.executions.abandoned().clone(),
            instances: instances.collect(),
            outputs: queues::outputs(self),
            routes: queues::routes(self),
            clients: Vec::new(),
            errand: upgrade.errand.clone(),
        })
    }
}

fn no_hand_over() -> Error {
    refused!("this broker keeps no hand-over")
}

fn open_program(path: &Path) -> Result<File> {
    // Without the flag, opening a named pipe would wait for a writer.
    let file =
        File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).during("open it")?;
    let mut start = [0; 4];
    match file.read_exact_at(&mut start, 0) {
        Ok(()) if elf::has_mark(&start) => Ok(file),
        _ => Err(refused!("it is not a program: it has no ELF header")),
    }
}
