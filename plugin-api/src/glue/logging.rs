//! Each library has its own copy of the `log` crate, so each forwards to the broker.

use std::sync::OnceLock;

use robot_broker_abi::host_ext::Log;

struct Forward(&'static Log);

pub(super) fn install(host: &'static Log) {
    static LOGGER: OnceLock<Forward> = OnceLock::new();
    if log::set_logger(LOGGER.get_or_init(|| Forward(host))).is_ok() {
        // SAFETY: callable at any time.
        let level = unsafe { (host.max_level)() } as usize;
        log::set_max_level(log::LevelFilter::iter().nth(level).unwrap_or(log::LevelFilter::Trace));
    }
}

impl log::Log for Forward {
    fn enabled(&self, metadata: &log::Metadata<'_>) -> bool {
        metadata.level() <= log::max_level()
    }

    fn log(&self, record: &log::Record<'_>) {
        let file = record.file_static().map_or(0, |file| file.as_ptr() as u64);
        let site = file ^ u64::from(record.line().unwrap_or(0)) << 48;
        let text = record.args().to_string();
        // SAFETY: callable on any thread at any time.
        unsafe { (self.0.write)(record.level() as u32, site, text.as_str().into()) }
    }

    fn flush(&self) {}
}
