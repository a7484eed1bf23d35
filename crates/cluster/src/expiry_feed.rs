//! Follows the keys that expire.
//!
//! An expiry is no entry in the log. It has happened once log time has passed the key's deadline, so
//! each node can find it in its own index of deadlines.

use std::ops::ControlFlow::{Break, Continue};

use asofkv_commands::Request;
use asofkv_replication::{Group, Result};
use asofkv_store::{Db, Store, Timestamp};
use bytes::Bytes;

const PAGE_KEYS: usize = 8192;
const PAGE_BYTES: usize = 1 << 20;

/// A position among the expiries.
#[derive(Clone, Copy)]
pub struct ExpiryFeed {
    /// Every expiry up to this time has been listed.
    pub through: Timestamp,
    /// So have this many of the next instant's.
    listed: usize,
}

pub struct ExpiryPage {
    /// The keys, each with its end of life.
    pub keys: Vec<(Db, Bytes, Timestamp)>,
    pub next: ExpiryFeed,
    /// Whether another page may follow at once.
    pub has_more: bool,
}

impl ExpiryFeed {
    pub fn after(time: Timestamp) -> Self {
        Self { through: time, listed: 0 }
    }

    /// Lists the next keys that have expired. If one is due by the clock `now` but not by log time,
    /// this has log time moved forward, which an idle cluster would do only once a second.
    pub async fn next_page(self, group: &Group, now: Timestamp) -> Result<ExpiryPage> {
        let (page, is_due) = group.replica().with_store(move |store| self.read(store, now)).await?;
        let has_ticked =
            is_due && group.write(vec![Request::tick()]).await.iter().all(|it| it.is_applied());
        Ok(ExpiryPage { has_more: page.has_more || has_ticked, ..page })
    }

    /// Also returns whether a further key is due by `now`.
    fn read(self, store: &Store, now: Timestamp) -> asofkv_store::Result<(ExpiryPage, bool)> {
        let view = store.view().long_lived();
        let next = Self::after(view.time().max(self.through));
        let mut page = ExpiryPage { keys: Vec::new(), next, has_more: false };
        let (mut bytes, mut is_due, mut position) = (0, false, Self::after(self.through));
        view.expiries_between(self.through, now.max(view.time()), |event| {
            if event.time > position.through.next() {
                position = Self::after(event.time.previous());
            }
            is_due = event.time > view.time();
            if is_due {
                return Break(());
            } else if page.keys.len() == PAGE_KEYS || bytes >= PAGE_BYTES {
                (page.next, page.has_more) = (position, true);
                return Break(());
            }
            position.listed += 1;
            if position.through > self.through || position.listed > self.listed {
                bytes += event.key.name.len();
                page.keys.push((event.key.db, Bytes::copy_from_slice(event.key.name), event.time));
            }
            Continue(())
        })?;
        Ok((page, is_due))
    }
}
