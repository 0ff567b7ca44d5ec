//! Lists of links: CSV under a header, or Rocketfuel's `FROM TO DELAY` lines.

use anyhow::{Context, Result, bail, ensure};

use super::draft::Draft;
use crate::input::{Header, Lines, Row, number};

const FROM: &[&str] = &["from", "source", "src", "a", "node1", "nodea"];
const TO: &[&str] = &["to", "target", "destination", "dst", "b", "node2", "nodeb"];
const DELAY: &[&str] = &["delayms", "latencyms", "delay", "latency", "ms"];
/// How far down a header is looked for, past titles.
const TITLE_LINES: usize = 10;

pub(super) fn parse(text: &str) -> Result<Draft> {
    let mut lines = Lines::new(text.as_bytes());
    for _ in 0..TITLE_LINES {
        if !lines.advance()? {
            break;
        }
        let has_ends = |header: &Header| header.find(FROM).is_some() && header.find(TO).is_some();
        if let Some(header) = Header::parse(lines.text(), has_ends)
            && header
                .find(&["a"])
                .is_none_or(|_| header.find(DELAY).is_some())
        {
            return parse_table(lines, &header);
        }
    }
    parse_rocketfuel(Lines::new(text.as_bytes()))
}

fn parse_table(mut lines: Lines<&[u8]>, header: &Header) -> Result<Draft> {
    let ends = [FROM, TO].map(|names| header.find(names).unwrap_or_default());
    let (delay, cost) = (header.find(DELAY), header.find(&["cost"]));
    let is_delay = |name: &&str| {
        ["delay", "latency", "rtt"]
            .iter()
            .any(|word| name.contains(word))
    };
    if let (None, Some(other)) = (
        delay,
        (0..header.width()).map(|at| header.name(at)).find(is_delay),
    ) {
        let line = lines.number();
        bail!(
            "line {line}: the unit of the column {other:?} is unclear; give one-way delays as delay_ms"
        );
    }
    let mut draft = Draft::default();
    let mut row = Row::new(header.separator);
    while row.advance(&mut lines, header)? {
        let value = |column: Option<usize>, what| {
            let text = column
                .map(|column| row.get(column))
                .filter(|text| !text.is_empty());
            text.map(|text| number(text, what)).transpose()
        };
        let mut add = || {
            let ends = [draft.node(row.get(ends[0]))?, draft.node(row.get(ends[1]))?];
            draft.link(
                ends,
                value(delay, "delay")?,
                value(cost, "cost")?.unwrap_or(1.0),
            )
        };
        add().with_context(|| format!("line {}", lines.number()))?;
    }
    Ok(draft)
}

fn parse_rocketfuel(mut lines: Lines<&[u8]>) -> Result<Draft> {
    let mut draft = Draft::default();
    while lines.advance()? {
        let mut add = || {
            let fields: Vec<_> = lines.text().split_whitespace().take(4).collect();
            ensure!(
                fields.len() == 3,
                "expected GraphML, GML, lines of `FROM TO DELAY`, or CSV under the header from,to,delay_ms"
            );
            let ends = [draft.node(fields[0])?, draft.node(fields[1])?];
            draft.link(ends, Some(number(fields[2], "delay")?), 1.0)
        };
        add().with_context(|| format!("line {}", lines.number()))?;
    }
    Ok(draft)
}
