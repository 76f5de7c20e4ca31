//! The C functions of a plugin. Their callers keep the contracts that the ABI states for them.

use std::any::TypeId;
use std::collections::BTreeMap;
use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;
use std::sync::{Mutex, PoisonError};

use robot_broker_abi::layout::{LAYOUTS, Layouts};
use robot_broker_abi::plugin_ext::{About, Quiesce, Save};
use robot_broker_abi::{self as abi, Bytes, EventKind, Extension, StateKind, Status};
use robot_broker_text::Node;

use super::{Extensions, Glue, RawSetup, Services, logging, panics};
use crate::{Context, Counter, Message, Peers, Plugin, Port, Ready, Result, Saved, Setup, Timer};

struct PluginBox<P> {
    plugin: P,
    services: Services,
}

impl<P: Plugin> Glue<P> {
    pub(super) const TABLE: abi::Plugin = abi::Plugin {
        abi_version: abi::VERSION,
        name: Bytes::new(P::NAME.as_bytes()),
        version: Bytes::new(P::VERSION.as_bytes()),
        create: create::<P>,
        start: start::<P>,
        on_message: on_message::<P>,
        on_event: on_event::<P>,
        destroy: destroy::<P>,
        get_extension: get_extension::<P>,
    };
    const SAVE: &Save = &Save { save: save::<P> };
    const QUIESCE: &Quiesce = &Quiesce { quiesce: quiesce::<P>, resume: resume::<P> };
    const ABOUT: &About = &About { get: about::<P> };
}

unsafe extern "C" fn create<P: Plugin>(setup: *const abi::Setup) -> *mut c_void {
    // SAFETY: `setup` lives until this returns.
    let setup = unsafe { &*setup };
    // SAFETY: the broker's own function.
    let Some(ext) = (unsafe { Extensions::find(setup.get_extension) }) else {
        let message = "the broker lacks an extension that this plugin needs".into();
        // SAFETY: inside `create`.
        unsafe { (setup.error)(setup, abi::Span::default(), message, "upgrade the broker".into()) };
        return ptr::null_mut();
    };
    logging::install(ext.log);
    let raw = RawSetup { setup, ext };
    let refuse = |reason: &str| raw.error(abi::Span::default(), reason, "");
    let plugin = catch_unwind(AssertUnwindSafe(|| {
        let config = Node::root(&raw.config()).parse().map_err(|problems| {
            problems.into_iter().for_each(|p| raw.error(p.span.into(), &p.message, &p.help));
        });
        P::new(config.ok()?, &mut Setup { raw }).map_err(|error| refuse(&error.to_string())).ok()
    }));
    let Ok(Some(plugin)) = plugin.map_err(|panic| refuse(&panics::reason(panic))) else {
        return ptr::null_mut();
    };
    let malformed = Counter(raw.declare_counter("malformed"));
    let services = Services { ext, scratch: Vec::new(), malformed, deferred: false };
    Box::into_raw(Box::new(PluginBox { plugin, services })).cast()
}

/// Runs one callback, and turns an error or a panic into a status.
///
/// # Safety
/// `instance` came from `create::<P>` and is in no other call; `host` is valid for this one.
#[inline]
unsafe fn call<P: Plugin>(
    instance: *mut c_void,
    host: *const abi::Host,
    callback: impl FnOnce(&mut P, &mut Context) -> Result<Status>,
) -> Status {
    // SAFETY: promised by the caller.
    let (instance, host) = unsafe { (&mut *instance.cast::<PluginBox<P>>(), &*host) };
    let mut cx = Context { host, services: &mut instance.services };
    let run = || callback(&mut instance.plugin, &mut cx).map_err(|error| error.to_string());
    let reason = match catch_unwind(AssertUnwindSafe(run)) {
        Ok(Ok(status)) => return status,
        Ok(Err(error)) => error,
        Err(panic) => panics::reason(panic),
    };
    explain(host, &reason);
    Status::FAILED
}

fn explain(host: &abi::Host, reason: &str) {
    // SAFETY: a `Host` is only ever borrowed inside its callback.
    unsafe { (host.explain)(host, reason.into()) }
}

fn deferrable(cx: &mut Context, callback: impl FnOnce(&mut Context) -> Result) -> Result<Status> {
    cx.services.deferred = false;
    callback(cx)?;
    Ok(if cx.services.deferred { Status::PENDING } else { Status::OK })
}

unsafe extern "C" fn start<P: Plugin>(
    instance: *mut c_void,
    host: *const abi::Host,
    state: *const abi::State,
) -> Status {
    // SAFETY: `state` is null or lives, with its bytes, until this returns.
    let saved = unsafe {
        state.as_ref().map(|state| Saved {
            version: state.version,
            bytes: state.bytes.as_slice(),
            live: state.kind == StateKind::LIVE,
        })
    };
    let callback = |plugin: &mut P, cx: &mut Context| {
        if let Some(Err(error)) = saved.map(|saved| plugin.restore(&saved)) {
            explain(cx.host, &error.to_string());
            return Ok(Status::STATE_REFUSED);
        }
        deferrable(cx, |cx| plugin.start(cx))
    };
    // SAFETY: the ABI's contract.
    unsafe { call(instance, host, callback) }
}

unsafe extern "C" fn on_message<P: Plugin>(
    instance: *mut c_void,
    host: *const abi::Host,
    message: *const abi::Message,
) -> Status {
    // SAFETY: the ABI's contract; the message and its payload live until this returns.
    unsafe {
        let message = Message { envelope: &*message, payload: (*message).payload.as_slice() };
        call::<P>(instance, host, |plugin, cx| plugin.on_message(cx, &message).map(|()| Status::OK))
    }
}

unsafe extern "C" fn on_event<P: Plugin>(
    instance: *mut c_void,
    host: *const abi::Host,
    event: *const abi::Event,
) -> Status {
    // SAFETY: the event lives until this returns.
    let abi::Event { kind, id, a, b } = unsafe { *event };
    let callback = |plugin: &mut P, cx: &mut Context| {
        match kind {
            EventKind::READY => plugin.on_ready(cx, Ready { id, flags: a })?,
            EventKind::TIMER => plugin.on_timer(cx, Timer(id))?,
            EventKind::ROOM => plugin.on_room(cx, Port(id))?,
            EventKind::FLUSH => plugin.flush(cx)?,
            EventKind::WAKE => plugin.on_wake(cx)?,
            EventKind::PEERS => plugin.on_peers(cx, Port(id), Peers { routed: a, failed: b })?,
            EventKind::STOP => plugin.stop(cx)?,
            EventKind::LATCH => plugin.on_latch(cx, a != 0)?,
            EventKind::ABANDONED => plugin.on_abandoned(cx)?,
            _ => {}
        }
        Ok(Status::OK)
    };
    // SAFETY: the ABI's contract.
    unsafe { call(instance, host, callback) }
}

unsafe extern "C" fn save<P: Plugin>(
    instance: *mut c_void,
    host: *const abi::Host,
    out: *mut abi::State,
) -> Status {
    // SAFETY: `out` is this call's to write.
    let out = unsafe { &mut *out };
    let callback = |plugin: &mut P, cx: &mut Context| {
        if let Some(state) = plugin.save() {
            cx.services.scratch = state.bytes;
            (out.version, out.bytes) = (state.version, Bytes::new(&cx.services.scratch));
        }
        Ok(Status::OK)
    };
    // SAFETY: the ABI's contract.
    unsafe { call(instance, host, callback) }
}

unsafe extern "C" fn quiesce<P: Plugin>(instance: *mut c_void, host: *const abi::Host) -> Status {
    // SAFETY: the ABI's contract.
    unsafe { call::<P>(instance, host, |plugin, cx| deferrable(cx, |cx| plugin.quiesce(cx))) }
}

unsafe extern "C" fn resume<P: Plugin>(instance: *mut c_void, host: *const abi::Host) -> Status {
    // SAFETY: the ABI's contract.
    unsafe { call::<P>(instance, host, |plugin, cx| plugin.resume(cx).map(|()| Status::OK)) }
}

unsafe extern "C" fn destroy<P: Plugin>(instance: *mut c_void) {
    // SAFETY: it came from `create::<P>`, and this is its last call.
    let instance = unsafe { Box::from_raw(instance.cast::<PluginBox<P>>()) };
    // The hook has logged a panic, and there is no instance left to fail.
    let _ = catch_unwind(AssertUnwindSafe(|| drop(instance))).map_err(panics::reason);
}

unsafe extern "C" fn about<P: Plugin>(key: Bytes) -> Bytes {
    // SAFETY: the key lives until this returns.
    match unsafe { key.as_slice() } {
        b"description" => P::DESCRIPTION.into(),
        b"compiler" => env!("PLUGIN_COMPILER").into(),
        b"example" => P::EXAMPLE.into(),
        b"schema" => schema::<P>().into(),
        _ => Bytes::EMPTY,
    }
}

/// Made once for each plugin, since the ABI wants static text.
fn schema<P: Plugin>() -> &'static str {
    static SCHEMAS: Mutex<BTreeMap<TypeId, &str>> = Mutex::new(BTreeMap::new());
    let make = || &*catch_unwind(P::schema).ok().flatten().unwrap_or_default().leak();
    SCHEMAS
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .entry(TypeId::of::<P>())
        .or_insert_with(make)
}

unsafe extern "C" fn get_extension<P: Plugin>(name: Bytes) -> *const c_void {
    // SAFETY: the name lives until this returns.
    match &*unsafe { name.as_text() } {
        Save::NAME => ptr::from_ref(Glue::<P>::SAVE).cast(),
        Quiesce::NAME => ptr::from_ref(Glue::<P>::QUIESCE).cast(),
        About::NAME => ptr::from_ref(Glue::<P>::ABOUT).cast(),
        Layouts::NAME => ptr::from_ref(&LAYOUTS).cast(),
        _ => ptr::null(),
    }
}
