//! Prints an audit's findings as they are made, and counts them.

use anyhow::Result;
use asofkv_client::{Error, Timestamp};
use bytes::Bytes;

use super::Tampered;
use crate::cli::output::{Cell, Output, Row, escape, quoted, time};

/// The most findings to print as text. JSON output includes them all.
const SHOWN_FINDINGS: u64 = 100;

pub struct Finding {
    /// Where the difference was found: a member's name, "the replicas" or "the digest".
    pub source: String,
    pub key: Option<(u32, Bytes)>,
    pub timestamp: Option<Timestamp>,
    /// The description, already escaped for a terminal.
    pub problem: String,
}

impl Finding {
    pub fn of(source: &str, problem: String) -> Self {
        Self { source: source.to_owned(), key: None, timestamp: None, problem }
    }
}

pub struct Report<'a> {
    output: Option<&'a mut Output>,
    /// Set when the digest itself goes to standard output, so the report must use standard error.
    pub uses_stderr: bool,
    findings: u64,
}

impl<'a> Report<'a> {
    pub fn new(output: &'a mut Output) -> Self {
        Self { output: Some(output), ..Self::silent() }
    }

    pub fn silent() -> Self {
        Self { output: None, uses_stderr: false, findings: 0 }
    }

    pub fn findings(&self) -> u64 {
        self.findings
    }

    pub fn say(&mut self, row: Row, line: &str) -> Result<()> {
        match &mut self.output {
            Some(_) if self.uses_stderr => eprintln!("{line}"),
            Some(output) => output.announce(row, line)?,
            None => {}
        }
        Ok(())
    }

    pub fn add(&mut self, Finding { source, key, timestamp, problem }: Finding) -> Result<()> {
        self.findings += 1;
        if self.findings > SHOWN_FINDINGS && self.output.as_ref().is_none_or(|out| !out.is_json) {
            let is_first_unshown = self.findings == SHOWN_FINDINGS + 1;
            return if is_first_unshown {
                self.say(Vec::new(), "… and more; --json lists all.")
            } else {
                Ok(())
            };
        }
        let of_key = key.as_ref().map(|(db, name)| format!(" {} in db {db}", quoted(name)));
        let at = timestamp.map(|timestamp| format!(" at {}", time(timestamp)));
        let place =
            of_key.map(|key| format!("{key}{}:", at.unwrap_or_default())).unwrap_or_default();
        let line = format!("Differs ({}):{place} {problem}", escape(source.as_bytes()));
        let row = vec![
            ("found", Cell::Text("tampered".to_owned())),
            ("source", Cell::Text(source)),
            ("db", key.as_ref().map_or(Cell::Missing, |(db, _)| Cell::Number((*db).into()))),
            ("key", key.map_or(Cell::Missing, |(_, name)| Cell::bytes(name))),
            ("time", timestamp.map_or(Cell::Missing, Cell::time)),
            ("problem", Cell::Text(problem)),
        ];
        self.say(row, &line)
    }

    pub fn sampled(&mut self, prefix: &[u8], through: Timestamp) -> Result<()> {
        let line = format!(
            "Sampled: the history under {} cannot be checked up to {}.",
            quoted(prefix),
            time(through)
        );
        let row = vec![
            ("found", Cell::Text("sampled".to_owned())),
            ("prefix", Cell::bytes(prefix)),
            ("watermark", Cell::time(through)),
        ];
        self.say(row, &line)
    }

    pub fn unread(&mut self, member: &str, cause: &Error) -> Result<()> {
        let line = format!("Not checked: {}", escape(format!("{member}: {cause}").as_bytes()));
        let row = vec![
            ("found", Cell::Text("unchecked".to_owned())),
            ("source", Cell::Text(member.to_owned())),
            ("problem", Cell::Text(cause.to_string())),
        ];
        self.say(row, &line)
    }

    pub fn conclude(&self) -> Result<(), Tampered> {
        if self.findings > 0 { Err(Tampered::Findings(self.findings)) } else { Ok(()) }
    }
}
