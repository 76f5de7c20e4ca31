//! The broker's status in OpenMetrics form.

use robot_broker_plugin::messages::broker::{InstanceStatus, RouteStatus, Status};

pub(crate) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels<'a> = Vec<(&'static str, &'a str)>;

struct Text(String);

impl Text {
    fn family<'a>(
        &mut self,
        (kind, name): (&str, &str),
        help: &str,
        samples: impl IntoIterator<Item = (Labels<'a>, f64)>,
    ) {
        self.0 += &format!("# TYPE broker_{name} {kind}\n# HELP broker_{name} {help}\n");
        let suffix = if kind == "counter" { "_total" } else { "" };
        for (labels, value) in samples {
            let labels = labels.iter().map(|(key, text)| format!("{key}=\"{}\"", escape(text)));
            let labels = labels.collect::<Vec<_>>().join(",");
            let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
            self.0 += &format!("broker_{name}{suffix}{labels} {value}\n");
        }
    }
}

/// A label's value. The format has no escape for other control characters than a newline, so they
/// are spelled out: a scraper reads ESC as the text `\u{1b}`.
fn escape(text: &str) -> String {
    let escaped = text.chars().map(|character| match character {
        '\\' | '"' | '\n' => character.escape_default().to_string(),
        _ if character.is_control() => format!("\\{}", character.escape_unicode()),
        _ => character.to_string(),
    });
    escaped.collect()
}

pub(crate) fn render(status: &Status) -> String {
    let seconds = |nanos: u64| nanos as f64 / 1e9;
    let instances = |value: &dyn Fn(&InstanceStatus) -> f64| {
        Vec::from_iter(status.plugins.iter().map(|p| (vec![("name", &*p.name)], value(p))))
    };
    let routes = |value: fn(&RouteStatus) -> u64| {
        status
            .routes
            .iter()
            .map(move |r| (vec![("from", &*r.from), ("to", &*r.to)], value(r) as f64))
    };
    let counters = status.plugins.iter().flat_map(|plugin| {
        let labels = |counter| vec![("name", &*plugin.name), ("counter", counter)];
        plugin.counters.iter().map(move |counter| (labels(&*counter.name), counter.count as f64))
    });
    let (gauge, counter) = (|name| ("gauge", name), |name| ("counter", name));
    let mut text = Text(String::new());
    text.family(gauge("uptime_seconds"), "Since the start.", [(vec![], seconds(status.uptime_ns))]);
    let stop = status.stop.clone().unwrap_or_default();
    let latched = [(vec![], stop.latched.into())];
    text.family(gauge("stop_latched"), "Whether the robot's stop is latched.", latched);
    let labels = vec![("by", &*stop.by), ("reason", &*stop.reason)];
    let since = stop.latched.then(|| (labels, seconds(stop.unix_time_ns)));
    text.family(gauge("stop_time_seconds"), "When it was latched, since 1970.", since);
    let blocked = [(vec![], stop.blocked as f64)];
    text.family(counter("stop_blocked"), "Messages that it kept from motion inputs.", blocked);
    let running = instances(&|p| (p.state == "running").into());
    text.family(gauge("instance_up"), "Whether its state is running.", running);
    text.family(counter("instance_swaps"), "Swaps.", instances(&|p| p.swaps.into()));
    text.family(counter("instance_restarts"), "Restarts.", instances(&|p| p.restarts.into()));
    text.family(
        counter("instance_busy_seconds"),
        "In callbacks.",
        instances(&|p| seconds(p.busy_ns)),
    );
    text.family(counter("instance_events"), "The plugin's own counters.", counters);
    text.family(counter("route_published"), "Messages that entered.", routes(|r| r.published));
    text.family(counter("route_delivered"), "Messages that arrived.", routes(|r| r.delivered));
    text.family(counter("route_dropped"), "Messages that were dropped.", routes(|r| r.dropped));
    text.family(gauge("route_queued"), "Messages that wait.", routes(|r| r.queued));
    text.0 + "# EOF\n"
}
