//! The rows, counts and messages that a revert prints.

use asofkv_client::{RevertAction, RevertChange, Timestamp, Version};

use crate::cli::output::{Cell, Row, quoted};

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub restored: u64,
    pub recreated: u64,
    pub removed: u64,
    pub skipped: u64,
    pub half_done: u64,
    /// The keys in which the changes of several writers are taken back.
    pub shared: u64,
}

impl Counts {
    pub fn add(&mut self, change: &RevertChange) {
        *match change.action {
            RevertAction::Restore => &mut self.restored,
            RevertAction::Recreate => &mut self.recreated,
            RevertAction::Remove => &mut self.removed,
            RevertAction::LeftHalfDone => &mut self.half_done,
            _ => &mut self.skipped,
        } += 1;
        self.shared += u64::from(!change.other_writers.is_empty());
    }

    pub fn changed(self) -> u64 {
        self.restored + self.recreated + self.removed
    }

    pub fn row(self, is_applied: bool, at: Timestamp, as_of: Timestamp) -> Row {
        vec![
            ("applied", Cell::Flag(is_applied)),
            ("at", Cell::time(at)),
            ("as_of", Cell::time(as_of)),
            ("restored", Cell::Number(self.restored)),
            ("recreated", Cell::Number(self.recreated)),
            ("removed", Cell::Number(self.removed)),
            ("skipped", Cell::Number(self.skipped)),
        ]
    }
}

pub fn row(shows_db: bool, db: u32, change: &RevertChange) -> Row {
    let newest = change.newest.as_ref();
    let alive = newest.filter(|_| change.action != RevertAction::Recreate);
    let action = change.action.as_str_name().trim_start_matches("ACTION_").to_lowercase();
    vec![
        ("action", Cell::Text(action)),
        (if shows_db { "db" } else { "_db" }, Cell::Number(db.into())),
        ("key", Cell::bytes(&change.key)),
        ("writer", newest.map_or(Cell::Missing, |it| Cell::Text(it.writer.clone()))),
        ("also", other_writers(change)),
        ("_time", newest.map_or(Cell::Missing, |it| Cell::time(it.timestamp))),
        ("now", contents(alive)),
        ("then", contents(change.target.as_ref())),
    ]
}

fn other_writers(change: &RevertChange) -> Cell {
    match &change.other_writers[..] {
        [] => Cell::Missing,
        writers => Cell::Worded(writers.join(", "), writers.into()),
    }
}

fn contents(version: Option<&Version>) -> Cell {
    match version.map(|version| (&version.collection, &version.value)) {
        Some((Some(collection), _)) => {
            Cell::Text(format!("({} of {})", collection.kind, collection.size))
        }
        Some((_, Some(value))) => Cell::bytes(value),
        _ => Cell::Missing,
    }
}

/// Explains why a key was skipped or only partly reverted. Returns `None` for a reverted key.
pub fn left_alone(db: u32, change: &RevertChange) -> Option<String> {
    let (outcome, reason) = match change.action {
        RevertAction::SkipChanged => ("Skipped", "changed it meanwhile"),
        RevertAction::SkipOtherWriter => ("Skipped", "wrote it last"),
        RevertAction::LeftHalfDone => {
            ("Left half done:", "changed it before all its members were back")
        }
        _ => return None,
    };
    let (key, writer) = (quoted(&change.key), quoted(change.newest.as_ref()?.writer.as_bytes()));
    Some(format!("{outcome} {key} in db {db}: {writer} {reason}."))
}
