//! Files and RON as people write them.

use std::collections::BTreeMap;

use proptest::prelude::*;
use robot_broker_text::{
    MAX_FILE_BYTES, Node, ReadError, check_syntax, decode, plain_spaces, read,
};
use serde::Deserialize;

#[derive(Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
struct Strict {
    listen: String,
    size: Option<u8>,
    #[serde(default)]
    devices: BTreeMap<String, Lax>,
}

#[derive(Debug, Deserialize, PartialEq)]
struct Lax {
    id: u8,
}

/// Each problem as (the text that it points at, its message, its help).
fn problems(text: &str) -> Vec<(&str, String, String)> {
    let problems = Node::root(text).parse::<Strict>().unwrap_err();
    problems.into_iter().map(|p| (&text[p.span], p.message, p.help)).collect()
}

#[test]
fn every_encoding_gives_the_same_text() {
    let clean = "// café\n()\n";
    let windows = clean.replace('\n', "\r\n");
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let forms: [Vec<u8>; 7] = [
        format!("\u{feff}{windows}").into(),
        utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{clean}"), u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        utf16(clean, u16::to_be_bytes),
        b"// caf\xe9\r\n()\r\n\x1a".into(),
        clean.replace('\n', "\r").into(),
    ];
    for form in forms {
        assert_eq!(decode(&form).unwrap(), clean, "{form:?}");
    }
}

#[test]
fn binary_and_huge_files_are_refused() {
    assert!(matches!(decode(b"\x7fELF\x02\x01\0\0"), Err(ReadError::NotText)));
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(MAX_FILE_BYTES + 1).unwrap();
    assert!(matches!(read(file.path()), Err(ReadError::TooLarge)));
}

#[test]
fn pasted_spaces_change_only_outside_strings() {
    assert_eq!(plain_spaces("(a:\u{a0}\"x\u{a0}y\",\u{200b})"), "(a: \"x\u{a0}y\", )");
}

#[test]
fn a_misspelt_setting_is_one_problem() {
    let expected = ("lisen", "unknown setting `lisen`".into(), "did you mean `listen`?".into());
    assert_eq!(problems(r#"/* é */ (lisen: "a")"#), [expected]);
}

#[test]
fn several_problems_are_found_in_one_run() {
    let found =
        problems(r#"(size: 300, colour: [1, 2], listen: 5, devices: {"a.b": (id: 1, x: 2)})"#);
    let places: Vec<_> = found.iter().map(|problem| problem.0).collect();
    assert_eq!(places, ["300", "colour", "5", "x"], "{found:?}");
}

#[test]
fn a_missing_setting_is_named() {
    assert_eq!(problems("(size: 1)")[0].1, "the setting `listen` is missing");
    assert_eq!(problems(r#"(listen: "", devices: {"a": (), "b": (id: 1)})"#)[0].0, "()");
}

#[test]
fn brackets_in_strings_and_comments_are_not_structure() {
    let root = Node::root(
        "#![enable(implicit_some)] (a: r#\"),\"#, /* /* ) */ , */ b: ',', c: Some((d: 4)))",
    );
    assert_eq!(root.find("b").text(), "','");
    assert_eq!(root.find("c.d").text(), "4");
}

#[test]
fn curly_quotes_get_their_own_advice() {
    let problem = check_syntax("(a: “x”)").unwrap_err();
    assert_eq!((problem.span.start, &*problem.help), (4, "write text in straight double quotes"));
}

proptest! {
    #[test]
    fn any_text_gives_spans_inside_it(text in r##"(listen|size|devices|[(){}\[\]:,"'\\/*#r é1\n]){0,24}"##) {
        let found = Node::root(&text).parse::<Strict>().err().unwrap_or_default();
        for problem in found.into_iter().chain(check_syntax(&text).err()) {
            prop_assert!(text.get(problem.span).is_some());
        }
    }
}
