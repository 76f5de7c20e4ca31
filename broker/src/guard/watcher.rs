//! Notices a `Loop` callback that does not return. It is a thread of each broker that keeps a
//! hand-over, and it sleeps for good while the loop is idle.

use std::sync::atomic::Ordering;
use std::time::Duration;

use robot_broker_host::{Clock, Time};

use super::{SHUTTING_DOWN, STUCK, hang};
use crate::execution::Inside;

const PERIOD: Duration = Duration::from_millis(100);
/// During a shutdown, the motors' last zero waits for no longer than this.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) fn watch_loop(inside: &Inside) -> ! {
    // It counts its own looks, so that time for which the process was frozen counts against no one.
    let (mut before, mut unchanged) = (inside.mark(), Duration::ZERO);
    loop {
        std::thread::sleep(PERIOD);
        let mark = inside.mark();
        unchanged = if std::mem::replace(&mut before, mark) == mark {
            unchanged + PERIOD
        } else {
            Duration::ZERO
        };
        let Some((instance, limit)) = inside.callback(mark) else {
            STUCK.store(0, Ordering::Relaxed);
            if !unchanged.is_zero() {
                inside.await_callback(mark, PERIOD);
            }
            continue;
        };
        STUCK.store(unchanged.as_nanos() as u64, Ordering::Relaxed);
        let began = Time(Clock::System.now().0.saturating_sub(unchanged.as_nanos() as u64));
        let ending = SHUTTING_DOWN.load(Ordering::Relaxed).then_some(SHUTDOWN_PATIENCE);
        if limit.in_the_broker(began).into_iter().chain(ending).any(|limit| unchanged >= limit) {
            if !is_traced(std::process::id()) {
                hang(None, &instance, unchanged);
            }
            unchanged = Duration::ZERO;
        }
    }
}

/// Whether a debugger is attached to a process.
pub(crate) fn is_traced(process: u32) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    status
        .lines()
        .filter_map(|line| line.strip_prefix("TracerPid:"))
        .any(|tracer| tracer.trim() != "0")
}
