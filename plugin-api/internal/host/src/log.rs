//! Log lines, rate-limited for each statement of each instance.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::panic::Location;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use robot_broker_abi::Bytes;
use tracing::Level;
use tracing::level_filters::LevelFilter;

/// A statement may write this many lines at once, and then one each [`PERIOD`].
const BURST: u32 = 10;
const PERIOD: Duration = Duration::from_secs(1);
const MAX_SITES: usize = 4096;
const MAX_LINE_CHARS: usize = 2000;
const LEVELS: [Level; 5] = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE];

thread_local! {
    static SPEAKER: Cell<*const str> = const { Cell::new("") };
}

/// Puts `instance` before what a plugin logs on this thread during `call`.
#[inline]
pub(crate) fn speaking_as<R>(instance: &str, call: impl FnOnce() -> R) -> R {
    let outer = SPEAKER.replace(instance);
    let result = call();
    SPEAKER.set(outer);
    result
}

/// Calls `read` with the instance whose callback this thread is in, or with an empty name.
pub fn with_speaker<R>(read: impl FnOnce(&str) -> R) -> R {
    // SAFETY: the speaker is static or borrowed by a `speaking_as` further up this stack.
    read(unsafe { &*SPEAKER.get() })
}

/// Logs `text` about `instance`, unless the calling statement has done so too often.
#[track_caller]
pub fn limited(level: Level, instance: &str, text: impl Display) {
    log(level, instance, std::ptr::from_ref(Location::caller()) as u64, &text);
}

fn log(level: Level, instance: &str, site: u64, text: &dyn Display) {
    let Some(suppressed) = admit(instance, site) else { return };
    let mut line = printable(&text.to_string(), MAX_LINE_CHARS);
    if suppressed > 0 {
        line += &format!(" (and {suppressed} more like it)");
    }
    match level {
        Level::ERROR => tracing::error!("{instance}: {line}"),
        Level::WARN => tracing::warn!("{instance}: {line}"),
        Level::INFO => tracing::info!("{instance}: {line}"),
        Level::DEBUG => tracing::debug!("{instance}: {line}"),
        Level::TRACE => tracing::trace!("{instance}: {line}"),
    }
}

/// `text` as one line of about `limit` characters at most, with nothing that a terminal obeys.
pub fn printable(text: &str, limit: usize) -> String {
    let mut line = String::new();
    for (at, character) in text.chars().enumerate() {
        match character {
            _ if at == limit => return line + "…",
            _ if character.is_control() => line.extend(character.escape_default()),
            _ => line.push(character),
        }
    }
    line
}

/// How many lines were held back since the last one, or `None` to hold back this one.
fn admit(instance: &str, site: u64) -> Option<u64> {
    /// For each site: until when its allowance is spent, and the lines held back.
    static SITES: Mutex<BTreeMap<(u64, u64), (Instant, u64)>> = Mutex::new(BTreeMap::new());
    let now = Instant::now();
    let name = instance.bytes().fold(0_u64, |hash, byte| hash.wrapping_mul(257) ^ u64::from(byte));
    let mut sites = SITES.lock().unwrap_or_else(PoisonError::into_inner);
    if sites.len() >= MAX_SITES && !sites.contains_key(&(name, site)) {
        sites.pop_first();
    }
    let (spent, suppressed) = sites.entry((name, site)).or_insert((now, 0));
    if *spent > now + PERIOD * (BURST - 1) {
        *suppressed += 1;
        return None;
    }
    *spent = now.max(*spent) + PERIOD;
    Some(std::mem::take(suppressed))
}

pub(crate) unsafe extern "C" fn write(level: u32, site: u64, text: Bytes) {
    // SAFETY: the speaker is static or borrowed by a `speaking_as` further up this stack, and the
    // text lives until this returns.
    let (instance, text) = unsafe { (&*SPEAKER.get(), text.as_text()) };
    let level = LEVELS[level.clamp(1, 5) as usize - 1];
    if !instance.is_empty() {
        return log(level, instance, site, &text);
    }
    // The kernel knows the name of a plugin's own thread, which that plugin's `std` has started.
    let thread = rustix::thread::name().unwrap_or_default();
    log(level, &format!("thread {}", printable(&thread.to_string_lossy(), 16)), site, &text);
}

pub(crate) extern "C" fn max_level() -> u32 {
    LEVELS.iter().filter(|level| **level <= LevelFilter::current()).count() as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_from_one_statement_silences_no_other() {
        let admitted = (0..1000).filter(|_| admit("noisy", 1).is_some()).count();
        assert!((BURST as usize..100).contains(&admitted), "{admitted}");
        assert_eq!((admit("noisy", 2), admit("quiet", 1)), (Some(0), Some(0)));
    }

    #[test]
    fn text_cannot_forge_lines_or_steer_the_terminal() {
        assert_eq!(printable("é\n\x1b[2J and more", 6), "é\\n\\u{1b}[2J…");
    }
}
