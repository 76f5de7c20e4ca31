//! Reads C declarations into types with sizes and offsets.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::c_tokens::{Token, Tokens};
use super::record::{Kind, is_name};

const MAX_SIZE: usize = 65_535;
/// Of structs within structs, and of brackets.
const MAX_DEPTH: usize = 16;
/// The words that a basic type is put together from.
const BASIC: [&str; 8] = ["signed", "unsigned", "char", "short", "int", "long", "float", "double"];

#[derive(Clone, Debug)]
pub(super) struct Type {
    pub shape: Shape,
    pub size: usize,
    alignment: usize,
    depth: usize,
}

#[derive(Clone, Debug)]
pub(super) enum Shape {
    /// A `char` is text of one byte.
    Value(Kind),
    Struct(Rc<[Member]>),
}

#[derive(Debug)]
pub(super) struct Member {
    pub name: String,
    pub offset: usize,
    pub element: Type,
    /// For an array that is neither text nor bytes. Its dimensions are multiplied.
    pub count: Option<usize>,
}

type Parsed<T> = Result<T, String>;

/// The struct whose body `source` is, or else the last one that it defines.
pub(super) fn parse(source: &str, aligned: bool) -> Parsed<Type> {
    let tokens = Tokens::read(source)?;
    if tokens.packed && aligned {
        return Err("the struct says that it is packed; remove that, or `aligned`".into());
    }
    let mut parser =
        Parser { rest: &tokens.all, line: 1, aligned, types: BTreeMap::new(), last: None };
    let members = parser.members(0);
    let outcome = members.and_then(|members| match (parser.peek(), parser.last.take()) {
        ("", Some(last)) if members.is_empty() => Ok(last),
        ("", _) => parser.lay_out(members),
        (other, _) => Err(format!("did not expect `{other}`")),
    });
    outcome.map_err(|why| format!("line {}: {why}", parser.line))
}

struct Parser<'a> {
    rest: &'a [Token<'a>],
    /// That of the last token taken.
    line: usize,
    aligned: bool,
    /// By tag and by `typedef` name.
    types: BTreeMap<&'a str, Type>,
    last: Option<Type>,
}

impl<'a> Parser<'a> {
    fn peek(&self) -> &'a str {
        self.rest.first().map_or("", |token| token.text)
    }

    fn next(&mut self) -> &'a str {
        let Some(token) = self.rest.split_off_first() else { return "" };
        self.line = token.line;
        token.text
    }

    fn take(&mut self, text: &str) -> bool {
        let found = self.peek() == text;
        if found {
            self.next();
        }
        found
    }

    fn expect(&mut self, text: &str) -> Parsed<()> {
        match self.peek() {
            _ if self.take(text) => Ok(()),
            "" => Err(format!("`{text}` is missing at the end")),
            ":" => Err("the order of bit fields varies; declare the whole integer".into()),
            other => Err(format!("expected `{text}` before `{other}`")),
        }
    }

    fn name(&mut self) -> Parsed<&'a str> {
        match self.next() {
            "*" => Err("a pointer means nothing on the wire; declare an array".into()),
            name if is_name(name) => Ok(name),
            other => Err(format!("expected a name, and found `{other}`")),
        }
    }

    /// Up to a closing brace or the end.
    fn members(&mut self, depth: usize) -> Parsed<Vec<Member>> {
        let mut members: Vec<Member> = Vec::new();
        while !matches!(self.peek(), "" | "}") {
            let defines = self.take("typedef");
            let base = self.specifier(depth)?;
            if defines {
                let name = self.name()?;
                self.types.insert(name, base);
            } else if self.peek() != ";" {
                loop {
                    let member = self.declarator(&base)?;
                    if members.iter().any(|other| other.name == member.name) {
                        return Err(format!("two fields are called `{}`", member.name));
                    }
                    members.push(member);
                    if !self.take(",") {
                        break;
                    }
                }
            } else if depth > 0 || matches!(base.shape, Shape::Value(_)) {
                return Err("a field needs a name".into());
            }
            self.expect(";")?;
        }
        Ok(members)
    }

    fn specifier(&mut self, depth: usize) -> Parsed<Type> {
        while self.take("const") || self.take("volatile") {}
        if self.take("struct") {
            return self.structure(depth);
        }
        let mut words = Vec::new();
        while BASIC.contains(&self.peek()) {
            words.push(self.next());
        }
        if words.is_empty() {
            if self.take("std") {
                self.expect(":").and_then(|()| self.expect(":"))?;
            }
            words.push(self.name()?);
        }
        self.types.get(words[0]).cloned().map_or_else(|| basic(&words), Ok)
    }

    fn structure(&mut self, depth: usize) -> Parsed<Type> {
        let tag = if self.peek() == "{" { "" } else { self.name()? };
        if !self.take("{") {
            return self
                .types
                .get(tag)
                .cloned()
                .ok_or(format!("`struct {tag}` is not defined here"));
        } else if depth >= MAX_DEPTH {
            return Err(format!("structs nest at most {MAX_DEPTH} deep"));
        }
        let members = self.members(depth + 1)?;
        self.expect("}")?;
        let laid_out = self.lay_out(members)?;
        self.types.insert(tag, laid_out.clone());
        Ok(self.last.insert(laid_out).clone())
    }

    fn declarator(&mut self, base: &Type) -> Parsed<Member> {
        let (name, mut element, mut dimensions) = (self.name()?.into(), base.clone(), Vec::new());
        while self.take("[") {
            let count = self.sum(0)?.try_into().ok().filter(|count| (1..=MAX_SIZE).contains(count));
            dimensions.push(count.ok_or(format!("an array has from 1 to {MAX_SIZE} elements"))?);
            self.expect("]")?;
        }
        if let Shape::Value(kind @ (Kind::Text | Kind::Integer { signed: false, size: 1 })) =
            base.shape
            && let Some(size) = dimensions.pop()
        {
            let kind = if kind == Kind::Text { kind } else { Kind::Bytes };
            element = Type { shape: Shape::Value(kind), size, ..element };
        }
        let count = dimensions.into_iter().reduce(usize::saturating_mul);
        Ok(Member { name, offset: 0, element, count })
    }

    fn lay_out(&self, mut members: Vec<Member>) -> Parsed<Type> {
        let (mut size, mut alignment, mut depth) = (0_usize, 1, 1);
        for member in &mut members {
            let own = if self.aligned { member.element.alignment } else { 1 };
            member.offset = size.next_multiple_of(own);
            let length = member.element.size.saturating_mul(member.count.unwrap_or(1));
            size = member.offset.saturating_add(length);
            (alignment, depth) = (alignment.max(own), depth.max(member.element.depth + 1));
            if size > MAX_SIZE || depth > MAX_DEPTH {
                return Err(format!(
                    "a struct has at most {MAX_SIZE} bytes and {MAX_DEPTH} levels"
                ));
            }
        }
        if members.is_empty() {
            return Err("a struct needs a field".into());
        }
        let size = size.next_multiple_of(alignment);
        Ok(Type { shape: Shape::Struct(members.into()), size, alignment, depth })
    }

    fn sum(&mut self, depth: usize) -> Parsed<i64> {
        let mut sum = self.product(depth)?;
        while let sign @ ("+" | "-") = self.peek() {
            self.next();
            let term = self.product(depth)?;
            sum = if sign == "+" { sum.saturating_add(term) } else { sum.saturating_sub(term) };
        }
        Ok(sum)
    }

    fn product(&mut self, depth: usize) -> Parsed<i64> {
        let mut product = self.factor(depth)?;
        while let sign @ ("*" | "/") = self.peek() {
            self.next();
            let factor = self.factor(depth)?;
            let result =
                if sign == "*" { product.checked_mul(factor) } else { product.checked_div(factor) };
            product = result.ok_or("the size cannot be worked out")?;
        }
        Ok(product)
    }

    fn factor(&mut self, depth: usize) -> Parsed<i64> {
        if depth < MAX_DEPTH && self.take("(") {
            let value = self.sum(depth + 1)?;
            return self.expect(")").map(|()| value);
        }
        let word = self.next();
        let digits = word.trim_end_matches(['u', 'U', 'l', 'L']);
        let (digits, radix) = match digits.strip_prefix("0x") {
            Some(digits) => (digits, 16),
            None => (digits, if digits.starts_with('0') { 8 } else { 10 }),
        };
        i64::from_str_radix(digits, radix)
            .map_err(|_| format!("`{word}` is no size; write a number, or paste its `#define` too"))
    }
}

fn basic(words: &[&str]) -> Parsed<Type> {
    let (name, signed) = (words.join(" "), !words.contains(&"unsigned"));
    let integer = |signed, size| (Kind::Integer { signed, size }, size);
    let plain: Vec<&str> = words.iter().copied().filter(|word| !word.ends_with("signed")).collect();
    let (kind, size) = match plain[..] {
        ["char"] if words.len() == 1 => (Kind::Text, 1),
        ["char"] => integer(signed, 1),
        ["short"] | ["short", "int"] => integer(signed, 2),
        ["long", "long"] | ["long", "long", "int"] => integer(signed, 8),
        ["float"] => (Kind::Float { size: 4 }, 4),
        ["double"] => (Kind::Float { size: 8 }, 8),
        ["bool" | "_Bool"] => (Kind::Bool, 1),
        ["byte"] => integer(false, 1),
        [own @ ("int8_t" | "uint8_t")] => integer(own.starts_with('i'), 1),
        [own @ ("int16_t" | "uint16_t")] => integer(own.starts_with('i'), 2),
        [own @ ("int32_t" | "uint32_t")] => integer(own.starts_with('i'), 4),
        [own @ ("int64_t" | "uint64_t")] => integer(own.starts_with('i'), 8),
        ["union"] => {
            return Err("for a union, give each of its members a layout, chosen by `is`".into());
        }
        [] | ["int" | "long" | "enum" | "size_t" | "time_t" | "wchar_t", ..] => {
            let u = if signed { "" } else { "u" };
            return Err(format!(
                "the size of `{name}` varies between machines; write the device's own: \
                 `{u}int16_t`, `{u}int32_t` or `{u}int64_t`"
            ));
        }
        _ => return Err(format!("the type `{name}` is unknown; paste its `typedef` too")),
    };
    Ok(Type { shape: Shape::Value(kind), size, alignment: size, depth: 0 })
}
