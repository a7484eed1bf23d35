//! Reads expiries from the expiry index on disk, in the order in which a watch gets them.

use std::iter::Peekable;
use std::ops::ControlFlow::{self, Break, Continue};

use super::changes::Event;
use super::view::View;
use crate::disk::{DeadlineRow, DeadlineSpan};
use crate::memory::Expiry;
use crate::model::{Db, Result, Timestamp};

type Rows<'a> = Box<dyn Iterator<Item = Result<DeadlineRow>> + 'a>;

/// The expiries of some databases that have not been visited yet.
pub(super) struct Expiries<'a>(Vec<Peekable<Rows<'a>>>);

impl View<'_> {
    /// Returns the expiries that are later than `after`. There are none if the expiry index is in
    /// RAM, because they are then in the index of changes.
    pub(super) fn expiries(
        &self,
        dbs: impl Iterator<Item = Db>,
        after: Timestamp,
    ) -> Result<Expiries<'_>> {
        let (disk, span) = (self.disk()?, DeadlineSpan { after, through: self.time });
        let (ram, mut paused, mut all) =
            (self.sources.ram.pin(), self.sources.applier.pause(), Vec::new());
        if let Expiry::OnDisk(unwritten) = paused.expiry() {
            for db in dbs {
                let rows =
                    disk.deadlines(db, span, unwritten.overlay(&ram, db, after, self.time))?;
                all.push((Box::new(rows) as Rows<'_>).peekable());
            }
        }
        Ok(Expiries(all))
    }
}

impl Expiries<'_> {
    /// Visits the expiries up to and including `time`, ordered by time and then by key.
    pub fn visit_through(
        &mut self,
        time: Timestamp,
        visit: &mut impl FnMut(Event<'_>) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        while let Some((time, key)) = self.next_through(time).transpose()? {
            let event = Event { time, key: key.as_key(), expired_after: Some(time.previous()) };
            if visit(event).is_break() {
                return Ok(Break(()));
            }
        }
        Ok(Continue(()))
    }

    fn next_through(&mut self, time: Timestamp) -> Option<Result<DeadlineRow>> {
        // An error has no deadline, and so comes first.
        let next_deadline = |rows: &mut Peekable<Rows<'_>>| {
            Some(rows.peek()?.as_ref().ok().map(|(deadline, _)| *deadline))
        };
        let dbs = self.0.iter_mut().filter_map(|rows| Some((next_deadline(rows)?, rows)));
        let (deadline, rows) = dbs.min_by_key(|(deadline, _)| *deadline)?;
        if deadline <= Some(time) { rows.next() } else { None }
    }
}
