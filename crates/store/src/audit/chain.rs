//! Audits a key's own versions. Each is checked against its hash and against the previous version.

use std::ops::ControlFlow::{self, Break, Continue};

use rocksdb::DBRawIterator;

use super::auditor::Auditor;
use crate::disk::{DeadKeyRecord, Extent, Table, VersionBlock, advance, scan_key_of};
use crate::memory::count_through;
use crate::model::{Hash, Key, LastWrite, Result, SegmentId, Timestamp, Version};
use crate::model::{Method, VersionNumber};

/// A stored version, with what is stored around it.
#[derive(Clone, Copy)]
struct Link<'a> {
    version: &'a Version<'a>,
    previous_hash: Hash,
    hash: Hash,
    /// Until when the version is valid according to the tables. This is `None` for the head.
    until: Option<Timestamp>,
    segment: Option<SegmentId>,
}

/// What came just before the version that is being checked.
enum Before {
    Nothing,
    Unreadable,
    Version { last: LastWrite, hash: Hash, until: Option<Timestamp> },
}

struct Walk<'a> {
    auditor: &'a Auditor<'a>,
    key: Key<'a>,
    watermark: Timestamp,
    /// An earlier page has listed the versions up to this timestamp.
    listed_through: Option<Timestamp>,
    before: Before,
    has_members: &'a mut bool,
    /// One iterator serves all the lookups of members, because it keeps each file's current block.
    member_extents: Option<DBRawIterator<'a>>,
}

/// Why a walk ends before it reaches the head.
enum Stop {
    PageIsFull(Timestamp),
    PastTheAudit,
}

impl Auditor<'_> {
    /// Audits the key's versions that are later than `after`. If the page fills up first, this
    /// breaks with the timestamp of the last version listed.
    pub(super) fn key_chain(
        &self,
        key: Key<'_>,
        after: Option<Timestamp>,
        head: Option<&[u8]>,
        extents: &mut DBRawIterator<'_>,
        has_members: &mut bool,
    ) -> Result<ControlFlow<Timestamp>> {
        let watermark = self.watermarks.of(key.name);
        let before = Before::Nothing;
        let mut walk = Walk {
            auditor: self,
            key,
            watermark,
            listed_through: after,
            before,
            has_members,
            member_extents: None,
        };
        advance(extents, &Extent::key(key.into(), after.unwrap_or_default().max(watermark).next()));
        let chain = Extent::chain_prefix(key.into());
        loop {
            let own = extents.item().filter(|(db_key, _)| db_key.starts_with(&chain));
            extents.status()?;
            let (until, extent) = match (own, head) {
                (Some((db_key, extent)), _) => (Some(Extent::end_in(db_key)?), extent),
                (None, Some(head)) => (None, head),
                (None, None) => break,
            };
            let walked = self.with_version_block(key.into(), extent, |block, segment| {
                walk.check_block(&block, until, segment)
            });
            match self.unless_damaged(key, walked)? {
                Some(Break(Stop::PageIsFull(after))) => return Ok(Break(after)),
                Some(Break(Stop::PastTheAudit)) => return Ok(Continue(())),
                Some(Continue(())) => {}
                None => walk.before = Before::Unreadable,
            }
            match until {
                Some(_) => extents.next(),
                None => break,
            }
        }
        self.unless_damaged(key, walk.check_the_end()).map(|_| Continue(()))
    }
}

impl Walk<'_> {
    fn check_block(
        &mut self,
        block: &VersionBlock<'_>,
        until: Option<Timestamp>,
        segment: Option<SegmentId>,
    ) -> Result<ControlFlow<Stop>> {
        let mut previous_hash = block.previous_hash;
        for (index, (version, hash)) in block.versions.iter().enumerate() {
            let next =
                block.versions.get(index + 1).map(|(next, _)| version.valid_until(next.timestamp));
            let link = Link { version, previous_hash, hash: *hash, until: next.or(until), segment };
            if let Break(stop) = self.link(&link)? {
                return Ok(Break(stop));
            }
            previous_hash = *hash;
        }
        Ok(Continue(()))
    }

    /// Checks and lists one version.
    fn link(&mut self, link: &Link<'_>) -> Result<ControlFlow<Stop>> {
        let Link { version, previous_hash, hash, until, segment } = *link;
        let auditor = self.auditor;
        let timestamp = version.timestamp;
        let end = version.end_of_life().min(until.unwrap_or(Timestamp::NEVER));
        // An erased version cannot be checked, but its hash still vouches for the ones after it.
        let computed =
            if version.is_erased() { hash } else { previous_hash.followed_by(self.key, version) };
        // A hidden version is skipped only if its hash matches, because an altered one may merely
        // appear to have ended. In a sampled span, hashes cannot be checked.
        let is_intact =
            computed == hash || end <= auditor.watermarks.sampled_through(self.key.name);
        if end <= self.watermark && matches!(self.before, Before::Nothing) && is_intact {
            return Ok(Continue(()));
        }
        let listed_through = self.listed_through.filter(|&listed| timestamp <= listed);
        self.listed_through = listed_through.filter(|&listed| timestamp < listed);
        let ordering_problem = self.ordering_problem(link);
        self.before = Before::Version { last: version.into(), hash, until };
        if listed_through.is_some() {
            return Ok(Continue(()));
        }

        let altered = (computed != hash || previous_hash == Hash::TAINTED)
            .then_some("does not match its hash");
        for problem in
            altered.into_iter().chain(ordering_problem).chain(self.difference_in_ram(version))
        {
            let tier = segment.map_or("on disk".to_owned(), |id| format!("in the segment {id}"));
            let problem = format!("version {}, {tier}, {problem}", version.number.0);
            auditor.flaw(self.key, Some(timestamp), problem);
        }
        if timestamp > auditor.audit.time {
            // Members can be older than every collection header that is left.
            *self.has_members = true;
            return Ok(Break(Stop::PastTheAudit));
        }
        if version.is_erased() || version.method() == Method::Erasure {
            let blank = version.is_erased().then_some([timestamp, end]);
            auditor.erased_keys.borrow_mut().add(self.key, blank);
            *self.has_members = true;
        }
        if let Some(header) = version.members_header_in(version.record())? {
            *self.has_members = true;
            let open =
                || auditor.tables.raw_iterator(Table::Versions, &Extent::members_prefix(self.key));
            let extents = self.member_extents.take().map_or_else(open, Ok)?;
            auditor.check_changes(
                self.key,
                timestamp,
                &header,
                self.member_extents.insert(extents),
            )?;
        }
        auditor.list_version(self.key.into(), timestamp, end, computed);
        Ok(if auditor.is_full() { Break(Stop::PageIsFull(timestamp)) } else { Continue(()) })
    }

    /// Returns why a version cannot follow what came before it, if that is so.
    fn ordering_problem(
        &self,
        Link { version, previous_hash, .. }: &Link<'_>,
    ) -> Option<&'static str> {
        let Version { timestamp, number, created_at, .. } = **version;
        match self.before {
            _ if timestamp > self.auditor.written_through => {
                Some("is dated later than anything that was written")
            }
            Before::Unreadable => None,
            // The key was alive just before this version, so the previous version should still be
            // visible.
            Before::Nothing if created_at < timestamp && timestamp > self.watermark => {
                Some("has lost the versions before it, though they are within the retention")
            }
            Before::Nothing => None,
            // Numbers may have restarted because of a watermark that is later than the audit's.
            _ if number == VersionNumber::FIRST && timestamp > self.auditor.audit.time => None,
            Before::Version { last, .. } if number <= last.number => Some("is out of order"),
            Before::Version { last, .. } if number != last.number.next() => {
                Some("comes after a gap: versions before it are missing or out of order")
            }
            Before::Version { hash, .. } if hash != *previous_hash => {
                Some("follows another hash than the version before it has")
            }
            Before::Version { last, until, .. } if until != Some(until_of(last).min(timestamp)) => {
                Some("does not begin where the version before it is filed as ending")
            }
            Before::Version { .. } => None,
        }
    }

    fn difference_in_ram(&self, stored: &Version<'_>) -> Option<&'static str> {
        let ram = self.auditor.ram.pin();
        let slots = ram.slots_of(self.key);
        let slot = slots[..count_through(slots, stored.timestamp)].last()?;
        if self
            .auditor
            .flushes
            .tombstone(self.key.db, &slot.version().ok()?, stored.timestamp)
            .as_ref()
            == Some(stored)
        {
            return None;
        }
        let differs = slot.timestamp != stored.timestamp || slot.record() != stored.record();
        differs.then_some("differs from what this node has in RAM")
    }

    /// Checks that a chain without a head ends with a dead version, which matches the key's
    /// dead-key record.
    fn check_the_end(&self) -> Result<()> {
        let Before::Version { last, hash, until: Some(until) } = self.before else { return Ok(()) };
        let dead_key = self.auditor.tables.get(Table::Retired, &scan_key_of(self.key))?;
        let dead_key = dead_key.as_deref().map(DeadKeyRecord::decode).transpose()?;
        if until != until_of(last) || dead_key.is_none_or(|it| (it.last, it.hash) != (last, hash)) {
            let number = last.number.0;
            let problem =
                format!("version {number} is its last, but not the last that was written");
            self.auditor.flaw(self.key, Some(last.timestamp), problem);
        }
        Ok(())
    }
}

/// Computes [`Version::valid_until`] for a version without a successor.
fn until_of(last: LastWrite) -> Timestamp {
    last.dies_at.max(last.timestamp.next())
}
