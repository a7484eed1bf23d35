//! What an import tells its user: its progress, whatever it leaves out, and its totals.

use std::cell::{Cell as Counter, RefCell};

use anyhow::Result;

use crate::cli::output::{Cell, Output, Row, escape, quoted};
use crate::cli::progress::Progress;

/// Each key of the source is counted in exactly one of the totals.
pub struct Report<'a> {
    output: RefCell<&'a mut Output>,
    progress: RefCell<Option<Progress>>,
    imported: Counter<u64>,
    skipped: Counter<u64>,
    expired: Counter<u64>,
}

impl<'a> Report<'a> {
    pub fn new(output: &'a mut Output) -> Self {
        let (progress, imported, skipped, expired) = Default::default();
        Self { output: output.into(), progress, imported, skipped, expired }
    }

    pub fn show_progress(&self, doing: &'static str, keys: Option<u64>) {
        self.hide_progress();
        self.progress.replace(Some(Progress::new(doing, "keys", keys)));
    }

    pub fn hide_progress(&self) {
        self.progress.take();
    }

    pub fn advance(&self, keys: u64) {
        self.progress.borrow_mut().iter_mut().for_each(|progress| progress.add(keys));
    }

    fn count(&self, total: &Counter<u64>, keys: u64) {
        total.update(|total| total + keys);
        self.advance(keys);
    }

    pub fn count_imported(&self, keys: usize) {
        self.count(&self.imported, keys as u64);
    }

    pub fn count_expired(&self) {
        self.count(&self.expired, 1);
    }

    /// Counts a key of a database that has been listed as a whole.
    pub fn count_skipped(&self) {
        self.count(&self.skipped, 1);
    }

    pub fn skip_key(&self, db: u64, key: &[u8], reason: &str) -> Result<()> {
        self.count_skipped();
        self.list("Skipped", Some(db), Some(key), reason)
    }

    /// Prints a line about a key, a database or the whole source.
    pub fn list(
        &self,
        start: &str,
        db: Option<u64>,
        key: Option<&[u8]>,
        reason: &str,
    ) -> Result<()> {
        let reason = reason.trim_start_matches("ERR ");
        let of_key = key.map(|key| format!(" {}", quoted(key))).unwrap_or_default();
        let in_db = db.map(|db| format!(" in db {db}")).unwrap_or_default();
        let row = vec![
            ("db", db.map_or(Cell::Missing, Cell::Number)),
            ("key", key.map_or(Cell::Missing, Cell::bytes)),
            ("reason", Cell::Text(reason.to_owned())),
        ];
        self.announce(row, &format!("{start}{of_key}{in_db}: {}", escape(reason.as_bytes())))
    }

    pub fn announce(&self, row: Row, line: &str) -> Result<()> {
        self.without_progress(|| self.output.borrow_mut().announce(row, line))
    }

    /// Prints a line on standard error.
    pub fn note(&self, line: &str) {
        self.without_progress(|| eprintln!("{}", escape(line.as_bytes())));
    }

    fn without_progress<T>(&self, print: impl FnOnce() -> T) -> T {
        match &*self.progress.borrow() {
            Some(progress) => progress.suspend(print),
            None => print(),
        }
    }

    /// Prints the totals, and sets them back to zero.
    pub fn finish(&self) -> Result<()> {
        self.hide_progress();
        let [imported, skipped, expired] =
            [&self.imported, &self.skipped, &self.expired].map(Counter::take);
        let mut row =
            vec![("imported", Cell::Number(imported)), ("skipped", Cell::Number(skipped))];
        let mut line = format!(
            "Imported {imported} key{}, and skipped {skipped}.",
            if imported == 1 { "" } else { "s" }
        );
        if expired > 0 {
            row.push(("expired", Cell::Number(expired)));
            line += &format!(" Another {expired} had expired.");
        }
        self.announce(row, &line)
    }
}
