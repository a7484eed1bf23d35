//! Prints rows, either as an aligned table or as JSON lines.

use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};

use asofkv_client::{Collection, Timestamp, Version};
use asofkv_commands::time::{format_time, format_unix_ms};
use base64::Engine;
use indicatif::HumanCount;
use serde_json::{Map, Value};

use super::changes;

/// Column widths are measured over this many rows at a time, so that a long table can be streamed.
const MEASURED_ROWS: usize = 200;
pub const CELL_CHARS: usize = 120;

pub enum Cell {
    Missing,
    Flag(bool),
    Number(u64),
    Text(String),
    Bytes(Vec<u8>),
    Changes(Box<Collection>),
    Json(Value),
    /// This appears as the text in a table, and as the value in JSON.
    Worded(String, Value),
}

/// A row of named cells. A column whose name starts with `_` appears only in JSON output, without
/// the underscore.
pub type Row = Vec<(&'static str, Cell)>;

impl Cell {
    pub fn bytes(bytes: impl AsRef<[u8]>) -> Self {
        Self::Bytes(bytes.as_ref().to_vec())
    }

    pub fn time(timestamp: Timestamp) -> Self {
        Self::Text(time(timestamp))
    }

    /// A timestamp is printed as a string, because JavaScript would round an integer this large.
    pub fn timestamp(Timestamp(nanos): Timestamp) -> Self {
        Self::Text(nanos.to_string())
    }

    pub fn op(version: &Version) -> Self {
        Self::Text(version.op.as_str_name().trim_start_matches("OP_").to_owned())
    }

    fn for_table(&self) -> String {
        let text = match self {
            Self::Missing => "-".to_owned(),
            Self::Flag(is_so) => if *is_so { "yes" } else { "no" }.to_owned(),
            Self::Number(number) => number.to_string(),
            Self::Text(text) | Self::Worded(text, _) => escape(text.as_bytes()),
            Self::Json(json) => escape(json.to_string().as_bytes()),
            Self::Changes(collection) => changes::describe(collection),
            Self::Bytes(bytes) => escape(&bytes[..bytes.len().min(8 * CELL_CHARS)]),
        };
        match text.char_indices().nth(CELL_CHARS) {
            Some((end, _)) => format!("{}…", &text[..end]),
            None => text,
        }
    }
}

pub fn time(Timestamp(nanos): Timestamp) -> String {
    format_time(asofkv_store::Timestamp(nanos))
}

/// Truncates, escapes and quotes a name for use in a message.
pub fn quoted(name: &[u8]) -> String {
    const QUOTED_BYTES: usize = 200;
    format!("'{}'", escape(&name[..name.len().min(QUOTED_BYTES)]))
}

/// Formats a count with its noun, like `1 key` or `2,400 keys`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

pub fn deadline(unix_ms: Option<i64>) -> [(&'static str, Cell); 2] {
    let number = unix_ms.map_or(Cell::Missing, |ms| Cell::Number(ms.unsigned_abs()));
    [
        ("expires", unix_ms.map(format_unix_ms).map_or(Cell::Missing, Cell::Text)),
        ("_expires_at", number),
    ]
}

pub fn version_row(version: &Version) -> Row {
    let mut row = vec![
        ("time", Cell::time(version.timestamp)),
        ("_timestamp", Cell::timestamp(version.timestamp)),
        ("key", Cell::bytes(&version.key)),
        ("version", Cell::Number(version.number)),
        ("op", Cell::op(version)),
        ("writer", Cell::Text(version.writer.clone())),
        ("_user", Cell::Text(version.user.clone())),
    ];
    row.extend(deadline(version.expires_at_unix_ms));
    let value =
        version.collection.clone().map(Cell::Changes).or(version.value.as_ref().map(Cell::bytes));
    let erased = version.erased.then(|| Cell::Worded("(erased)".to_owned(), Value::Null));
    row.push(("value", value.or(erased).unwrap_or(Cell::Missing)));
    row.extend(version.erased.then_some(("_erased", Cell::Flag(true))));
    row
}

/// Escapes control characters and invalid UTF-8, so that stored data cannot move the terminal's
/// cursor or fake another line or column.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '"' | '\'' => text.push(c),
                c if c.is_ascii_control() => text.extend((c as u8).escape_ascii().map(char::from)),
                // This also covers the marks that reverse the direction of text.
                c => text.extend(c.escape_debug()),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// Converts an `io::Error` so that it is always reported. `cli::run` treats a plain broken pipe as
/// success.
pub fn cannot_write(cause: io::Error) -> anyhow::Error {
    anyhow::anyhow!("cannot write the output: {cause}")
}

pub struct Output {
    out: BufWriter<StdoutLock<'static>>,
    pub is_json: bool,
    waiting: Vec<Vec<String>>,
    widths: Vec<usize>,
}

impl Output {
    pub fn new(is_json: bool) -> Self {
        Self {
            out: BufWriter::new(io::stdout().lock()),
            is_json,
            waiting: Vec::new(),
            widths: Vec::new(),
        }
    }

    pub fn row(&mut self, row: Row) -> io::Result<()> {
        if self.is_json {
            return self.json(row);
        }
        let shown = || row.iter().filter(|(name, _)| !name.starts_with('_'));
        if self.widths.is_empty() {
            self.waiting.push(shown().map(|(name, _)| name.to_uppercase()).collect());
            self.widths = vec![0; self.waiting[0].len()];
        }
        self.waiting.push(shown().map(|(_, cell)| cell.for_table()).collect());
        if self.waiting.len() >= MEASURED_ROWS { self.flush() } else { Ok(()) }
    }

    /// Prints `row` in JSON mode, and `line` otherwise.
    pub fn result(&mut self, row: Row, line: &str) -> io::Result<()> {
        if self.is_json { self.json(row) } else { writeln!(self.out, "{line}") }
    }

    /// Like [`Output::result`], but flushes at once and treats a closed pipe as an error. Use it
    /// where stopping early must not look like success.
    pub fn announce(&mut self, row: Row, line: &str) -> anyhow::Result<()> {
        let written =
            self.flush().and_then(|()| self.result(row, line)).and_then(|()| self.flush());
        written.map_err(cannot_write)
    }

    /// Prints a value: unchanged to a pipe or a file, and escaped on a terminal.
    pub fn value(&mut self, value: &[u8]) -> io::Result<()> {
        if io::stdout().is_terminal() {
            writeln!(self.out, "{}", escape(value))
        } else {
            self.out.write_all(value)
        }
    }

    fn json(&mut self, row: Row) -> io::Result<()> {
        let field = |(name, cell): (&str, Cell)| {
            let name = name.trim_start_matches('_');
            match cell {
                Cell::Missing => (name.to_owned(), Value::Null),
                Cell::Flag(is_so) => (name.to_owned(), is_so.into()),
                Cell::Number(number) => (name.to_owned(), number.into()),
                Cell::Text(text) => (name.to_owned(), text.into()),
                Cell::Json(json) | Cell::Worded(_, json) => (name.to_owned(), json),
                Cell::Changes(collection) => (name.to_owned(), changes::as_json(*collection)),
                Cell::Bytes(bytes) => match String::from_utf8(bytes) {
                    Ok(text) => (name.to_owned(), text.into()),
                    Err(binary) => (
                        format!("{name}Base64"),
                        base64::prelude::BASE64_STANDARD.encode(binary.as_bytes()).into(),
                    ),
                },
            }
        };
        // JSON allows some control characters unescaped, but a terminal may act on them.
        let mut line = Value::Object(row.into_iter().map(field).collect::<Map<_, _>>()).to_string();
        if line.contains(char::is_control) {
            line = line
                .chars()
                .map(|c| if c.is_control() { format!("\\u{:04x}", c as u32) } else { c.into() })
                .collect();
        }
        writeln!(self.out, "{line}")
    }

    pub fn flush(&mut self) -> io::Result<()> {
        for cells in &self.waiting {
            self.widths
                .iter_mut()
                .zip(cells)
                .for_each(|(width, cell)| *width = cell.chars().count().max(*width));
        }
        for cells in self.waiting.drain(..) {
            let line: String = cells
                .iter()
                .zip(&self.widths)
                .map(|(cell, width)| format!("{cell:width$}  "))
                .collect();
            writeln!(self.out, "{}", line.trim_end())?;
        }
        self.out.flush()
    }
}
