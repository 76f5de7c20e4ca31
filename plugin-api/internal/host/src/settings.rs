//! `config/1`: an instance's settings by path.
//!
//! Each `unsafe` block rests on the ABI's contract: the arguments are valid for this call, and
//! `setup` is the one that is being lent to `create`.

#![allow(unsafe_code)]

use std::collections::BTreeSet;

use robot_broker_abi::text_ext::Config;
use robot_broker_abi::{Bytes, Setup, Span};
use robot_broker_text::{Node, Problem, suggest};
use serde::de::DeserializeOwned;

use crate::describe::draft;
use crate::held_bytes::HeldBytes;

pub(crate) static CONFIG: Config =
    Config { flag: get::<bool>, integer: get::<i64>, number: get::<f64>, text, length, key, span };

pub(crate) struct Settings<'a> {
    root: Node<'a>,
    asked: BTreeSet<String>,
    problems: Vec<Problem>,
    held: HeldBytes,
}

fn unwrapped(node: Node<'_>) -> Node<'_> {
    match (node.opening(), &node.children()[..]) {
        (Some(("Some", '(')), [(None, inner)]) => *inner,
        _ => node,
    }
}

/// What a list, map or struct holds: each entry's name, where that is written, and its value.
fn entries(node: Node<'_>) -> Vec<(String, Node<'_>, Node<'_>)> {
    let name = |key: Node<'_>| key.parse().unwrap_or_else(|_| key.text().to_owned());
    let children = node.children().into_iter().enumerate();
    Vec::from_iter(children.map(|(index, (key, value))| {
        (key.map_or(index.to_string(), name), key.unwrap_or(value), unwrapped(value))
    }))
}

/// `path` without its first step, if that is `name`.
fn below<'p>(path: &'p str, name: &str) -> Option<&'p str> {
    path.strip_prefix(name)
        .and_then(|rest| rest.strip_prefix('.').or(rest.is_empty().then_some("")))
}

fn find<'a>(node: Node<'a>, path: &str) -> Option<Node<'a>> {
    if path.is_empty() {
        return Some(node).filter(|node| node.text() != "None");
    }
    entries(node).into_iter().find_map(|(name, _, value)| find(value, below(path, &name)?))
}

fn unknown(node: Node<'_>, asked: &[&str], problems: &mut Vec<Problem>) {
    let mut seen = BTreeSet::new();
    for (name, key, value) in entries(node) {
        let inside: Vec<&str> = asked.iter().filter_map(|path| below(path, &name)).collect();
        if !seen.insert(name.clone()) {
            problems.push(Problem::new(key.span(), format!("`{name}` is given twice"), ""));
        } else if inside.is_empty() {
            let known: BTreeSet<&str> = asked.iter().filter_map(|p| p.split('.').next()).collect();
            let help = suggest(&name, known.into_iter().filter(|name| !name.is_empty()));
            problems.push(Problem::new(key.span(), format!("unknown setting `{name}`"), help));
        } else if inside.iter().any(|rest| !rest.is_empty()) {
            if value.opening().is_none() && value.text() != "None" {
                let message = format!("`{name}` must be a list, a map or a struct");
                problems.push(Problem::new(value.span(), message, ""));
            }
            unknown(value, &inside, problems);
        }
    }
}

impl<'a> Settings<'a> {
    pub fn new(config: &'a str) -> Self {
        let root = Node::root(config);
        Self { root, asked: BTreeSet::new(), problems: Vec::new(), held: HeldBytes::default() }
    }

    /// A plugin that gave up early has not asked for everything that it knows.
    pub fn problems(&self, complete: bool) -> Vec<Problem> {
        let mut problems = self.problems.clone();
        if complete && !self.asked.is_empty() {
            unknown(self.root, &Vec::from_iter(self.asked.iter().map(|p| &**p)), &mut problems);
        }
        problems
    }

    fn ask(&mut self, path: &str) -> Option<Node<'a>> {
        self.asked.insert(path.to_owned());
        find(self.root, path)
    }

    fn parse<T: DeserializeOwned>(&mut self, node: Node<'_>) -> Option<T> {
        node.parse().map_err(|problems| self.problems.extend(problems)).ok()
    }
}

unsafe extern "C" fn get<T: DeserializeOwned>(
    setup: *const Setup,
    path: Bytes,
    out: *mut T,
) -> bool {
    // SAFETY: the ABI's contract.
    let (settings, path) = unsafe { (&mut draft(setup).settings, path.as_text()) };
    let value = settings.ask(&path).and_then(|node| settings.parse(node));
    // SAFETY: likewise.
    value.map(|value| unsafe { out.write(value) }).is_some()
}

unsafe extern "C" fn text(setup: *const Setup, path: Bytes, out: *mut Bytes) -> bool {
    // SAFETY: the ABI's contract.
    let (settings, path) = unsafe { (&mut draft(setup).settings, path.as_text()) };
    let Some(node) = settings.ask(&path) else { return false };
    let is_name = node.text().starts_with(char::is_uppercase) && node.opening().is_none();
    let text = if is_name { Some(node.text().to_owned()) } else { settings.parse::<String>(node) };
    // SAFETY: likewise.
    text.map(|text| unsafe { out.write(settings.held.hold(text)) }).is_some()
}

unsafe extern "C" fn length(setup: *const Setup, path: Bytes) -> usize {
    // SAFETY: the ABI's contract.
    let (settings, path) = unsafe { (&mut draft(setup).settings, path.as_text()) };
    let Some(node) = settings.ask(&path) else { return 0 };
    if node.opening().is_none() {
        let message = format!("`{path}` must be a list, a map or a struct");
        settings.problems.push(Problem::new(node.span(), message, ""));
    }
    node.children().len()
}

unsafe extern "C" fn key(setup: *const Setup, path: Bytes, index: usize) -> Bytes {
    // SAFETY: the ABI's contract.
    let (settings, path) = unsafe { (&mut draft(setup).settings, path.as_text()) };
    let entry = settings.ask(&path).and_then(|node| entries(node).into_iter().nth(index));
    entry.map_or(Bytes::EMPTY, |(name, ..)| settings.held.hold(name))
}

unsafe extern "C" fn span(setup: *const Setup, path: Bytes) -> Span {
    // SAFETY: the ABI's contract.
    let (settings, path) = unsafe { (&draft(setup).settings, path.as_text()) };
    settings.root.find(&path).span().into()
}
