//! Finds addresses that cannot all be right.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use robot_broker_host::Endpoint;
use robot_broker_text::Problem;

use super::{WiredInstance, Wiring};

/// The host of an address. No name is resolved, since a table may be checked on another machine.
#[derive(PartialEq, Eq)]
enum Host {
    Ip(IpAddr),
    Name(String),
}

fn split(endpoint: &Endpoint) -> Option<(Host, u16)> {
    if let Ok(address) = endpoint.address.parse::<SocketAddr>() {
        return Some((Host::Ip(address.ip().to_canonical()), address.port()));
    }
    let (host, port) = endpoint.address.rsplit_once(':')?;
    let host = match host.to_ascii_lowercase() {
        name if name == "localhost" => Host::Ip(Ipv4Addr::LOCALHOST.into()),
        name => Host::Name(name),
    };
    Some((host, port.parse().ok()?))
}

impl Host {
    /// Whether a listener here takes what is addressed to `other` on this machine.
    fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Ip(IpAddr::V6(own)), _) if own.is_unspecified() => true,
            (Self::Ip(own), Self::Ip(IpAddr::V4(_)) | Self::Name(_)) if own.is_unspecified() => {
                true
            }
            _ => self == other,
        }
    }

    fn is_loopback(&self) -> bool {
        matches!(self, Self::Ip(ip) if ip.is_loopback())
    }
}

/// Whether two listeners exclude each other.
pub(crate) fn overlap(one: &Endpoint, other: &Endpoint) -> bool {
    let (Some((a, port)), Some((b, other_port))) = (split(one), split(other)) else { return false };
    let same_port = port != 0 && port == other_port && one.protocol() == other.protocol();
    same_port && (a.covers(&b) || b.covers(&a))
}

pub(super) fn check(wiring: &Wiring, problems: &mut Vec<Problem>) {
    let instances = wiring.table.instances.iter();
    let described =
        instances.filter_map(|written| Some((written, wiring.get(&written.name.text)?)));
    let all = described.flat_map(|(written, entry)| {
        let endpoints = entry.spec.description.endpoints.iter();
        endpoints.filter_map(move |endpoint| {
            Some((written.place(&endpoint.span), entry, endpoint, split(endpoint)?))
        })
    });
    let mut listeners: HashMap<_, Vec<(&WiredInstance, &Endpoint, Host)>> = HashMap::new();
    for (span, entry, endpoint, (host, port)) in all.clone().filter(|(_, _, e, _)| e.listens()) {
        let others = listeners.entry((endpoint.protocol(), port)).or_default();
        let mut clashes =
            others.iter().filter(|(.., other)| host.covers(other) || other.covers(&host));
        if port == 0 {
            continue;
        } else if let Some((first, taken, _)) = clashes.next() {
            let why = format!(
                "`{}` listens on {} {}, which overlaps {} of `{}`",
                entry.name(),
                endpoint.protocol(),
                endpoint.address,
                taken.address,
                first.name()
            );
            problems.push(Problem::new(span, why, "give each listener a port of its own"));
        }
        others.push((entry, endpoint, host));
    }
    for (span, entry, endpoint, (host, port)) in all.filter(|(_, _, e, _)| e.is_foreign()) {
        let mut others = listeners.get(&(endpoint.protocol(), port)).into_iter().flatten();
        let own = others.find(|(other, _, listens)| {
            other.spec.about.name == entry.spec.about.name
                && (*listens == host || host.is_loopback() && listens.covers(&host))
        });
        if let Some((other, taken, _)) = own {
            let why = format!(
                "`{}` sends to {}, where `{}` of this broker listens ({})",
                entry.name(),
                endpoint.address,
                other.name(),
                taken.address
            );
            let help = "send to the port that the outside program listens on; to join two instances, add a route";
            problems.push(Problem::new(span, why, help));
        }
    }
}
