//! The arithmetic. Every value is an `f64`, truth is 1 or 0, and NaN stands for "no value".
//!
//! NaN spreads through everything but `has` and a branch that is not taken, so a missing or broken number
//! can never turn into a plausible one.

use exmex::{BinOp, MakeOperators, Operator};

/// What `then` hands to `else` when its condition is false. No arithmetic yields this NaN.
const NOT_TAKEN: u64 = 0x7ff8_0000_0bad_c0de;

type Unary = fn(f64) -> f64;
type Binary = fn(f64, f64) -> f64;

pub(crate) const UNARY_FUNCTIONS: [(&str, Unary); 14] = [
    ("has", |a| u8::from(!a.is_nan()).into()),
    ("abs", f64::abs),
    ("sign", |a| if a == 0.0 { 0.0 } else { a.signum() }),
    ("floor", f64::floor),
    ("ceil", f64::ceil),
    ("round", f64::round),
    ("sqrt", f64::sqrt),
    ("exp", f64::exp),
    ("ln", f64::ln),
    ("sin", f64::sin),
    ("cos", f64::cos),
    ("tan", f64::tan),
    ("asin", f64::asin),
    ("acos", f64::acos),
];

/// Functions of several arguments, and the operators that go between those.
pub(crate) const FOLDED_FUNCTIONS: [(&str, &[&str]); 8] = [
    ("min", &["min"]),
    ("max", &["max"]),
    ("pow", &["pow"]),
    ("atan2", &["atan2"]),
    ("hypot", &["hypot"]),
    ("deadband", &["deadband"]),
    ("clamp", &["max", "min"]),
    ("if", &["then", "else"]),
];

/// From the loosest binding to the tightest, as in Rust.
const BINARY: [(&str, i64, Binary); 23] = [
    (
        "then",
        0,
        |test, a| if test == 0.0 { f64::from_bits(NOT_TAKEN) } else { known(test, 0.0, a) },
    ),
    ("else", 0, |a, b| if a.to_bits() == NOT_TAKEN { b } else { a }),
    ("min", 0, |a, b| known(a, b, a.min(b))),
    ("max", 0, |a, b| known(a, b, a.max(b))),
    ("pow", 0, |a, b| known(a, b, a.powf(b))),
    ("atan2", 0, f64::atan2),
    ("hypot", 0, |a, b| known(a, b, a.hypot(b))),
    ("deadband", 0, |a, b| known(a, b, if a.abs() < b { 0.0 } else { a })),
    ("||", 1, |a, b| if a == 0.0 { truth(b, 0.0, b != 0.0) } else { truth(a, 0.0, true) }),
    ("&&", 2, |a, b| if a == 0.0 { 0.0 } else { truth(a, b, b != 0.0) }),
    ("==", 3, |a, b| truth(a, b, a == b)),
    ("!=", 3, |a, b| truth(a, b, a != b)),
    ("<", 3, |a, b| truth(a, b, a < b)),
    ("<=", 3, |a, b| truth(a, b, a <= b)),
    (">", 3, |a, b| truth(a, b, a > b)),
    (">=", 3, |a, b| truth(a, b, a >= b)),
    ("|", 4, |a, b| known(a, b, (a as i64 | b as i64) as f64)),
    ("&", 5, |a, b| known(a, b, (a as i64 & b as i64) as f64)),
    ("<<", 6, |a, b| a * b.exp2()),
    (">>", 6, |a, b| (a / b.exp2()).floor()),
    ("*", 8, |a, b| a * b),
    ("/", 8, |a, b| a / b),
    ("%", 8, |a, b| a % b),
];
const SUM_PRIORITY: i64 = 7;

fn known(a: f64, b: f64, result: f64) -> f64 {
    if a.is_nan() || b.is_nan() { f64::NAN } else { result }
}

fn truth(a: f64, b: f64, holds: bool) -> f64 {
    known(a, b, u8::from(holds).into())
}

#[derive(Clone, Debug)]
pub(crate) struct Operators;

impl MakeOperators<f64> for Operators {
    fn make<'a>() -> Vec<Operator<'a, f64>> {
        // exmex would reorder what is declared commutative, and change the rounding.
        let binary = |prio, apply: Binary| BinOp { apply, prio, is_commutative: false };
        let mut all = vec![
            Operator::make_bin_unary("+", binary(SUM_PRIORITY, |a, b| a + b), |a| a),
            Operator::make_bin_unary("-", binary(SUM_PRIORITY, |a, b| a - b), |a| -a),
            Operator::make_unary("!", |a| truth(a, 0.0, a == 0.0)),
        ];
        all.extend(BINARY.map(|(name, prio, apply)| Operator::make_bin(name, binary(prio, apply))));
        all.extend(UNARY_FUNCTIONS.map(|(name, apply)| Operator::make_unary(name, apply)));
        all
    }
}
