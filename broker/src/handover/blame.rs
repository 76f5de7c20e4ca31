//! Works out whose fault a crash was, and puts it into words. `runtime::resume` calls it.

use super::HandOver;
use super::blueprint::Placed;
use super::format::StoredBuild;
use crate::guard::{Frame, Kind, Report};
use crate::loader::{Image, short, symbols};
use crate::table::Placement;

pub(crate) struct Blame {
    /// The instances that failed. If a thread of a library crashed, all that run it in the broker.
    pub culprits: Vec<String>,
    /// Whether any plugin is known to be the cause. One that was not running yet, or no longer,
    /// leaves no culprit.
    pub explained: bool,
    /// What happened and where.
    pub reason: String,
    /// The same, with the name of whoever did it.
    pub summary: String,
}

impl Blame {
    pub fn of(report: &Report, hand_over: &HandOver) -> Self {
        let frames = report.frames.iter().filter(|_| report.sender.is_none());
        let in_plugin = frames.clone().find(|frame| frame.build.is_some());
        let crashed = in_plugin.and_then(|frame| frame.build.as_deref());
        let suspects =
            hand_over.blueprint.instances.iter().filter(|placed| placed.run != Placement::Process);
        let culprits: Vec<&Placed> = suspects
            .filter(|placed| match &report.instance {
                Some(name) => {
                    placed.name == *name && (crashed.is_none() || crashed == hash(placed))
                }
                None => crashed.is_some() && crashed == hash(placed),
            })
            .collect();
        // The first frames are the guard's own, and then the C library's way into it.
        let own = report.frames.first().map(|frame| &frame.file);
        let elsewhere = || frames.clone().skip_while(|frame| Some(&frame.file) == own).nth(1);
        let place = in_plugin.or_else(elsewhere).map(|frame| place(frame, report.kind, hand_over));
        let build = crashed.map(|hash| format!(" of build {}", short(hash))).unwrap_or_default();
        let reason = format!("{report}{}{build}", place.unwrap_or_default());
        let names: Vec<String> = culprits.iter().map(|placed| placed.name.clone()).collect();
        let who = match (&report.instance, crashed) {
            _ if !names.is_empty() => format!("`{}`", names.join("`, `")),
            (Some(name), _) => format!("a build of `{name}` that was not the running one"),
            (None, Some(_)) => "a build that was not running".to_owned(),
            (None, None) => "the broker".to_owned(),
        };
        let explained =
            report.instance.is_some() || crashed.is_some() || report.kind == Kind::Failed;
        Self { culprits: names, explained, summary: format!("{who}: {reason}"), reason }
    }
}

fn hash(placed: &Placed) -> Option<&str> {
    match &placed.build {
        StoredBuild::Library(_, facts) => Some(&facts.hash),
        StoredBuild::Linked(_) => None,
    }
}

fn place(frame: &Frame, kind: Kind, hand_over: &HandOver) -> String {
    let function = hand_over.blueprint.instances.iter().find_map(|placed| {
        let StoredBuild::Library(fd, facts) = &placed.build else { return None };
        let file =
            (frame.build.as_ref() == Some(&facts.hash)).then(|| hand_over.leftovers.take(*fd))?;
        // A call that never returns can be its function's last instruction.
        let called = matches!(kind, Kind::Exit(_) | Kind::Signal(libc::SIGABRT));
        let bytes = Image { file: file.ok()?.into(), facts: facts.clone() }.read().ok()?;
        symbols::function_at(&bytes, frame.offset.saturating_sub(called.into()))
    });
    let function = function.map(|name| format!(" in `{name}`")).unwrap_or_default();
    format!("{function} at {}+{:#x}", frame.file, frame.offset)
}
