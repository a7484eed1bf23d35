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
    /// Visits the expiries in the clients' databases that are later than `after`, in time order. One
    /// that is later than the view's time happens only if its key is not written before then.
    ///
    /// It finds none unless the store [may evict keys](crate::Store::allow_eviction).
    pub fn expiries_between(
        &self,
        after: Timestamp,
        through: Timestamp,
        mut visit: impl FnMut(Event<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut expiries = self.expiries(Db::all(), DeadlineSpan { after, through })?;
        expiries.visit_through(through, &mut visit).map(drop)
    }

    /// Returns the expiries in a span. There are none if the expiry index is in
    /// RAM, because they are then in the index of changes.
    pub(super) fn expiries(
        &self,
        dbs: impl Iterator<Item = Db>,
        span: DeadlineSpan,
    ) -> Result<Expiries<'_>> {
        let disk = self.disk()?;
        let (ram, mut paused, mut all) =
            (self.sources.ram.pin(), self.sources.applier.pause(), Vec::new());
        if let Expiry::OnDisk(unwritten) = paused.expiry() {
            for db in dbs {
                let rows = disk.deadlines(
                    db,
                    span,
                    unwritten.overlay(&ram, db, span.after, span.through),
                )?;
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
