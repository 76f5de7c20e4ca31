use std::ops::Range;

use crate::scan::{Token, tokens};

/// A RON value and its place in the text around it.
///
/// ```
/// use robot_broker_text::Node;
/// let root = Node::root(r#"(devices: {"base": (ids: [16, 17])})"#);
/// assert_eq!(root.find("devices.base.ids.1").text(), "17");
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Node<'a> {
    text: &'a str,
    offset: usize,
}

impl<'a> Node<'a> {
    /// The value that `text` holds, without comments and `#![enable(...)]` lines around it.
    pub fn root(text: &'a str) -> Self {
        let mut node = Self { text, offset: 0 }.trimmed();
        while let Some(end) = node.text.starts_with('#').then(|| node.text.find(']')).flatten() {
            node = node.slice(end + 1..node.text.len()).trimmed();
        }
        node
    }

    /// The value's text.
    pub fn text(self) -> &'a str {
        self.text
    }

    /// The value's byte offsets in the text that was given to [`Node::root`].
    pub fn span(self) -> Range<usize> {
        self.offset..self.offset + self.text.len()
    }

    /// Its text without comments, spacing and trailing commas, for comparing values.
    pub fn canonical(self) -> String {
        let mut code = String::new();
        for (token, span) in tokens(self.text).filter(|(token, _)| *token != Token::Blank) {
            if matches!(token, Token::Char(')' | ']' | '}')) && code.ends_with(',') {
                code.pop();
            }
            code += &self.text[span];
        }
        code
    }

    /// The name before its brackets, which may be empty, and the opening bracket.
    pub fn opening(self) -> Option<(&'a str, char)> {
        let (bracket, at) = self.bracket()?;
        Some((self.slice(0..at).trimmed().text, bracket))
    }

    /// What stands between its brackets: each value, and its key in a struct or a map.
    pub fn children(self) -> Vec<(Option<Node<'a>>, Node<'a>)> {
        let Some((_, open)) = self.bracket() else { return Vec::new() };
        let inside = self.slice(open + 1..self.text.len());
        let mut children = Vec::new();
        let (mut depth, mut start, mut key) = (0_usize, 0, None);
        for (token, span) in tokens(inside.text) {
            match token {
                Token::Char('(' | '[' | '{') => depth += 1,
                Token::Char(')' | ']' | '}') if depth > 0 => depth -= 1,
                Token::Char(':') if depth == 0 => {
                    key = Some(inside.slice(start..span.start).trimmed());
                    start = span.end;
                }
                Token::Char(',' | ')' | ']' | '}') if depth == 0 => {
                    let (key, value) = (key.take(), inside.slice(start..span.start).trimmed());
                    if !value.text.is_empty() {
                        children.push((key, value));
                    }
                    start = span.end;
                }
                _ => {}
            }
        }
        children
    }

    /// The value at a dotted path of field names, map keys and list indices, or as far along the
    /// path as the text goes.
    pub fn find(self, path: &str) -> Node<'a> {
        self.entry(path).1
    }

    /// As [`Node::find`], with the value's key.
    pub(crate) fn entry(self, path: &str) -> (Option<Node<'a>>, Node<'a>) {
        let mut found = (None, self);
        let mut rest = path;
        while !rest.is_empty() {
            let children = found.1.children();
            let step = children.iter().enumerate().find_map(|(index, child)| {
                let index = index.to_string();
                let name = child.0.map_or(index.as_str(), |key| key.text.trim_matches('"'));
                let after = rest.strip_prefix(name)?;
                let after = if after.is_empty() { after } else { after.strip_prefix('.')? };
                Some((*child, after))
            });
            match (step, children.as_slice()) {
                (Some(step), _) => (found, rest) = step,
                // A wrapper such as `Some(...)` has no name in a path.
                (None, [(None, inner)]) if inner.bracket().is_some() => found.1 = *inner,
                (None, _) => break,
            }
        }
        found
    }

    fn bracket(self) -> Option<(char, usize)> {
        tokens(self.text).find_map(|(token, span)| match token {
            Token::Char(bracket @ ('(' | '[' | '{')) => Some((bracket, span.start)),
            _ => None,
        })
    }

    fn slice(self, range: Range<usize>) -> Self {
        Self { offset: self.offset + range.start, text: &self.text[range] }
    }

    fn trimmed(self) -> Self {
        let code = tokens(self.text).filter(|(token, _)| *token != Token::Blank);
        let span = code.map(|(_, span)| span).reduce(|first, last| first.start..last.end);
        self.slice(span.unwrap_or(0..0))
    }
}
