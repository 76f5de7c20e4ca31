//! The little of C's preprocessor that a pasted struct needs: comments, `#define` and attributes.

use std::collections::BTreeMap;

/// These bound the work for macros that expand to each other.
const MAX_EXPANSIONS: usize = 100_000;
const MAX_DEPTH: usize = 16;

/// A word, a number or one other character, and its line from 1.
#[derive(Clone, Copy, Debug)]
pub(super) struct Token<'a> {
    pub text: &'a str,
    pub line: usize,
}

#[derive(Default)]
pub(super) struct Tokens<'a> {
    pub all: Vec<Token<'a>>,
    /// Whether an attribute or a pragma says that there is no padding.
    pub packed: bool,
    macros: BTreeMap<&'a str, Vec<&'a str>>,
    expansions: usize,
}

impl<'a> Tokens<'a> {
    pub fn read(source: &'a str) -> Result<Self, String> {
        let mut this = Self::default();
        for line in split(source)?.chunk_by(|one, other| one.line == other.line) {
            let words: Vec<&str> = line.iter().map(|token| token.text).collect();
            let fail = |why: &str| format!("line {}: {why}", line[0].line);
            match words[..] {
                ["#", "define", name, ref body @ ..] => _ = this.macros.insert(name, body.into()),
                ["#", "pragma", "pack", "(", .., "1", ")"] => this.packed = true,
                ["#", "pragma", "pack", "(", .., size, ")"] if size.parse::<u8>().is_ok() => {
                    return Err(fail("only `pack(1)` is known; write the padding out as fields"));
                }
                ["#", "include" | "pragma" | "ifndef" | "endif", ..] => {}
                ["#", ..] => {
                    return Err(fail("keep only the branch that the device is built with"));
                }
                _ => line.iter().try_for_each(|token| this.expand(*token, 0)).map_err(fail)?,
            }
        }
        this.remove_attributes()?;
        Ok(this)
    }

    fn expand(&mut self, token: Token<'a>, depth: usize) -> Result<(), &'static str> {
        let Some(body) = self.macros.get(token.text).cloned() else {
            self.all.push(token);
            return Ok(());
        };
        self.expansions += body.len() + 1;
        if depth > MAX_DEPTH || self.expansions > MAX_EXPANSIONS {
            return Err("its macros expand without end");
        }
        body.into_iter().try_for_each(|text| self.expand(Token { text, ..token }, depth + 1))
    }

    fn remove_attributes(&mut self) -> Result<(), String> {
        let all = std::mem::take(&mut self.all);
        let mut rest = all.as_slice();
        while let Some(token) = rest.split_off_first() {
            if token.text != "__attribute__" {
                self.all.push(*token);
                continue;
            }
            let words: Vec<&str> =
                rest.split_off(..5).unwrap_or_default().iter().map(|it| it.text).collect();
            if !matches!(words[..], ["(", "(", "packed" | "__packed__", ")", ")"]) {
                let line = token.line;
                return Err(format!("line {line}: the only attribute that is known is `packed`"));
            }
            self.packed = true;
        }
        Ok(())
    }
}

fn split(mut rest: &str) -> Result<Vec<Token<'_>>, String> {
    let (mut tokens, mut line) = (Vec::new(), 1);
    while let Some(first) = rest.chars().next() {
        let is_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
        let (length, counts) = if rest.starts_with("//") {
            (rest.find('\n').unwrap_or(rest.len()), false)
        } else if let Some(comment) = rest.strip_prefix("/*") {
            (4 + comment.find("*/").ok_or(format!("line {line}: a comment never ends"))?, false)
        } else if is_word(first) {
            (rest.find(|c| !is_word(c)).unwrap_or(rest.len()), true)
        } else {
            (first.len_utf8(), !first.is_whitespace())
        };
        let text;
        (text, rest) = rest.split_at(length);
        tokens.extend(counts.then_some(Token { text, line }));
        line += text.matches('\n').count();
    }
    Ok(tokens)
}
