//! Tells a log's format from its first lines, and reads its records.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::logs::{self, Line};
use super::record::{MAX_SIZE, Record};
use crate::input::{self, Header, Lines, Row, Text, number};

/// How many lines are looked at to tell the format.
const OPENING_LINES: usize = 20;

const NAME: &[&str] = &[
    "name",
    "url",
    "uri",
    "path",
    "object",
    "content",
    "key",
    "objectid",
    "contentid",
];
const CLIENT: &[&str] = &["router", "node", "client", "clientip", "ip", "pop"];
const SIZE: &[&str] = &["size", "bytes", "sizebytes", "length", "objectsize"];
const TIME: &[&str] = &["time", "timestamp", "seconds", "times", "datetime", "ts"];
const COUNT: &[&str] = &["count", "requests"];

/// The kinds of log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// A web server's access log, common or combined.
    Access,
    /// Squid's native log.
    Squid,
    /// A table with a `name` or `url` column, and perhaps `time`, `client`, `size` and `count`.
    Csv,
    /// One name a line.
    Names,
}

/// Reads the cacheable requests of a log, one line in memory at a time.
pub struct TraceReader {
    lines: Lines<Text>,
    format: Format,
    table: Option<Box<Table>>,
    read: u64,
    uncacheable: u64,
    unreadable: u64,
    first_unreadable: u64,
    /// Records borrow these, so that lines can be skipped in a loop.
    name: String,
    client: String,
}

struct Table {
    header: Header,
    row: Row,
    name: usize,
    client: Option<usize>,
    size: Option<usize>,
    time: Option<usize>,
    count: Option<usize>,
    method: Option<usize>,
    status: Option<usize>,
}

impl TraceReader {
    /// Opens a log, gzipped or not.
    pub fn open(path: &Path) -> Result<Self> {
        let mut lines = Lines::new(input::open(path)?);
        let (format, header) = detect(&mut lines)?;
        if header.is_none() {
            lines = Lines::new(input::open(path)?);
        }
        Ok(Self {
            lines,
            format,
            table: header.map(Table::new).transpose()?.map(Box::new),
            read: 0,
            uncacheable: 0,
            unreadable: 0,
            first_unreadable: 0,
            name: String::new(),
            client: String::new(),
        })
    }

    /// The log's format.
    pub fn format(&self) -> Format {
        self.format
    }

    /// Whether its records have sizes.
    pub fn is_sized(&self) -> bool {
        let column = self.table.as_ref().map(|table| table.size.is_some());
        column.unwrap_or(self.format != Format::Names)
    }

    pub(in crate::workload) fn has_counts(&self) -> bool {
        self.table
            .as_ref()
            .is_some_and(|table| table.count.is_some())
    }

    /// The next request, or `None` at the end. Lines of a server's log that cannot be read are
    /// counted and skipped; a bad row of a table is an error.
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>> {
        loop {
            let more = match &mut self.table {
                Some(table) => table.row.advance(&mut self.lines, &table.header)?,
                None => self.lines.advance()?,
            };
            if !more {
                return Ok(None);
            }
            self.read += 1;
            let (text, number) = (self.lines.text().trim(), self.lines.number());
            let line = match (&self.table, self.format) {
                (Some(table), _) => Some(table.line().with_context(|| format!("line {number}"))?),
                (None, Format::Access) => logs::access(text),
                (None, Format::Squid) => logs::squid(text),
                (None, _) => Some(named(text)),
            };
            match line {
                Some(Line {
                    record,
                    cacheable: true,
                }) => {
                    record.name.clone_into(&mut self.name);
                    record
                        .client
                        .unwrap_or_default()
                        .clone_into(&mut self.client);
                    return Ok(Some(Record {
                        name: &self.name,
                        client: record.client.map(|_| self.client.as_str()),
                        size: record.size,
                        time: record.time,
                        count: record.count,
                    }));
                }
                Some(_) => self.uncacheable += 1,
                None => {
                    self.unreadable += 1;
                    if self.unreadable == 1 {
                        self.first_unreadable = number;
                    }
                }
            }
        }
    }

    /// What has been left out so far. An error if over a tenth of the lines could not be read.
    pub fn notices(&self) -> Result<Vec<String>> {
        let (read, first) = (self.read, self.first_unreadable);
        let unreadable = format!(
            "{} of its {read} lines, from line {first} on, are not in the format of the others",
            self.unreadable
        );
        ensure!(self.unreadable <= 2.max(read / 10), unreadable);
        let uncacheable = format!(
            "{} of its {read} lines are not a GET with status 200 or 203",
            self.uncacheable
        );
        let notices = [
            (self.unreadable, unreadable),
            (self.uncacheable, uncacheable),
        ];
        let some = notices.into_iter().filter(|(count, _)| *count > 0);
        Ok(some.map(|(_, text)| text + " and are left out").collect())
    }
}

fn named(name: &str) -> Line<'_> {
    let record = Record {
        name,
        client: None,
        size: None,
        time: None,
        count: 1.0,
    };
    Line {
        record,
        cacheable: true,
    }
}

/// Leaves `lines` at the header, if there is one.
fn detect(lines: &mut Lines<Text>) -> Result<(Format, Option<Header>)> {
    let (mut plain, mut divided) = (0, 0);
    for _ in 0..OPENING_LINES {
        if !lines.advance()? {
            break;
        }
        let text = lines.text();
        ensure!(!text.contains('\0'), "line {} is not text", lines.number());
        if logs::access(text).is_some() {
            return Ok((Format::Access, None));
        }
        if logs::squid(text).is_some() {
            return Ok((Format::Squid, None));
        }
        // A name such as /content is no header.
        let is_header = |header: &Header| {
            header.find(NAME).is_some()
                && !text.starts_with('/')
                && (header.width() > 1 || plain == 0)
        };
        if let Some(header) = Header::parse(text, is_header) {
            return Ok((Format::Csv, Some(header)));
        }
        if text.trim().contains([' ', '\t', ',', ';', '{']) {
            divided += 1;
        } else {
            plain += 1;
        }
    }
    ensure!(
        divided <= plain,
        "it is not an access log, a Squid log, one name a line, or CSV with a `name` or `url` column"
    );
    Ok((Format::Names, None))
}

impl Table {
    fn new(header: Header) -> Result<Self> {
        let size = header.find(SIZE);
        let mut names = (0..header.width()).map(|column| header.name(column));
        if let (None, Some(other)) = (size, names.find(|name| name.starts_with("size"))) {
            bail!("the unit of the column {other:?} is unclear; give sizes in bytes, as `size`");
        }
        Ok(Self {
            row: Row::new(header.separator),
            name: header.find(NAME).unwrap_or_default(),
            client: header.find(CLIENT),
            size,
            time: header.find(TIME),
            count: header.find(COUNT),
            method: header.find(&["method"]),
            status: header.find(&["status"]),
            header,
        })
    }

    fn line(&self) -> Result<Line<'_>> {
        let field = |column: Option<usize>| column.map(|column| self.row.get(column));
        let mut line = named(self.row.get(self.name));
        let (method, status) = (field(self.method), field(self.status));
        line.cacheable = logs::is_cacheable(method.unwrap_or("GET"), status.unwrap_or("200"));
        if !line.cacheable {
            return Ok(line);
        }
        let record = &mut line.record;
        ensure!(!record.name.is_empty(), "the name is empty");
        record.client = field(self.client).filter(|client| !client.is_empty());
        record.size = field(self.size)
            .filter(|size| !size.is_empty() || self.count.is_none())
            .map(|text| whole(text, "size"))
            .transpose()?
            .map(|size| size.max(1));
        record.time = field(self.time).map(time).transpose()?;
        record.count = field(self.count).map_or(Ok(1), |text| whole(text, "count"))? as f64;
        Ok(line)
    }
}

fn whole(text: &str, what: &str) -> Result<u64> {
    let value = number(text, what)?;
    let grouped = text
        .rsplit_once('.')
        .is_some_and(|(_, last)| last.len() == 3);
    ensure!(
        value.fract() == 0.0 && !grouped && value <= MAX_SIZE as f64,
        "the {what} must be a whole number up to {MAX_SIZE} without separators, not {text:?}"
    );
    Ok(value as u64)
}

fn time(text: &str) -> Result<f64> {
    match text.replacen(',', ".", 1).parse::<f64>() {
        // Only milliseconds since 1970 are this large.
        Ok(time) if (1e11..1e14).contains(&time) => Ok(time / 1e3),
        Ok(time) if (0.0..1e11).contains(&time) => Ok(time),
        _ => logs::iso_time(text).with_context(|| {
            format!("write the time {text:?} in seconds, or as 2025-01-31 23:59:59")
        }),
    }
}
