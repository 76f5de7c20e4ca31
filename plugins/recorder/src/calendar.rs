//! Follows the calendar when the machine's clock is set. No I/O.

/// A smaller difference is only the time between reading the two clocks.
const STEP_NS: u64 = 500_000_000;

/// The calendar time at the monotonic clock's zero, in nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Epoch {
    pub ns: u64,
    /// A reading that differed from it.
    odd: Option<u64>,
}

impl Epoch {
    pub fn new(ns: u64) -> Self {
        Self { ns, odd: None }
    }

    /// Takes a reading. A stall between reading the two clocks looks like a step too, so a step is
    /// believed only when two readings in a row agree on it.
    pub fn observe(&mut self, ns: u64) {
        let near = |other: u64| (ns.wrapping_sub(other) as i64).unsigned_abs() < STEP_NS;
        match self.odd.take() {
            _ if near(self.ns) => {}
            Some(odd) if near(odd) => self.ns = ns,
            _ => self.odd = Some(ns),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Epoch;

    #[test]
    fn a_step_either_way_is_followed_and_a_stall_is_not() {
        let mut epoch = Epoch::new(100 << 30);
        let seen = [104, 100, 107, 104, 100, 900, 900, 50, 50].map(|reading: u64| {
            epoch.observe(reading << 30);
            epoch.ns >> 30
        });
        assert_eq!(seen, [100, 100, 100, 100, 100, 100, 900, 900, 50]);
    }
}
