//! Does all that a change needs and that may block: binding, loading, starting children.
//! An operation calls it on its own thread.

use std::collections::{BTreeMap, HashMap};
use std::io::ErrorKind;
use std::sync::Arc;

use robot_broker_host::{Descriptor, Endpoint, Snapshot, bind};

use super::{Cause, Change, Inherit, Plan, Step};
use crate::error::{During, refused};
use crate::execution::{Detached, Factory};
use crate::handover::StoredWiring;
use crate::router::Queue;
use crate::wiring::{PortName, WiredInstance, Wiring, overlap};
use crate::{Result, Text};

pub(crate) fn change(
    factory: &Factory,
    mut plan: Plan,
    cause: Cause,
    inherit: &Inherit,
) -> Result<Change> {
    for &index in &plan.steps {
        let listeners = listeners(
            &plan.base,
            &plan.next.instances[index],
            matches!(cause, Cause::StartUp | Cause::Resume),
        )?;
        plan.next.instances[index].listeners = listeners;
    }
    if factory.keeps_hand_over && cause != Cause::ShutDown {
        plan.next.stored =
            Some(Arc::new(StoredWiring::new(&plan.next).during("write the hand-over")?));
    }
    let limits = limits(&plan.next);
    let mut steps = Vec::new();
    for new in plan.steps.iter().map(|index| &plan.next.instances[*index]) {
        let old = plan.base.get(new.name());
        // A table that names another plugin means another program, with nothing to inherit.
        let related = old.is_some_and(|old| {
            old.plugin == new.plugin || old.spec.about.name == new.spec.about.name
        });
        let created = (cause != Cause::Resume).then(|| factory.create(&new.spec)).transpose()?;
        let mut step = step(
            created,
            new,
            if related { inherit.clone() } else { Inherit::Given(None) },
            &limits,
        );
        step.kept_ports.retain(|port| {
            let name = PortName { instance: new.name().into(), port: port.clone() };
            !plan.broken_ports.contains_key(&name)
        });
        steps.push(step);
    }
    // A renamed instance may need the file that it has locked under its old name.
    let has_heir =
        |old: &WiredInstance| steps.iter().any(|step| step.spec.about.name == old.spec.about.name);
    let removed = plan.removed().map(|old| (old.name().to_owned(), has_heir(old))).collect();
    let Plan { base, next, disconnect, connect, .. } = plan;
    Ok(Change { cause, base, next: Some(Arc::new(next)), steps, removed, disconnect, connect })
}

pub(crate) fn restart(
    factory: &Factory,
    base: Arc<Wiring>,
    instance: &str,
    cause: Cause,
    inherit: &Inherit,
) -> Result<(Vec<String>, Change)> {
    let wired = base.instance(instance)?;
    let steps =
        vec![step(Some(factory.create(&wired.spec)?), wired, inherit.clone(), &limits(&base))];
    Ok((vec![format!("restart `{instance}`")], same_wiring(base, cause, steps)))
}

pub(crate) fn upgrade(base: Arc<Wiring>) -> Change {
    let steps = base
        .instances
        .iter()
        .map(|wired| step(None, wired, Inherit::Live, &HashMap::new()))
        .collect();
    same_wiring(base, Cause::Upgrade, steps)
}

/// Starts the instances that have `snapshots`.
pub(crate) fn take_over(
    factory: &Factory,
    base: Arc<Wiring>,
    mut snapshots: BTreeMap<String, Snapshot>,
) -> Result<Change> {
    let (limits, mut steps) = (limits(&base), Vec::new());
    for wired in &base.instances {
        if let Some(snapshot) = snapshots.remove(wired.name()) {
            steps.push(step(
                Some(factory.create(&wired.spec)?),
                wired,
                Inherit::HandedOver(snapshot),
                &limits,
            ));
        }
    }
    Ok(same_wiring(base.clone(), Cause::TakeOver, steps))
}

fn same_wiring(base: Arc<Wiring>, cause: Cause, steps: Vec<Step>) -> Change {
    let (removed, disconnect, connect) = Default::default();
    Change { cause, base, next: None, steps, removed, disconnect, connect }
}

fn step(
    created: Option<Detached>,
    entry: &WiredInstance,
    inherit: Inherit,
    limits: &HashMap<&PortName, u32>,
) -> Step {
    let ports = &entry.spec.description.ports;
    let limits = (0..).zip(ports).filter_map(|(index, port)| {
        let name = PortName { instance: entry.name().into(), port: port.name.clone() };
        Some((index, *limits.get(&name)?))
    });
    Step {
        spec: entry.spec.clone(),
        created,
        listeners: entry.listeners.clone(),
        inherit,
        kept_ports: ports.iter().map(|port| port.name.clone()).collect(),
        limits: limits.collect(),
    }
}

/// The smallest `Backpressure` queue on each output that has one.
fn limits(wiring: &Wiring) -> HashMap<&PortName, u32> {
    let mut limits = HashMap::new();
    for route in &wiring.routes {
        if let Queue::Backpressure(size) = route.policy.queue {
            limits.entry(&route.from).and_modify(|least| *least = size.min(*least)).or_insert(size);
        }
    }
    limits
}

/// Takes over the sockets that are open already, whichever instance has them, and binds the rest.
fn listeners(base: &Wiring, entry: &WiredInstance, early: bool) -> Result<Vec<Descriptor>> {
    let mut found: Vec<Descriptor> = Vec::new();
    for endpoint in &entry.spec.description.endpoints {
        let name = endpoint.descriptor_name().filter(|name| found.iter().all(|l| l.name != *name));
        let Some(name) = name else { continue };
        // Port 0 stands for another port in each instance.
        let holders =
            base.instances.iter().filter(|old| old.name() == entry.name() || !name.ends_with(":0"));
        let open =
            holders.chain([entry]).flat_map(|old| &old.listeners).find(|open| open.name == name);
        if let Some(open) = open {
            found.push(open.clone());
            continue;
        }
        let bound = bind(endpoint, early).map_err(|error| {
            let advice = advice(base, endpoint, error.kind());
            refused!("`{}` cannot listen on {}: {error}{advice}", entry.name(), Text(&name))
        })?;
        if bound.early {
            tracing::warn!("{}: no interface has the address of {name} yet", entry.name());
        }
        found.push(Descriptor { name, listener: true, fd: Some(Arc::new(bound.fd)) });
    }
    Ok(found)
}

fn advice(base: &Wiring, endpoint: &Endpoint, error: ErrorKind) -> String {
    let holds = |old: &&WiredInstance| {
        old.spec.description.endpoints.iter().any(|open| open.listens() && overlap(open, endpoint))
    };
    match (error, base.instances.iter().find(holds)) {
        (ErrorKind::AddrInUse, Some(old)) => {
            format!("; the running `{}` has that port, so first reload with another", old.name())
        }
        (ErrorKind::AddrInUse, None) => {
            "; another program has that port: `ss -tulpn` names it".into()
        }
        (ErrorKind::PermissionDenied, _) => "; a port below 1024 needs CAP_NET_BIND_SERVICE".into(),
        _ => String::new(),
    }
}
