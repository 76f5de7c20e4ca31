//! What a control loop may ask of the system.

use clap::Args;
use rustix::mm::{MlockAllFlags, mlockall};
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::Result;
use crate::error::refused;

#[derive(Args, Clone, Copy)]
#[command(next_help_heading = "Tuning")]
pub(crate) struct Tuning {
    /// Never sleep: lowest latency, at the cost of a whole core
    #[arg(long)]
    pub busy_poll: bool,
    /// Pin the loop to this core
    #[arg(long, value_name = "N")]
    cpu: Option<usize>,
    /// Run the loop with this real-time priority (SCHED_FIFO)
    #[arg(long, value_name = "1-99", value_parser = clap::value_parser!(u8).range(1..=99))]
    priority: Option<u8>,
    /// Keep the broker's memory from being paged out
    #[arg(long)]
    lock_memory: bool,
}

impl Tuning {
    /// Tries the settings on a spare thread, so that a refusal comes before any instance starts.
    pub fn check(self) -> Result {
        if self.cpu.is_some() || self.priority.is_some() {
            let trial = std::thread::Builder::new().spawn(move || self.apply());
            trial.ok().and_then(|thread| thread.join().ok()).unwrap_or(Ok(()))?;
        }
        if self.lock_memory {
            // Pages are locked as they are touched, or each thread would cost its whole stack.
            let flags = MlockAllFlags::CURRENT | MlockAllFlags::FUTURE | MlockAllFlags::ONFAULT;
            mlockall(flags).map_err(|error| {
                refused!("cannot lock memory: {error}; --lock-memory needs CAP_IPC_LOCK, `ulimit -l unlimited` or LimitMEMLOCK=infinity")
            })?;
        }
        Ok(())
    }

    /// Applies the core and the priority to the calling thread.
    pub fn apply(self) -> Result {
        if let Some(cpu) = self.cpu {
            let mut cores = CpuSet::new();
            if cpu < CpuSet::MAX_CPU {
                cores.set(cpu);
            }
            sched_setaffinity(None, &cores).map_err(|error| {
                refused!("cannot pin the loop to core {cpu}: {error}; --cpu counts from 0, among the cores that this process may use")
            })?;
        }
        self.priority.map_or(Ok(()), crate::system::set_real_time).map_err(|error| {
            refused!("cannot use a real-time priority: {error}; --priority needs CAP_SYS_NICE, `ulimit -r 99` or LimitRTPRIO=99")
        })
    }
}
