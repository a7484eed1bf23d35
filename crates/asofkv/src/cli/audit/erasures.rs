//! Lists the erasures that an audit meets.

use anyhow::Result;
use asofkv_client::{Erasure, Timestamp};

use super::report::Report;
use crate::cli::output::{Cell, counted, quoted, time};

/// The erasures, in the order in which the audit has met them.
#[derive(Default)]
pub struct Erasures(Vec<Met>);

struct Met {
    erasure: Erasure,
    versions: u64,
    /// How many of those versions the digest covers.
    in_digest: u64,
}

impl Erasures {
    /// Counts an erased version.
    pub fn add(&mut self, erasure: &Erasure, is_in_digest: bool) {
        // A key's members come after all its own versions, so an erasure can be met twice.
        let same_key = self.0.iter().rev().take_while(|met| met.erasure.key == erasure.key);
        let from_end = same_key.into_iter().position(|met| met.erasure == *erasure);
        if from_end.is_none() {
            self.0.push(Met { erasure: erasure.clone(), versions: 0, in_digest: 0 });
        }
        let index = self.0.len() - 1 - from_end.unwrap_or(0);
        self.0[index].versions += 1;
        self.0[index].in_digest += u64::from(is_in_digest);
    }

    pub fn versions_in_digest(&self) -> u64 {
        self.0.iter().map(|met| met.in_digest).sum()
    }

    pub fn report(&self, report: &mut Report<'_>) -> Result<()> {
        for Met { erasure: Erasure { db, key, timestamp, writer, user }, versions, .. } in &self.0 {
            let line = format!(
                "Erased: {} of {} in db {db}, at {}, by {} as the user {}.",
                counted(*versions, "version"),
                quoted(key),
                time(Timestamp(*timestamp)),
                quoted(writer),
                quoted(user.as_bytes())
            );
            let row = vec![
                ("found", Cell::Text("erased".into())),
                ("db", Cell::Number((*db).into())),
                ("key", Cell::bytes(key)),
                ("time", Cell::time(Timestamp(*timestamp))),
                ("writer", Cell::bytes(writer)),
                ("user", Cell::Text(user.clone())),
                ("versions", Cell::Number(*versions)),
            ];
            report.say(row, &line)?;
        }
        Ok(())
    }
}
