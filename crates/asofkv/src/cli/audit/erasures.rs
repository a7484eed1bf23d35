//! Lists the erasures that an audit meets.

use std::collections::BTreeMap;

use anyhow::Result;
use asofkv_client::{Erasure, Timestamp};
use bytes::Bytes;

use super::report::Report;
use crate::cli::output::{Cell, counted, quoted, time};

/// The erasures, by database, key and time.
#[derive(Default)]
pub struct Erasures(BTreeMap<(u32, Bytes, u64), Met>);

struct Met {
    erasure: Erasure,
    versions: u64,
    /// How many of those versions the digest covers.
    in_digest: u64,
}

impl Erasures {
    /// Lists an erasure, even if it turns out to cover no version.
    pub fn add(&mut self, erasure: &Erasure) {
        self.entry(erasure);
    }

    pub fn add_erased_version(&mut self, erasure: &Erasure, is_in_digest: bool) {
        let met = self.entry(erasure);
        met.versions += 1;
        met.in_digest += u64::from(is_in_digest);
    }

    fn entry(&mut self, erasure: &Erasure) -> &mut Met {
        let place = self.0.entry((erasure.db, erasure.key.clone(), erasure.timestamp));
        place.or_insert_with(|| Met { erasure: erasure.clone(), versions: 0, in_digest: 0 })
    }

    pub fn versions_in_digest(&self) -> u64 {
        self.0.values().map(|met| met.in_digest).sum()
    }

    pub fn report(&self, report: &mut Report<'_>) -> Result<()> {
        for Met { erasure: Erasure { db, key, timestamp, writer, user }, versions, .. } in
            self.0.values()
        {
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
