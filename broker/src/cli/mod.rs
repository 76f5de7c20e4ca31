//! The command line. `main` calls it; it parses the arguments and passes each command to the
//! module for its job.

mod authoring;
mod live;
mod output;
mod recording;
mod run;
mod tables;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use serde_json::Value;

use self::authoring::{descriptor, inspect, scaffold, subject, validate};
use self::live::{messages, status, stop, top};
use self::output::say;
use self::recording::{record, replay};
use crate::control::{Client, Request, default_path};
use crate::error::During;
use crate::worker::{CHILD_COMMAND, child_main};
use crate::{Error, Loader, Reload, Result, logging};

/// Routes typed messages between a robot's plugins. Without a command, runs the table in --routes.
#[derive(Parser)]
#[command(name = "broker", version, arg_required_else_help = true, subcommand_negates_reqs = true)]
struct Cli {
    #[command(flatten)]
    globals: Globals,
    #[command(flatten)]
    run: run::Run,
    #[command(subcommand)]
    command: Option<Command>,
}

/// What every command may need.
#[derive(Args)]
struct Globals {
    /// The control socket [default: a private one for this user]
    #[arg(long, global = true, env = "BROKER_CONTROL", value_name = "PATH")]
    control: Option<PathBuf>,
    /// Look for plugins here first, before BROKER_PLUGIN_PATH; may be repeated
    #[arg(long, global = true, value_name = "DIR")]
    plugin_dir: Vec<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Stop the robot, and keep it stopped until `release`
    Stop(stop::Stop),
    /// Let the robot move again after a stop
    Release,
    /// Find the faults in a table, without opening a socket or device
    Check(tables::Source),
    /// Show who listens where and who sends where
    Ports(tables::Source),
    /// Print the wiring as a Mermaid or DOT graph
    Graph(tables::Graph),
    /// Show health, counts and drops
    Status(status::Status),
    /// Show health, rates, drops and callback times, live
    Top,
    /// List the ports of the running instances, with their types
    List,
    /// Print a port's messages, one JSON object a line
    Echo(messages::Echo),
    /// Show a port's rate, once a second
    Hz(messages::Hz),
    /// Send a message to an input
    Pub(messages::Pub),
    /// Send a request and print the reply
    Call(messages::Call),
    /// Record messages to an MCAP file
    Record(record::Record),
    /// Play a recording into the running broker
    Replay(replay::Replay),
    /// Replace an instance's code while it runs, keeping its state and connections
    Swap {
        /// Its name in the table
        instance: String,
        /// The new library
        file: PathBuf,
        /// Start the new build without the old state
        #[arg(long)]
        fresh: bool,
    },
    /// Replace the broker's program while it runs, losing nothing
    Upgrade {
        /// The new program [default: what is now in the running one's place]
        file: Option<PathBuf>,
    },
    /// Write, check or print the descriptors of basic modules
    #[command(subcommand)]
    Descriptor(descriptor::Action),
    /// Apply what has changed in the table's file, all or nothing
    Reload(Reload),
    /// Start an instance again from its latest checkpoint
    Restart {
        /// Its name in the table
        instance: String,
        /// Start it without the checkpoint
        #[arg(long)]
        fresh: bool,
    },
    /// Write the simulated robot's table into the current folder
    Init,
    /// Write a small plugin to start from
    New(scaffold::New),
    /// List the plugins that can be found
    Plugins,
    /// Show a plugin's version, settings, ports and messages
    Inspect(subject::Subject),
    /// Put a plugin through the conformance trials
    Validate(subject::Subject),
    /// Print a shell's completions
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Manual { folder: PathBuf },
}

/// The `broker` program.
pub fn main() -> ExitCode {
    let result = if std::env::args_os().nth(1).is_some_and(|first| first == CHILD_COMMAND) {
        let _log = logging::start();
        child_main().during("serve the broker")
    } else {
        let (cli, beginning) = (Cli::parse(), run::Beginning::find());
        let _log = logging::start();
        dispatch(cli, beginning)
    };
    match result {
        Ok(()) => return ExitCode::SUCCESS,
        // As in `broker echo | head`.
        Err(Error::Io { source, .. }) if source.kind() == std::io::ErrorKind::BrokenPipe => {
            return ExitCode::SUCCESS;
        }
        Err(error) if error.to_string().starts_with("error: ") => output::complain(error),
        Err(error) => output::complain(format_args!("error: {error}")),
    }
    ExitCode::FAILURE
}

fn dispatch(Cli { run, globals, command }: Cli, beginning: run::Beginning) -> Result {
    let Some(command) = command else { return run.run(&globals, beginning) };
    match command {
        Command::Stop(stop) => stop.run(&globals),
        Command::Release => stop::release(&globals),
        Command::Check(source) => tables::check(&source.wiring(&globals)?),
        Command::Ports(source) => tables::ports(&source.wiring(&globals)?),
        Command::Graph(graph) => graph.run(&globals),
        Command::Status(status) => status.run(&globals),
        Command::Top => top::top(&globals),
        Command::Record(record) => record.run(&globals),
        Command::Replay(replay) => replay.run(&globals),
        Command::List => messages::list(&globals),
        Command::Echo(echo) => echo.run(&globals),
        Command::Hz(hz) => hz.run(&globals),
        Command::Pub(publish) => publish.run(&globals),
        Command::Call(call) => call.run(&globals),
        Command::Swap { instance, file, fresh } => {
            let file = std::path::absolute(file).during("find the library")?;
            globals.operate(&Request::Swap { instance, file, fresh })
        }
        Command::Upgrade { file } => {
            let file = file.map(std::path::absolute).transpose().during("find the program")?;
            globals.operate(&Request::Upgrade { file })
        }
        Command::Descriptor(action) => action.run(),
        Command::Init => scaffold::init(),
        Command::New(new) => new.run(),
        Command::Plugins => inspect::plugins(&globals),
        Command::Inspect(subject) => inspect::inspect(&subject, &globals),
        Command::Validate(subject) => validate::validate(&subject, &globals),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "broker", &mut script);
            say(String::from_utf8_lossy(&script))
        }
        Command::Manual { folder } => {
            clap_mangen::generate_to(Cli::command(), folder).during("write the manual pages")
        }
        Command::Reload(how) => globals.operate(&Request::Reload(how)),
        Command::Restart { instance, fresh } => {
            globals.operate(&Request::Restart { instance, fresh })
        }
    }
}

impl Globals {
    fn control_path(&self) -> PathBuf {
        self.control.clone().unwrap_or_else(default_path)
    }

    fn client(&self) -> Result<Client> {
        Client::connect(&self.control_path())
    }

    fn loader(&self) -> Loader {
        // This path leads to the running program even after its file has been replaced.
        let program = std::env::var_os("BROKER_PROGRAM").unwrap_or("/proc/self/exe".into());
        Loader::new(program.into(), self.plugin_dir.clone())
    }

    fn operate(&self, request: &Request) -> Result {
        let outcome: Value = self.client()?.ask(request)?;
        say(outcome["text"].as_str().unwrap_or_default())
    }
}
