//! Random expressions, written with the fewest brackets, against Rust's own arithmetic.

use plugin_transform::Transform;
use proptest::prelude::*;
use robot_broker_plugin::messages::geometry_msgs::Vector3;
use robot_broker_testing::TestHost;

const INPUT: Vector3 = Vector3 { x: 3.0, y: -0.5, z: 7.25 };
const TIGHTEST: u8 = 9;

/// An expression's text, how tightly its outermost operator binds, and its value.
#[derive(Clone, Debug)]
struct Term(String, u8, f64);

impl Term {
    fn within(&self, binding: u8) -> String {
        if self.1 < binding { format!("({})", self.0) } else { self.0.clone() }
    }
}

fn combine(which: u8, a: &Term, b: &Term, c: &Term) -> Term {
    let (x, y, z) = (a.2, b.2, c.2);
    let infix = |sign, binding, value| {
        Term(format!("{} {sign} {}", a.within(binding), b.within(binding + 1)), binding, value)
    };
    let truth = |holds| f64::from(u8::from(holds));
    match which {
        0 => infix("||", 1, truth(x != 0.0 || y != 0.0)),
        1 => infix("&&", 2, truth(x != 0.0 && y != 0.0)),
        2 => infix("<=", 3, truth(x <= y)),
        3 => infix("!=", 3, truth(x != y)),
        4 => infix("+", 7, x + y),
        5 | 6 => infix("-", 7, x - y),
        7 => infix("*", 8, x * y),
        8 if y != 0.0 => infix("/", 8, x / y),
        9 => Term(format!("-{}", a.within(TIGHTEST)), TIGHTEST, -x),
        10 => Term(format!("!{}", a.within(TIGHTEST)), TIGHTEST, truth(x == 0.0)),
        11 => Term(format!("min({}, {})", a.0, b.0), TIGHTEST, x.min(y)),
        12 => Term(format!("clamp({}, {}, {})", a.0, b.0, c.0), TIGHTEST, x.max(y).min(z)),
        13 => {
            Term(format!("if({}, {}, {})", a.0, b.0, c.0), TIGHTEST, if x != 0.0 { y } else { z })
        }
        _ => Term(format!("abs({})", a.0), TIGHTEST, x.abs()),
    }
}

fn terms() -> impl Strategy<Value = Term> {
    let leaves = [
        ("x", INPUT.x),
        ("y", INPUT.y),
        ("z", INPUT.z),
        ("0", 0.0),
        ("0x2", 2.0),
        ("1.5e-1", 0.15),
    ];
    let leaf = prop::sample::select(leaves.to_vec())
        .prop_map(|(text, value)| Term(text.into(), TIGHTEST, value));
    leaf.prop_recursive(4, 40, 2, |term| {
        (0..15_u8, term.clone(), term.clone(), term)
            .prop_map(|(which, a, b, c)| combine(which, &a, &b, &c))
    })
}

fn config(text: &str) -> String {
    format!(
        r#"(inputs: {{"in": "geometry_msgs.Vector3"}}, outputs: {{"out": (set: {{"x": {text:?}}})}})"#
    )
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(1000))]

    #[test]
    fn values_agree(Term(text, _, expected) in terms()) {
        let mut host = TestHost::start::<Transform>(&config(&text)).unwrap();
        host.send("in", &INPUT);
        prop_assert_eq!(host.take::<Vector3>("out")[0].x, expected);
    }

    #[test]
    fn no_text_panics(parts in prop::collection::vec(prop::sample::select(vec![
        "x", "1", ".", "(", ")", ",", "-", "!", "*", "==", "min", "if", "abs", "len", "u8", "'", "é", "[", "]", " ", "{",
    ]), 0..10)) {
        for problem in TestHost::builder::<Transform>(&config(&parts.concat())).problems() {
            prop_assert!(!problem.message.contains("panic"), "{}", problem.message);
        }
    }
}
