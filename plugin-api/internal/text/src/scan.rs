//! Tells RON's code from its strings and comments. The `ron` crate keeps no spans for values.

use std::ops::Range;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Token {
    /// White space or a comment.
    Blank,
    /// A string or a character literal.
    Quoted,
    /// Any other single character.
    Char(char),
}

/// The tokens of `text`. Something left open runs to the end.
pub(crate) fn tokens(text: &str) -> impl Iterator<Item = (Token, Range<usize>)> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let rest = &text[at..];
        let first = rest.chars().next()?;
        let (token, length) = match first {
            '/' if rest.starts_with("//") => (Token::Blank, rest.find('\n')),
            '/' if rest.starts_with("/*") => (Token::Blank, block_comment(rest)),
            '"' | '\'' => (Token::Quoted, quoted(rest)),
            'r' if rest[1..].trim_start_matches('#').starts_with('"') => {
                (Token::Quoted, raw_string(rest))
            }
            ' ' | '\t'..='\r' => (Token::Blank, Some(1)),
            other => (Token::Char(other), Some(other.len_utf8())),
        };
        let start = at;
        at += length.unwrap_or(rest.len());
        Some((token, start..at))
    })
}

fn block_comment(text: &str) -> Option<usize> {
    let (mut depth, mut at) = (0, 0);
    loop {
        match text.as_bytes().get(at..at + 2)? {
            b"/*" => (depth, at) = (depth + 1, at + 2),
            b"*/" if depth == 1 => return Some(at + 2),
            b"*/" => (depth, at) = (depth - 1, at + 2),
            _ => at += 1,
        }
    }
}

fn quoted(text: &str) -> Option<usize> {
    let bytes = text.as_bytes();
    let mut at = 1;
    while *bytes.get(at)? != bytes[0] {
        at += if bytes[at] == b'\\' { 2 } else { 1 };
    }
    Some(at + 1)
}

fn raw_string(text: &str) -> Option<usize> {
    let open = text.find('"')? + 1;
    let close = format!("\"{}", &text[1..open - 1]);
    Some(open + text[open..].find(&close)? + close.len())
}

/// Turns the no-break and zero-width spaces that come with pasted RON into plain ones. Strings
/// stay as they are, and so do lines and columns.
pub fn plain_spaces(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    for (token, span) in tokens(text) {
        match token {
            Token::Char('\u{200b}' | '\u{2060}' | '\u{feff}') => plain.push(' '),
            Token::Char(other) if other.is_whitespace() => plain.push(' '),
            _ => plain.push_str(&text[span]),
        }
    }
    plain
}

/// How deep the brackets nest in RON or in a `.proto` file, outside strings and comments.
pub fn depth(text: &str) -> usize {
    let levels = tokens(text).scan(0_usize, |level, (token, _)| {
        match token {
            Token::Char('(' | '[' | '{' | '<') => *level += 1,
            Token::Char(')' | ']' | '}' | '>') => *level = level.saturating_sub(1),
            _ => {}
        }
        Some(*level)
    });
    levels.max().unwrap_or(0)
}
