//! Faults in files, shown with their source lines.

use std::fmt;
use std::sync::Arc;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use robot_broker_host::log::printable;
use robot_broker_text::Problem;

const MAX_SHOWN: usize = 100;
const MAX_MESSAGE_CHARS: usize = 1000;
const MAX_MARKED_CHARS: usize = 60;
const WIDTH: usize = 120;

/// A file that the user wrote.
#[derive(Debug)]
pub struct SourceFile {
    /// What to call it.
    pub name: String,
    /// Its decoded text.
    pub text: String,
}

/// Every fault that one run found.
#[derive(Debug, Default)]
pub struct Problems(Vec<(Arc<SourceFile>, Problem)>);

impl Problems {
    /// Adds faults that lie in `file`.
    pub fn add(&mut self, file: &Arc<SourceFile>, problems: impl IntoIterator<Item = Problem>) {
        self.0.extend(problems.into_iter().map(|problem| (file.clone(), problem)));
    }

    /// Fails, with the faults in the order of their places, if there are any.
    pub fn into_result(mut self) -> Result<(), Self> {
        self.0.sort_by(|(a, p), (b, q)| (&a.name, p.span.start).cmp(&(&b.name, q.span.start)));
        self.0.dedup_by(|(a, p), (b, q)| a.name == b.name && p == q);
        if self.0.is_empty() { Ok(()) } else { Err(self) }
    }
}

impl std::error::Error for Problems {}

impl fmt::Display for Problems {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (file, problem) in self.0.iter().take(MAX_SHOWN) {
            writeln!(out, "{}\n", render(file, problem))?;
        }
        match self.0.len() {
            1 => write!(out, "1 error"),
            count @ ..=MAX_SHOWN => write!(out, "{count} errors"),
            count => write!(out, "{count} errors, of which the first {MAX_SHOWN} are shown"),
        }
    }
}

/// Shows the line where the problem begins. Spans come from plugins too, so none is trusted.
fn render(file: &SourceFile, problem: &Problem) -> String {
    let text = file.text.trim_end();
    let start = text.floor_char_boundary(problem.span.start);
    let line_start = text[..start].rfind('\n').map_or(0, |at| at + 1);
    let line_end = text[start..].find('\n').map_or(text.len(), |at| start + at);
    let end = text.floor_char_boundary(problem.span.end).clamp(start, line_end);
    let marked: usize = text[start..end].chars().take(MAX_MARKED_CHARS).map(char::len_utf8).sum();
    let at = start - line_start;
    let snippet = Snippet::source(&text[line_start..line_end])
        .line_start(text[..line_start].matches('\n').count() + 1)
        .path(printable(&file.name, MAX_MESSAGE_CHARS))
        .annotation(AnnotationKind::Primary.span(at..at + marked));
    let title = Level::ERROR.primary_title(printable(&problem.message, MAX_MESSAGE_CHARS));
    let help = (!problem.help.is_empty())
        .then(|| Level::HELP.message(printable(&problem.help, MAX_MESSAGE_CHARS)));
    Renderer::plain().term_width(WIDTH).render(&[title.element(snippet).elements(help)])
}
