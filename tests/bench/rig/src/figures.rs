/// The value below which the fraction `part` of `samples` lies.
pub fn quantile(samples: &[f64], part: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() - 1) as f64 * part).round() as usize]
}

/// One value for each round.
#[derive(Clone, Debug, Default)]
pub struct Series(pub Vec<f64>);

impl Series {
    /// The median of the rounds.
    pub fn median(&self) -> f64 {
        quantile(&self.0, 0.5)
    }

    /// Round by round, this divided by `other`.
    pub fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(a, b)| a / b).collect())
    }
}

impl std::fmt::Display for Series {
    /// The median, and the range if there are several rounds.
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (median, low, high) = (self.median(), quantile(&self.0, 0.0), quantile(&self.0, 1.0));
        let digits = if median.abs() >= 100.0 { 0 } else { 2 };
        write!(out, "{median:.digits$}")?;
        if self.0.len() > 1 { write!(out, " ({low:.digits$} to {high:.digits$})") } else { Ok(()) }
    }
}

/// The median and the 99th percentile of each round.
#[derive(Clone, Debug, Default)]
pub struct Spread {
    /// The medians.
    pub medians: Series,
    /// The 99th percentiles.
    pub tails: Series,
}

impl Spread {
    /// Adds a round.
    pub fn push(&mut self, samples: &[f64]) {
        self.medians.0.push(quantile(samples, 0.5));
        self.tails.0.push(quantile(samples, 0.99));
    }

    /// Prints both, which are microseconds.
    pub fn report(&self, what: &str) {
        report(&format!("{what}: median, µs"), &self.medians, Target::None);
        report(&format!("{what}: 99th percentile, µs"), &self.tails, Target::None);
    }
}

/// What the median should be.
#[derive(Clone, Copy)]
pub enum Target {
    /// It is only shown.
    None,
    /// No more than this.
    AtMost(f64),
    /// No less than this.
    AtLeast(f64),
}

/// Prints a figure, and tells whether it meets its target.
pub fn report(what: &str, figure: &Series, target: Target) -> bool {
    let (met, goal) = match target {
        Target::None => (true, None),
        Target::AtMost(limit) => (figure.median() <= limit, Some(format!("at most {limit}"))),
        Target::AtLeast(limit) => (figure.median() >= limit, Some(format!("at least {limit}"))),
    };
    let verdict = goal.map(|goal| format!("{goal}: {}", if met { "met" } else { "MISSED" }));
    let line = format!("{what:<68} {:<28} {}", figure.to_string(), verdict.unwrap_or_default());
    println!("{}", line.trim_end());
    met
}
