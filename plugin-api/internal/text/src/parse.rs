//! RON to values, with as many problems as one run can find.

use std::ops::Range;

use ron::error::{Position, SpannedError};
use ron::extensions::Extensions;
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::scan::{Token, tokens};
use crate::{Node, Problem, nearest, suggest};

const MAX_PROBLEMS: usize = 32;

fn options() -> ron::Options {
    ron::Options::default().with_default_extension(Extensions::IMPLICIT_SOME)
}

/// Checks that `text` is one well-formed RON value.
pub fn check_syntax(text: &str) -> Result<(), Problem> {
    let Err(error) = options().from_str::<IgnoredAny>(text) else { return Ok(()) };
    let at = offset(text, error.span.end);
    let found = text[at..].chars().next();
    let help = match (&error.code, found) {
        (_, Some('“' | '”' | '„' | '‘' | '’' | '\'')) => {
            "write text in straight double quotes"
        }
        (_, Some('#')) => "a comment starts with `//`",
        (_, Some('=')) => "write `name: value`",
        (ron::Error::ExpectedComma, _) => "put a comma before this, or close the bracket",
        (ron::Error::ExpectedStringEnd, _) => "close the string with `\"`",
        (ron::Error::InvalidEscape(_), _) => "write a backslash in a string as `\\\\`",
        (ron::Error::ExceededRecursionLimit, _) => "nest values less deeply",
        (_, None) => "the text ends too early: close every bracket and quote",
        _ => "look for a missing comma, colon, quote or bracket just before this",
    };
    let span = at..at + found.map_or(0, char::len_utf8);
    Err(Problem::new(span, format!("syntax error: {}", sentence(&error.code)), help))
}

impl Node<'_> {
    /// Reads the value, with `implicit_some` on. Unknown fields are problems.
    ///
    /// serde stops at its first error, so the field that holds it is blanked out and the rest is
    /// read again, until nothing new turns up.
    pub fn parse<T: DeserializeOwned>(self) -> Result<T, Vec<Problem>> {
        let mut value = None;
        let problems = self.find_problems(&mut |text, unknown| {
            let mut reader = ron::Deserializer::from_str_with_options(text, &options())?;
            let read = serde_ignored::deserialize(&mut reader, |path| unknown(path.to_string()));
            value = Some(read.map_err(|error| reader.span_error(error))?);
            reader.end().map_err(|error| reader.span_error(error))
        });
        value.filter(|_| problems.is_empty()).ok_or(problems)
    }

    fn find_problems(self, attempt: &mut Attempt<'_>) -> Vec<Problem> {
        let mut text = self.text().to_owned();
        let mut problems = Vec::new();
        let mut accounted_for: Vec<String> = Vec::new();
        loop {
            let mut unknown = Vec::new();
            let result = attempt(&text, &mut |path| unknown.push(path));
            let root = Node::root(&text);
            let mut field = None;
            if let Err(error) = result {
                let (inner, value) = locate(&text, &error);
                let consequence = matches!(error.code, ron::Error::MissingStructField { field, .. }
                    if accounted_for.iter().any(|name| name == field));
                if let ron::Error::NoSuchStructField { expected, found, .. } = &error.code {
                    let meant = nearest(found, expected.iter().copied());
                    accounted_for.extend(meant.map(str::to_owned));
                }
                if !consequence {
                    problems.push(explain(&error, inner.map(|(key, _)| key), value));
                }
                field = inner.map(|(key, value)| {
                    accounted_for.push(key.text().to_owned());
                    key.span().start..value.span().end
                });
            }
            match field {
                Some(field) if problems.len() < MAX_PROBLEMS => blank(&mut text, field),
                _ => {
                    problems.extend(unknown.iter().take(MAX_PROBLEMS).map(|p| ignored(root, p)));
                    break;
                }
            }
        }
        let base = self.span().start;
        for problem in &mut problems {
            problem.span = base + problem.span.start..base + problem.span.end;
        }
        problems
    }
}

type Attempt<'a> = dyn FnMut(&str, &mut dyn FnMut(String)) -> Result<(), SpannedError> + 'a;

/// The innermost keyed entry around an error, and the innermost value.
fn locate<'a>(text: &'a str, error: &SpannedError) -> (Option<(Node<'a>, Node<'a>)>, Node<'a>) {
    let at = offset(text, error.span.end);
    // The reader stops just after a bad value, but on the closing bracket for a missing field.
    let reach = usize::from(!matches!(error.code, ron::Error::MissingStructField { .. }));
    let (mut entry, mut node) = (None, Node::root(text));
    loop {
        let inside = |(key, value): &(Option<Node<'_>>, Node<'_>)| {
            (key.unwrap_or(*value).span().start..value.span().end + reach).contains(&at)
        };
        let Some((key, value)) = node.children().into_iter().find(inside) else {
            return (entry, node);
        };
        entry = key.map(|key| (key, value)).or(entry);
        node = value;
    }
}

fn explain(error: &SpannedError, key: Option<Node<'_>>, value: Node<'_>) -> Problem {
    use ron::Error as E;
    let name = key.unwrap_or(value);
    let help = match &error.code {
        E::NoSuchStructField { expected, found, .. } => {
            let help = suggest(found, expected.iter().copied());
            return Problem::new(name.span(), format!("unknown setting `{found}`"), help);
        }
        E::NoSuchEnumVariant { expected, found, .. } => {
            let help = suggest(found, expected.iter().copied());
            return Problem::new(value.span(), format!("unknown choice `{found}`"), help);
        }
        E::MissingStructField { field, .. } => {
            let message = format!("the setting `{field}` is missing");
            return Problem::new(value.span(), message, format!("add `{field}: ...`"));
        }
        E::DuplicateStructField { field, .. } => {
            let message = format!("the setting `{field}` is given twice");
            return Problem::new(name.span(), message, "keep one");
        }
        E::ExpectedString => "put the value in double quotes",
        E::ExpectedIdentifier => "write the name without quotes",
        E::ExpectedInteger | E::ExpectedFloat => "write a number, without quotes",
        E::ExpectedBoolean => "write `true` or `false`",
        E::ExpectedArray => "write a list, as in `[a, b]`",
        E::ExpectedMap => "write a map, as in `{\"name\": value}`",
        E::ExpectedStructLike | E::ExpectedNamedStructLike(_) => {
            "write settings in round brackets, as in `(name: value)`"
        }
        _ => "correct this value",
    };
    let subject = key.map_or(String::new(), |key| format!(" for `{}`", key.text()));
    Problem::new(value.span(), format!("bad value{subject}: {}", sentence(&error.code)), help)
}

/// A field that a type without `deny_unknown_fields` passed over.
fn ignored(root: Node<'_>, path: &str) -> Problem {
    let path = path.replace("?.", "");
    let (key, value) = root.entry(&path);
    let message = format!("unknown setting `{path}`");
    Problem::new(key.unwrap_or(value).span(), message, "check its spelling, or remove it")
}

/// Overwrites a field and its comma with spaces, so that offsets stay as they are.
fn blank(text: &mut String, mut field: Range<usize>) {
    let next = tokens(&text[field.end..]).find(|(token, _)| *token != Token::Blank);
    if let Some((Token::Char(','), comma)) = next {
        field.end += comma.end;
    }
    text.replace_range(field.clone(), &" ".repeat(field.len()));
}

fn offset(text: &str, position: Position) -> usize {
    let lines = text.split_inclusive('\n').take(position.line.saturating_sub(1));
    let line: usize = lines.map(str::len).sum();
    let column = text[line..].char_indices().nth(position.col.saturating_sub(1));
    column.map_or(text.len(), |(at, _)| line + at)
}

fn sentence(error: &ron::Error) -> String {
    let mut text = error.to_string();
    if let (Some(first), false) = (text.get_mut(..1), matches!(error, ron::Error::Message(_))) {
        first.make_ascii_lowercase();
    }
    text
}
