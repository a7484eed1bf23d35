//! Writes exported rows as CSV, escaped so that a spreadsheet does not run any cell as a formula.

use std::io::{self, IsTerminal, Stdout};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::cli::changes::as_json;
use crate::cli::output::{Cell, Row, escape};

/// The last column names the cells of the row that are not UTF-8 and are therefore in Base64.
const COLUMNS: &str =
    "key type member value deleted replaced version time op writer user expires base64";

pub struct Csv {
    out: csv::Writer<Stdout>,
    is_terminal: bool,
    has_header: bool,
}

impl Csv {
    pub fn new() -> Self {
        let is_terminal = io::stdout().is_terminal();
        Self { out: csv::Writer::from_writer(io::stdout()), is_terminal, has_header: false }
    }

    pub fn row(&mut self, row: Row) -> io::Result<()> {
        self.header()?;
        let (mut cells, mut encoded) = (Vec::new(), Vec::new());
        for (name, cell) in row.into_iter().filter(|(name, _)| !name.starts_with('_')) {
            let text = match cell {
                Cell::Missing => String::new(),
                Cell::Flag(is_so) => is_so.to_string(),
                Cell::Number(number) => number.to_string(),
                Cell::Text(text) => text,
                Cell::Json(json) | Cell::Worded(_, json) => json.to_string(),
                Cell::Changes(collection) => as_json(*collection).to_string(),
                Cell::Bytes(bytes) => String::from_utf8(bytes).unwrap_or_else(|binary| {
                    encoded.push(name);
                    BASE64_STANDARD.encode(binary.as_bytes())
                }),
            };
            cells.push(as_text(if self.is_terminal { escape(text.as_bytes()) } else { text }));
        }
        cells.push(encoded.join(" "));
        self.write(cells)
    }

    /// Writes the header once. It is delayed until the first row, so that an export that fails at
    /// once prints nothing.
    fn header(&mut self) -> io::Result<()> {
        if std::mem::replace(&mut self.has_header, true) {
            return Ok(());
        }
        self.write(COLUMNS.split(' '))
    }

    fn write(&mut self, cells: impl IntoIterator<Item = impl AsRef<[u8]>>) -> io::Result<()> {
        self.out.write_record(cells).map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(cause) => cause,
            other => io::Error::other(format!("{other:?}")),
        })
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.header().and_then(|()| self.out.flush())
    }
}

/// Puts `'` before a cell that a spreadsheet could run. A cell that already starts with `'` gets
/// one too, so removing one leading `'` always restores the text.
fn as_text(cell: String) -> String {
    let is_blank = |c: char| c.is_whitespace() || c.is_control() || c == '\u{feff}';
    let may_run =
        cell.trim_start_matches(is_blank).starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    // Negative numbers need no quote. A number with a plus sign gets one, because it is probably a
    // telephone number and a spreadsheet would drop the sign.
    let is_number = cell.starts_with('-') && cell.parse::<f64>().is_ok_and(f64::is_finite);
    if (may_run && !is_number) || cell.starts_with(['\'', '\t', '\r', '\n']) {
        format!("'{cell}")
    } else {
        cell
    }
}

#[cfg(test)]
mod tests {
    use super::as_text;

    #[test]
    fn only_what_could_run_is_marked_as_text() {
        for cell in [
            "=1+1",
            "+A1",
            "+4930123",
            "-2+3",
            "@SUM(A1)",
            " =1",
            "\t1",
            "\u{feff}=1",
            "＝1",
            "-inf",
            "'a",
        ] {
            assert_eq!(as_text(cell.to_owned()), format!("'{cell}"));
        }
        for cell in ["", "a=b", "-5", "-1.5e3", "19.90", r#"{"a":-1}"#] {
            assert_eq!(as_text(cell.to_owned()), cell);
        }
    }
}
