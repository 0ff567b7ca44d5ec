//! CSV with any common separator, and with its columns found by name.

use std::io::BufRead;

use anyhow::{Result, anyhow, bail, ensure};
use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

use super::{Lines, MAX_LINE};

const MAX_COLUMNS: usize = 256;

/// The column names of a table.
pub(crate) struct Header {
    pub(crate) separator: u8,
    /// In lower case, with letters and digits only.
    names: Vec<String>,
}

impl Header {
    /// Reads `line` as a header, under the first separator for which `wanted` holds.
    pub(crate) fn parse(line: &str, wanted: impl Fn(&Self) -> bool) -> Option<Self> {
        let plain = |name: &str| {
            let letters = name.chars().filter(|c| c.is_alphanumeric());
            letters.flat_map(char::to_lowercase).collect()
        };
        b",;\t|".iter().find_map(|&separator| {
            let names = line.split(char::from(separator)).map(plain).collect();
            Some(Self { separator, names }).filter(&wanted)
        })
    }

    /// The column with the first of `names` that the table has.
    pub(crate) fn find(&self, names: &[&str]) -> Option<usize> {
        let position = |name| self.names.iter().position(|column| column == name);
        names.iter().find_map(position)
    }

    pub(crate) fn name(&self, column: usize) -> &str {
        &self.names[column]
    }

    pub(crate) fn width(&self) -> usize {
        self.names.len()
    }
}

/// One record at a time.
pub(crate) struct Row {
    reader: Reader,
    separator: u8,
    bytes: Vec<u8>,
    ends: Vec<usize>,
    fields: usize,
}

impl Row {
    pub(crate) fn new(separator: u8) -> Self {
        Self {
            reader: ReaderBuilder::new().delimiter(separator).build(),
            separator,
            bytes: vec![0; MAX_LINE],
            ends: vec![0; MAX_COLUMNS],
            fields: 0,
        }
    }

    /// Reads the next record that has anything in it and is not the header again. False at the end.
    pub(crate) fn advance(
        &mut self,
        lines: &mut Lines<impl BufRead>,
        header: &Header,
    ) -> Result<bool> {
        while lines.advance()? {
            let line = lines.number();
            self.read(lines)
                .map_err(|error| anyhow!("line {line}: {error}"))?;
            let filled = (0..self.fields).rfind(|&column| !self.get(column).is_empty());
            let Some(last) = filled else { continue };
            ensure!(
                last < header.width(),
                "line {line}: {} fields under {} column names; quote any that holds {:?}",
                last + 1,
                header.width(),
                char::from(self.separator)
            );
            if !self.repeats(header) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn repeats(&self, header: &Header) -> bool {
        (0..header.width()).all(|column| {
            let letters = self.get(column).chars().filter(|c| c.is_alphanumeric());
            letters
                .flat_map(char::to_lowercase)
                .eq(header.name(column).chars())
        })
    }

    fn read(&mut self, lines: &mut Lines<impl BufRead>) -> Result<()> {
        let mut written = 0;
        self.fields = 0;
        loop {
            for input in [lines.text().as_bytes(), b"\n"] {
                if input.is_empty() {
                    continue;
                }
                let (bytes, ends) = (&mut self.bytes[written..], &mut self.ends[self.fields..]);
                let (result, _, bytes, ends) = self.reader.read_record(input, bytes, ends);
                written += bytes;
                self.fields += ends;
                match result {
                    ReadRecordResult::Record | ReadRecordResult::End => return Ok(()),
                    ReadRecordResult::InputEmpty => {}
                    ReadRecordResult::OutputFull => bail!("a quote is not closed"),
                    ReadRecordResult::OutputEndsFull => bail!("over {MAX_COLUMNS} columns"),
                }
            }
            ensure!(lines.advance_raw()?, "a quote is not closed");
        }
    }

    /// A field without its padding; empty if the record is too short.
    pub(crate) fn get(&self, column: usize) -> &str {
        if column >= self.fields {
            return "";
        }
        let start = column.checked_sub(1).map_or(0, |before| self.ends[before]);
        let field = std::str::from_utf8(&self.bytes[start..self.ends[column]]);
        field.unwrap_or_default().trim()
    }
}

/// A finite number that is not negative, with a decimal point or comma.
pub(crate) fn number(text: &str, what: &str) -> Result<f64> {
    let mut parsed = text.parse::<f64>().ok();
    if let (None, Some((whole, fraction))) = (parsed, text.split_once(',')) {
        ensure!(
            fraction.len() != 3 || whole == "0",
            "the {what} {text:?} may have a decimal comma or a thousands separator; write it with neither"
        );
        parsed = format!("{whole}.{fraction}").parse().ok();
    }
    let valid = parsed.filter(|value| value.is_finite() && *value >= 0.0);
    valid.ok_or_else(|| anyhow!("the {what} must be a plain number from 0 up, not {text:?}"))
}
