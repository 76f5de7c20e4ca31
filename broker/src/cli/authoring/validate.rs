//! `broker validate`: runs the [trials](super::trials) in a child, and survives what they do.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use super::subject::{Subject, identify};
use super::trials;
use crate::cli::Globals;
use crate::cli::output::say;
use crate::error::{During, refused};
use crate::worker::Process;
use crate::{Result, Text};

/// Set for the child, which then runs the trials and reports on its standard input.
const IN_CHILD: &str = "BROKER_VALIDATE_IN";
/// How long the child may say nothing.
const PATIENCE: Duration = Duration::from_secs(40);

pub(crate) fn validate(subject: &Subject, globals: &Globals) -> Result {
    let loader = globals.loader();
    let (build, about) = identify(&loader, &subject.plugin)?;
    if let Some(folder) = std::env::var_os(IN_CHILD) {
        rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))
            .during("follow the parent")?;
        let parent = std::io::stdin().as_fd().try_clone_to_owned().during("reach the parent")?;
        let mut parent = UnixStream::from(parent);
        let wiring = subject.wiring(&loader, &build, &about, Path::new(&folder))?;
        for (name, trial) in trials::ALL {
            let verdict = trial(&wiring, globals).err().map(|error| Text(error).to_string());
            writeln!(parent, "{}", verdict.unwrap_or_default())
                .during(format_args!("report on {name}"))?;
        }
        return Ok(());
    }

    // An example may name files, which should not land in the user's folder.
    let scratch = tempfile::tempdir().during("make a temporary folder")?;
    let folder = if subject.config.is_some() { Path::new(".") } else { scratch.path() };
    subject.wiring(&loader, &build, &about, folder)?;
    let (own, theirs) = UnixStream::pair().during("start the child")?;
    own.set_read_timeout(Some(PATIENCE)).during("start the child")?;
    let mut command = Command::new(&loader.program);
    command.arg0("broker").args(std::env::args_os().skip(1)).env(IN_CHILD, folder);
    command.env("BROKER_LOG", std::env::var_os("BROKER_LOG").unwrap_or("off".into()));
    command.stdin(OwnedFd::from(theirs));
    let mut child = Process::spawn(command).during("start the child")?;

    let (mut verdicts, mut failures) = (BufReader::new(own).lines(), 0);
    for (index, (name, _)) in trials::ALL.into_iter().enumerate() {
        let (why, fatal) = match verdicts.next() {
            // Nothing more can be learnt of a plugin that does not start.
            Some(Ok(why)) => (why.clone(), index == 0 && !why.is_empty()),
            Some(Err(_)) => (format!("it hangs: no progress in {} s", PATIENCE.as_secs()), true),
            None => {
                (format!("the process {}", child.wait(PATIENCE).unwrap_or("is lost".into())), true)
            }
        };
        failures += usize::from(!why.is_empty());
        say(if why.is_empty() {
            format!("ok      {name}")
        } else {
            format!("FAILED  {name}: {why}")
        })?;
        if fatal {
            return Err(refused!("`{}` has failed, at {name}: {why}", Text(&about.name)));
        }
    }
    match failures {
        0 => say(format_args!("`{}` has passed", Text(&about.name))),
        _ => Err(refused!(
            "`{}` has failed {failures} of {} trials",
            Text(&about.name),
            trials::ALL.len()
        )),
    }
}
