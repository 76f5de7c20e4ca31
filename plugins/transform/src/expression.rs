//! An expression over a message. exmex parses and evaluates it; before that, what it reads from the
//! message becomes numbered variables, and calls with commas become operators, which exmex can nest.
//!
//! There are no loops and the text is short, so evaluation is bounded.

use std::collections::BTreeSet;

use exmex::{Express, FlatEx};
use robot_broker_plugin::reflect::prost_reflect::{Kind, MessageDescriptor, Value};
use robot_broker_plugin::text::suggest;

use crate::config::Mistake;
use crate::direct::Reader;
use crate::operand::Operand;
use crate::operators::{FOLDED_FUNCTIONS, Operators, UNARY_FUNCTIONS};

const MAX_LENGTH: usize = 1000;
const MAX_DEPTH: usize = 32;
const MAX_OPERANDS: usize = 32;
/// The operands and the two clocks.
const MAX_VARIABLES: usize = MAX_OPERANDS + 2;
const SYNTAX: &str =
    "an expression looks like `clamp(0.5 * linear.x, -1, 1)` or `code == 3 && option > 0`";

#[derive(Debug)]
pub(crate) struct Expression {
    compiled: FlatEx<f64, Operators>,
    operands: Vec<Operand>,
    /// One for each operand, if all can be read in place.
    readers: Option<Vec<Reader>>,
    /// The clocks that it reads. Their variables follow the operands'.
    clocks: Vec<Clock>,
}

/// A time that an expression can read, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Clock {
    /// `t`.
    Running,
    /// `now()`.
    Calendar,
}

/// What each [`Clock`] shows for one message.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Times {
    pub running: f64,
    pub calendar: f64,
}

impl Expression {
    pub fn parse(text: &str, message: &MessageDescriptor) -> Result<Self, Mistake> {
        if text.len() > MAX_LENGTH {
            let help = "split the work between two transforms";
            return Err(Mistake::new(
                format!("an expression has at most {MAX_LENGTH} bytes"),
                help,
            ));
        }
        let mut rewriter = Rewriter {
            rest: text,
            message,
            out: String::new(),
            operands: Vec::new(),
            clocks: BTreeSet::new(),
            open: Vec::new(),
            after_value: false,
            level: Level::default(),
        };
        rewriter.run()?;
        let compiled = FlatEx::parse(&rewriter.out)
            .map_err(|_| Mistake::new(format!("cannot make sense of `{text}`"), SYNTAX))?;
        let reader = |operand: &Operand| operand.path().reader();
        let readers = rewriter.operands.iter().map(reader).collect();
        let clocks = rewriter.clocks.into_iter().collect();
        Ok(Self { compiled, operands: rewriter.operands, readers, clocks })
    }

    pub fn reads_time(&self) -> bool {
        !self.clocks.is_empty()
    }

    /// `values` begins with those of the operands.
    fn compute(&self, values: &mut [f64; MAX_VARIABLES], times: Times) -> exmex::ExResult<f64> {
        for (value, clock) in values[self.operands.len()..].iter_mut().zip(&self.clocks) {
            *value = if *clock == Clock::Running { times.running } else { times.calendar };
        }
        self.compiled.eval(&values[..self.operands.len() + self.clocks.len()])
    }

    /// Whether it reads anything. `None` if it cannot do so in place.
    pub fn reads_in_place(&self) -> Option<bool> {
        self.readers.as_ref().map(|readers| !readers.is_empty())
    }

    /// The value over an encoded message. `None` leaves it to [`Self::evaluate`] to say why not.
    pub fn evaluate_in_place(&self, encoded: &[u8], times: Times) -> Option<f64> {
        let (readers, mut values) = (self.readers.as_ref()?, [0.0; MAX_VARIABLES]);
        for (value, reader) in values.iter_mut().zip(readers) {
            *value = reader.read(encoded).ok()?;
        }
        self.compute(&mut values, times).ok().filter(|result| result.is_finite())
    }

    /// The value, or why there is no finite one.
    pub fn evaluate(&self, message: &Value, times: Times) -> Result<f64, String> {
        let mut values = [0.0; MAX_VARIABLES];
        for (value, operand) in values.iter_mut().zip(&self.operands) {
            *value = operand.read(message).unwrap_or(f64::NAN);
        }
        let result = self.compute(&mut values, times).map_err(|e| e.to_string())?;
        if result.is_finite() {
            return Ok(result);
        }
        Err(match self.operands.iter().zip(values).find(|(_, value)| value.is_nan()) {
            Some((operand, _)) => {
                format!("`{}` is missing, too short or not finite", operand.path().text)
            }
            None => format!("the result is {result}"),
        })
    }
}

/// The text between single quotes at the start of `text`, and what follows it.
pub(crate) fn quoted(text: &str) -> Option<(&str, &str)> {
    text.trim_start().strip_prefix('\'')?.split_once('\'')
}

struct Rewriter<'a> {
    rest: &'a str,
    message: &'a MessageDescriptor,
    out: String,
    operands: Vec<Operand>,
    clocks: BTreeSet<Clock>,
    open: Vec<Bracket<'a>>,
    /// Whether an operator must come next.
    after_value: bool,
    level: Level,
}

/// What `**` needs to know of the text inside one pair of brackets. As in Python, it binds from the
/// right and tighter than a sign before it, so `-a ** -b ** c` becomes `-((a) pow (-((b) pow (c))))`.
#[derive(Default)]
struct Level {
    /// Where the latest value begins in the output.
    value_start: usize,
    /// How many powers have an exponent that has not ended.
    powers: usize,
}

struct Bracket<'a> {
    function: &'a str,
    /// The operators for the commas to come.
    commas: &'static [&'static str],
    closing: &'static str,
    outer: Level,
}

impl<'a> Rewriter<'a> {
    fn run(&mut self) -> Result<(), Mistake> {
        while let Some(next) = self.rest.trim_start().chars().next() {
            self.rest = self.rest.trim_start();
            let starts_value = next.is_alphanumeric() || "_.(".contains(next);
            if starts_value && self.after_value {
                return Err(Mistake::new(
                    format!("an operator is missing before `{}`", self.rest),
                    SYNTAX,
                ));
            }
            if starts_value {
                self.level.value_start = self.out.len();
            } else if self.after_value && self.rest.starts_with("**") {
                self.begin_power()?;
                continue;
            } else if self.after_value {
                self.end_powers();
            }
            match next {
                '0'..='9' | '.' => self.number()?,
                _ if next.is_alphabetic() || next == '_' => self.word()?,
                '(' => self.begin("", &[])?,
                ',' | ')' => self.end_argument(next)?,
                _ => self.operator()?,
            }
        }
        if !self.open.is_empty() {
            return Err(Mistake::new("a `(` is never closed", SYNTAX));
        }
        if !self.after_value {
            return Err(Mistake::new("a value is missing at the end", SYNTAX));
        }
        self.end_powers();
        Ok(())
    }

    fn begin_power(&mut self) -> Result<(), Mistake> {
        self.out.insert_str(self.level.value_start, "((");
        self.out += ") pow (";
        (self.rest, self.after_value) = (&self.rest[2..], false);
        self.level.powers += 1;
        self.check_depth()
    }

    fn check_depth(&self) -> Result<(), Mistake> {
        let outer: usize = self.open.iter().map(|bracket| 1 + bracket.outer.powers).sum();
        if outer + self.level.powers > MAX_DEPTH {
            let message = format!("brackets and powers nest at most {MAX_DEPTH} deep");
            return Err(Mistake::new(message, ""));
        }
        Ok(())
    }

    fn end_powers(&mut self) {
        self.out += &"))".repeat(std::mem::take(&mut self.level.powers));
    }

    fn take(&mut self, belongs: impl Fn(&str, char) -> bool) -> &'a str {
        let end = self.rest.char_indices().find(|(at, c)| !belongs(&self.rest[..*at], *c));
        let token;
        (token, self.rest) = self.rest.split_at(end.map_or(self.rest.len(), |(at, _)| at));
        token
    }

    fn value(&mut self, text: impl std::fmt::Display) {
        self.out += &format!(" {text} ");
        self.after_value = true;
    }

    fn number(&mut self) -> Result<(), Mistake> {
        let token = self.take(|before, c| {
            let exponent = before.ends_with(['e', 'E']) && !before.starts_with("0x");
            c.is_ascii_alphanumeric() || c == '.' || (exponent && "+-".contains(c))
        });
        let number = match token.strip_prefix("0x") {
            Some(digits) => u64::from_str_radix(digits, 16).ok().map(|number| number as f64),
            None => token.parse().ok().filter(|number: &f64| number.is_finite()),
        };
        self.value(number.ok_or_else(|| Mistake::new(format!("`{token}` is no number"), SYNTAX))?);
        Ok(())
    }

    fn operator(&mut self) -> Result<(), Mistake> {
        const BINARY: [&str; 17] = [
            "||", "&&", "==", "!=", "<=", ">=", "<<", ">>", "<", ">", "|", "&", "*", "/", "%", "+",
            "-",
        ];
        let known: &[&str] = if self.after_value { &BINARY } else { &["+", "-", "!"] };
        let Some(operator) = known.iter().find(|operator| self.rest.starts_with(**operator)) else {
            let help = match self.rest.as_bytes()[0] {
                b'^' => "for a power, write `x ** 2` or `pow(x, 2)`",
                b'=' => "to compare, write `==`",
                b'?' => "for a choice, write `if(condition, a, b)`",
                b'\'' | b'"' => "text is compared as in `header == 'MSG'`",
                _ => SYNTAX,
            };
            return Err(Mistake::new(format!("did not expect `{}`", self.rest), help));
        };
        self.rest = &self.rest[operator.len()..];
        self.out += &format!(" {operator} ");
        self.after_value = false;
        Ok(())
    }

    fn word(&mut self) -> Result<(), Mistake> {
        let start = self.rest;
        let name = self.take(|_, c| c.is_alphanumeric() || "_.[]".contains(c));
        if self.rest.trim_start().starts_with('(') {
            self.rest = self.rest.trim_start();
            if name == "now" {
                return self.now();
            } else if !Operand::is_call(name) {
                return self.call(name);
            }
            let end =
                start.find(')').ok_or_else(|| Mistake::new("a `(` is never closed", SYNTAX))?;
            self.rest = &start[end + 1..];
            return self.operand(Operand::parse(&start[..=end], self.message)?);
        }
        match (name, Operand::parse(name, self.message)) {
            (_, Ok(operand)) => return self.operand(operand),
            ("true", _) => self.value(1),
            ("false", _) => self.value(0),
            ("pi", _) => self.value(std::f64::consts::PI),
            ("t", _) => self.clock(Clock::Running),
            (_, Err(mistake)) => return Err(mistake),
        }
        Ok(())
    }

    fn now(&mut self) -> Result<(), Mistake> {
        let closed = self.rest[1..].trim_start().strip_prefix(')');
        self.rest = closed.ok_or_else(|| Mistake::new("`now()` takes no arguments", SYNTAX))?;
        self.clock(Clock::Calendar);
        Ok(())
    }

    fn clock(&mut self, clock: Clock) {
        self.clocks.insert(clock);
        // These names sort after the operands'.
        self.value(format_args!("{{{}}}", MAX_OPERANDS + clock as usize));
    }

    fn operand(&mut self, operand: Operand) -> Result<(), Mistake> {
        let operand = match operand {
            Operand::Field(path) if path.is_time() => Operand::Seconds(path),
            Operand::Field(path) if !path.is_number() => {
                let comparison = self.rest.trim_start().split_at_checked(2);
                let comparison = comparison
                    .filter(|(sign, _)| matches!(*sign, "==" | "!=") && path.holds(&Kind::String));
                let Some((sign, (literal, rest))) =
                    comparison.and_then(|(sign, rest)| Some((sign, quoted(rest)?)))
                else {
                    let help = "name a number in it, as in `linear.x`, `values[0]` or `u8(data, 0)`, or \
                                compare text as in `header == 'MSG'`";
                    return Err(Mistake::new(format!("`{}` is no number", path.text), help));
                };
                self.rest = rest;
                Operand::Text(path, literal.into(), sign == "==")
            }
            other => other,
        };
        let index = self.operands.iter().position(|known| *known == operand).unwrap_or_else(|| {
            self.operands.push(operand);
            self.operands.len() - 1
        });
        if index >= MAX_OPERANDS {
            return Err(Mistake::new(
                format!("an expression reads at most {MAX_OPERANDS} values"),
                "",
            ));
        }
        // exmex numbers variables in the order of their names.
        self.value(format_args!("{{{index:02}}}"));
        Ok(())
    }

    fn call(&mut self, name: &'a str) -> Result<(), Mistake> {
        let (unary, folded) = (UNARY_FUNCTIONS.map(|(name, _)| name), FOLDED_FUNCTIONS);
        if unary.contains(&name) {
            self.out += name;
            return self.begin(name, &[]);
        }
        let Some((_, commas)) = folded.iter().find(|(known, _)| *known == name) else {
            let readers = [
                "len", "ubits", "ibits", "u8", "i8", "i16le", "i16be", "i32le", "i32be", "f32le",
                "f32be",
            ];
            let help =
                suggest(name, folded.map(|(name, _)| name).into_iter().chain(unary).chain(readers));
            return Err(Mistake::new(format!("there is no function `{name}`"), help));
        };
        self.begin(name, commas)
    }

    /// `f(a, b, c)` becomes `((a) x (b) y (c))`, and `x` and `y` bind from the left.
    fn begin(&mut self, function: &'a str, commas: &'static [&'static str]) -> Result<(), Mistake> {
        let (opening, closing) = if commas.is_empty() { ("(", ")") } else { ("((", "))") };
        self.rest = &self.rest[1..];
        self.out += opening;
        let outer = std::mem::take(&mut self.level);
        self.open.push(Bracket { function, commas, closing, outer });
        self.check_depth()
    }

    fn end_argument(&mut self, mark: char) -> Result<(), Mistake> {
        let unexpected = || Mistake::new(format!("did not expect `{}`", self.rest), SYNTAX);
        let bracket = self.open.last_mut().filter(|_| self.after_value).ok_or_else(unexpected)?;
        match (mark, bracket.commas.split_off_first()) {
            (',', Some(operator)) => self.out += &format!(") {operator} ("),
            (')', None) => {
                self.out += bracket.closing;
                self.level = std::mem::take(&mut bracket.outer);
                self.open.pop();
            }
            _ if bracket.function.is_empty() => return Err(unexpected()),
            _ => {
                let amount = if mark == ',' { "many" } else { "few" };
                return Err(Mistake::new(
                    format!("too {amount} arguments for `{}`", bracket.function),
                    SYNTAX,
                ));
            }
        }
        self.rest = &self.rest[1..];
        self.after_value = mark == ')';
        Ok(())
    }
}
