use std::ops::Range;

use serde::{Deserialize, Serialize};

/// A fault in a text, with its place and what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    /// Byte offsets into the text.
    pub span: Range<usize>,
    /// What is wrong.
    pub message: String,
    /// What to do. May be empty.
    pub help: String,
}

impl Problem {
    /// A problem at `span`.
    pub fn new(span: Range<usize>, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { span, message: message.into(), help: help.into() }
    }
}

/// The known name that `wrong` was most likely meant to be, if any is close.
pub fn nearest<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let wrong: String = wrong.chars().take(64).collect::<String>().to_ascii_lowercase();
    let allowed = (wrong.len() / 3).max(1);
    let distance = |name: &str| {
        let name = name.to_ascii_lowercase();
        let edits = strsim::osa_distance(&wrong, &name);
        let part =
            wrong.len().min(name.len()) >= 3 && (name.contains(&wrong) || wrong.contains(&name));
        if part { edits.min(allowed) } else { edits }
    };
    let scored = known.into_iter().map(|name| (distance(name), name));
    scored.filter(|(edits, _)| *edits <= allowed).min_by_key(|(edits, _)| *edits).map(|(_, n)| n)
}

/// Advice for an unknown name: the nearest known one, or else the choices.
///
/// ```
/// use robot_broker_text::suggest;
/// assert_eq!(suggest("lisen", ["listen", "peer"]), "did you mean `listen`?");
/// assert_eq!(suggest("colour", ["listen", "peer"]), "choose from `listen`, `peer`");
/// ```
pub fn suggest<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const SHOWN: usize = 16;
    let known: Vec<&str> = known.into_iter().collect();
    if let Some(name) = nearest(wrong, known.iter().copied()) {
        return format!("did you mean `{name}`?");
    }
    let list = known[..known.len().min(SHOWN)].join("`, `");
    match known.len() {
        0 => "there are none to choose from; remove it".to_owned(),
        1..=SHOWN => format!("choose from `{list}`"),
        all => format!("choose from `{list}` and {} more", all - SHOWN),
    }
}
