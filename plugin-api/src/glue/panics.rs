use std::any::Any;
use std::backtrace::{Backtrace, BacktraceStatus};
use std::cell::Cell;
use std::io::Write;
use std::sync::Once;

thread_local! {
    static PLACE: Cell<String> = const { Cell::new(String::new()) };
}

/// Replaces the standard hook, which writes to stderr and so could block the loop.
pub(super) fn install_hook() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        std::panic::set_hook(Box::new(|panic| {
            let place = panic.location().map(|place| format!(" at {place}")).unwrap_or_default();
            // On one of the plugin's own threads, this line is the only trace.
            log::error!("panicked{place}: {}", text(panic.payload()));
            // `RUST_BACKTRACE` asks for one. It would not fit a line of the log.
            let backtrace = Backtrace::capture();
            if backtrace.status() == BacktraceStatus::Captured {
                let _ = writeln!(std::io::stderr(), "{backtrace}");
            }
            let _ = PLACE.try_with(|last| last.set(place));
        }));
    });
}

/// The reason to give for a panic that was just caught on this thread.
pub(super) fn reason(panic: Box<dyn Any + Send>) -> String {
    let place = PLACE.try_with(Cell::take).unwrap_or_default();
    let reason = format!("panicked{place}: {}", text(&*panic));
    if !panic.is::<String>() {
        // Dropping a value of the plugin's own could panic again.
        std::mem::forget(panic);
    }
    reason
}

fn text(payload: &(dyn Any + Send)) -> &str {
    let owned = payload.downcast_ref::<String>().map(String::as_str);
    owned.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message")
}
