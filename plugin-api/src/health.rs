/// One of the instance's counters, from [`Setup::counter`](crate::Setup::counter).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counter(pub(crate) u32);

/// How an instance is doing, and why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Health<'a> {
    /// All is well.
    Ok,
    /// It does its job, but something deserves a look. Its state stays `running`.
    Warning(&'a str),
    /// It cannot do its job for now, as when its device is silent. Its state is `unhealthy`.
    Unhealthy(&'a str),
}
