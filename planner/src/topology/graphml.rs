//! GraphML, as the Internet Topology Zoo writes it.

use anyhow::{Context, Result, ensure};
use roxmltree::{Document, Node, ParsingOptions};
use rustc_hash::FxHashMap;

use super::draft::{Attributes, Draft};

/// The XML parser recurses, so nesting is bounded before it runs.
const MAX_DEPTH: usize = 64;

pub(super) fn parse(text: &str) -> Result<Draft> {
    ensure!(
        depth(text) <= MAX_DEPTH,
        "the XML is nested over {MAX_DEPTH} deep"
    );
    let options = ParsingOptions {
        allow_dtd: !text.contains("<!ENTITY"),
        ..ParsingOptions::default()
    };
    let document =
        Document::parse_with_options(text, options).context("the XML is not well formed")?;
    let root = document.root_element().tag_name().name();
    ensure!(root == "graphml", "this XML is {root:?}, not GraphML");
    let elements = |tag| {
        document
            .descendants()
            .filter(move |node| node.tag_name().name() == tag)
    };
    let names: FxHashMap<&str, &str> = elements("key")
        .filter_map(|key| key.attribute("id").zip(key.attribute("attr.name")))
        .collect();
    let place = |element: Node| format!("line {}", document.text_pos_at(element.range().start).row);
    let mut draft = Draft::default();
    for node in elements("node") {
        required(node, "id")
            .and_then(|id| draft.described_node(id, &attributes(node, &names)))
            .with_context(|| place(node))?;
    }
    for edge in elements("edge") {
        required(edge, "source")
            .and_then(|source| Ok([source, required(edge, "target")?]))
            .and_then(|ends| draft.described_link(ends, &attributes(edge, &names)))
            .with_context(|| place(edge))?;
    }
    Ok(draft)
}

fn depth(mut text: &str) -> usize {
    let (mut depth, mut deepest) = (0_usize, 0);
    while let Some((_, tag)) = text.split_once('<') {
        let opaque = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")];
        if let Some((inside, close)) = opaque
            .iter()
            .find_map(|(open, close)| Some((tag.strip_prefix(open)?, close)))
        {
            text = inside.split_once(close).map_or("", |(_, rest)| rest);
            continue;
        }
        let mut quote = None;
        let end = tag.find(|c| {
            match quote {
                None if matches!(c, '"' | '\'') => quote = Some(c),
                Some(open) if c == open => quote = None,
                _ => {}
            }
            c == '>' && quote.is_none()
        });
        let (inside, rest) = tag.split_at(end.unwrap_or(tag.len()));
        if inside.starts_with('/') {
            depth = depth.saturating_sub(1);
        } else if !inside.ends_with('/') {
            depth += 1;
            deepest = deepest.max(depth);
        }
        text = rest;
    }
    deepest
}

fn required<'a>(element: Node<'a, '_>, name: &str) -> Result<&'a str> {
    let tag = element.tag_name().name();
    element
        .attribute(name)
        .with_context(|| format!("this {tag} has no {name}"))
}

fn attributes<'a>(element: Node<'a, '_>, names: &FxHashMap<&str, &'a str>) -> Attributes<'a> {
    let pair = |data: Node<'a, '_>| {
        let key = data.attribute("key")?;
        Some((names.get(key).copied().unwrap_or(key), data.text()?))
    };
    Attributes(element.children().filter_map(pair).collect())
}
