//! JSON with the three bare words that Python writes for floats.

use serde_json::Value;

const WORDS: [(&str, f64); 3] =
    [("NaN", f64::NAN), ("Infinity", f64::INFINITY), ("-Infinity", f64::NEG_INFINITY)];

/// Parses JSON text. A bare `NaN` or `Infinity` becomes a string that starts with a NUL.
pub fn parse(text: &str) -> Result<Value, String> {
    crate::text::check_json_size(text.as_bytes())?;
    if !WORDS.iter().any(|(word, _)| text.contains(word)) {
        return serde_json::from_str(text).map_err(|error| format!("malformed JSON: {error}"));
    }
    // Stand-ins of the same width come first, so that an error has the right column.
    let padded = replace_words(text, |word| format!("{:1$}", 0, word.len()));
    serde_json::from_str::<serde::de::IgnoredAny>(&padded)
        .and_then(|_| serde_json::from_str(&replace_words(text, |w| format!("\"\\u0000{w}\""))))
        .map_err(|error| format!("malformed JSON: {error}"))
}

/// The value of a number or of a bare word.
pub(crate) fn float(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| {
        let word = value.as_str()?.strip_prefix('\0')?;
        WORDS.iter().find(|(known, _)| *known == word).map(|(_, value)| *value)
    })
}

fn replace_words(text: &str, stand_in: impl Fn(&str) -> String) -> String {
    let (mut out, mut rest) = (String::with_capacity(text.len()), text);
    let (mut quoted, mut escaped) = (false, false);
    while let Some(next) = rest.chars().next() {
        if let Some((word, _)) = WORDS.iter().find(|(word, _)| !quoted && rest.starts_with(word)) {
            out += &stand_in(word);
            rest = &rest[word.len()..];
            continue;
        }
        quoted ^= next == '"' && !escaped;
        escaped = quoted && !escaped && next == '\\';
        out.push(next);
        rest = &rest[next.len_utf8()..];
    }
    out
}
