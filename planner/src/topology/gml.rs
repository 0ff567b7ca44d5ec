//! GML: lists of keys and values, nested in square brackets.

use anyhow::{Context, Result, bail, ensure};

use super::draft::{Attributes, Draft};

pub(super) fn recognises(text: &str) -> bool {
    let tokens: Vec<_> = Tokens::new(text).take(64).collect();
    let opens_graph = |pair: &[&str]| pair[0].eq_ignore_ascii_case("graph") && pair[1] == "[";
    tokens.windows(2).any(opens_graph)
}

pub(super) fn parse(text: &str) -> Result<Draft> {
    let mut draft = Draft::default();
    let mut edges = Vec::new();
    let mut tokens = Tokens::new(text);
    let mut depth = 0_usize;
    // The node or edge that is open: its key, first line and attributes.
    let mut item = ("", 0, Attributes(Vec::new()));
    while let Some(key) = tokens.next() {
        let line = tokens.line;
        if key == "]" {
            ensure!(depth > 0, "line {line}: this ] closes nothing");
            depth -= 1;
            let (kind, line, attributes) = &mut item;
            if depth == 1 && kind.eq_ignore_ascii_case("node") {
                (attributes.get(&["id"]).context("this node has no id"))
                    .and_then(|id| draft.described_node(id, attributes))
                    .with_context(|| format!("line {line}"))?;
            } else if depth == 1 && kind.eq_ignore_ascii_case("edge") {
                edges.push((*line, Attributes(std::mem::take(&mut attributes.0))));
            }
            continue;
        }
        match tokens.next() {
            None | Some("]") => bail!("line {line}: {key:?} has no value"),
            Some("[") => {
                depth += 1;
                if depth == 2 {
                    item = (key, line, Attributes(Vec::new()));
                }
            }
            Some(value) if depth == 2 => item.2.0.push((key, value.trim_matches('"'))),
            Some(_) => {}
        }
    }
    ensure!(depth == 0, "it ends before a [ is closed");
    for (line, attributes) in edges {
        let ends = attributes.get(&["source"]).zip(attributes.get(&["target"]));
        ends.context("this edge needs a source and a target")
            .and_then(|ends| draft.described_link(ends.into(), &attributes))
            .with_context(|| format!("line {line}"))?;
    }
    Ok(draft)
}

/// Brackets, words, and strings with their quotes.
struct Tokens<'a> {
    rest: &'a str,
    line: usize,
}

impl<'a> Tokens<'a> {
    fn new(rest: &'a str) -> Self {
        Self { rest, line: 1 }
    }

    fn take_until(&mut self, end: Option<usize>) -> &'a str {
        let (taken, rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        self.rest = rest;
        self.line += taken.matches('\n').count();
        taken
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        loop {
            self.take_until(self.rest.find(|c: char| !c.is_whitespace()));
            let end = match self.rest.chars().next()? {
                '#' => {
                    self.take_until(self.rest.find(['\n', '\r']));
                    continue;
                }
                '[' | ']' => Some(1),
                '"' => self.rest[1..].find('"').map(|at| at + 2),
                _ => self
                    .rest
                    .find(|c: char| c.is_whitespace() || c == '[' || c == ']'),
            };
            return Some(self.take_until(end));
        }
    }
}
