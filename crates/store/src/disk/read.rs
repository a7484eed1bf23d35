use std::ops::ControlFlow;

use rocksdb::{DBRawIterator, Direction, IteratorMode, ReadOptions};

use super::layout::{Epitaph, Run, put_chain_prefix, run_suffix};
use super::{ChangeBlocks, Disk, State, Table};
use crate::{Db, Error, Hash, Key, OwnedKey, Result, ScanPosition, Timestamp, Version};

impl Disk {
    pub fn state(&self) -> Result<Option<State>> {
        self.db.get_pinned(State::KEY)?.map(|bytes| State::decode(&bytes)).transpose()
    }

    /// Visits each resident key with its newest version, and the hash that this one follows.
    pub fn for_each_head(&self, mut visit: impl FnMut(OwnedKey, &Version<'_>, Hash)) -> Result<()> {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        let mut heads = self.db.raw_iterator_cf_opt(self.table(Table::Heads)?, options);
        heads.seek_to_first();
        while let Some((key, run)) = heads.item() {
            let run = Run::decode(run)?;
            let (head, _) = run.versions.first().ok_or(Error::Damaged("a head is empty"))?;
            visit(OwnedKey::decode(key)?, head, run.follows);
            heads.next();
        }
        Ok(heads.status()?)
    }

    pub fn epitaph(&self, key: Key<'_>) -> Result<Option<Epitaph>> {
        let bytes = self.db.get_pinned_cf(self.table(Table::Retired)?, Epitaph::key_of(key))?;
        bytes.map(|bytes| Epitaph::decode(&bytes)).transpose()
    }

    /// The keys of `db` that have ever left RAM, in scan order.
    pub fn retired(
        &self,
        db: Db,
        from: ScanPosition,
    ) -> Result<impl Iterator<Item = Result<(ScanPosition, OwnedKey)>>> {
        let mut options = ReadOptions::default();
        options.set_iterate_upper_bound([db.number() + 1]);
        let start = Epitaph::key(db, from, b"");
        let mode = IteratorMode::From(&start, Direction::Forward);
        let epitaphs = self.db.iterator_cf_opt(self.table(Table::Retired)?, options, mode);
        Ok(epitaphs.map(|epitaph| Epitaph::decode_key(&epitaph?.0)))
    }

    /// Visits the versions at or before `through`, newest first. A resident key's head is not here.
    pub fn walk_back(
        &self,
        key: Key<'_>,
        through: Timestamp,
        mut visit: impl FnMut(&Version<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut runs = self.runs_at(key, through)?;
        while let Some(run) = runs.value() {
            for (version, _) in Run::decode(run)?.versions.iter().rev() {
                if version.timestamp <= through && visit(version).is_break() {
                    return Ok(());
                }
            }
            runs.next();
        }
        Ok(runs.status()?)
    }

    /// Visits the versions later than `after` and at or before `through`, oldest first.
    pub fn walk_forward(
        &self,
        key: Key<'_>,
        after: Timestamp,
        through: Timestamp,
        mut visit: impl FnMut(&Version<'_>) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        let mut runs = self.runs_at(key, after)?;
        if !runs.valid() {
            runs.status()?;
            runs.seek_to_last();
        }
        while let Some(run) = runs.value() {
            for (version, _) in &Run::decode(run)?.versions {
                if version.timestamp > through {
                    return Ok(ControlFlow::Continue(()));
                }
                if version.timestamp > after && visit(version).is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            runs.prev();
        }
        runs.status()?;
        Ok(ControlFlow::Continue(()))
    }

    pub fn hashes(&self, key: Key<'_>, through: Timestamp) -> Result<Vec<(Timestamp, Hash)>> {
        let mut hashes = std::collections::BTreeMap::new();
        let mut add = |run: &[u8]| -> Result<()> {
            let versions = Run::decode(run)?.versions.into_iter();
            hashes.extend(versions.map(|(version, hash)| (version.timestamp, hash)));
            Ok(())
        };
        // The head first: if it is superseded meanwhile, it is among the runs by then.
        if let Some(head) =
            self.db.get_cf(self.table(Table::Heads)?, OwnedKey::from(key).as_bytes())?
        {
            add(&head)?;
        }
        let mut runs = self.runs_at(key, through)?;
        while let Some(run) = runs.value() {
            add(run)?;
            runs.next();
        }
        runs.status()?;
        Ok(hashes.into_iter().take_while(|(time, _)| *time <= through).collect())
    }

    pub fn changes(
        &self,
        after: Timestamp,
        through: Timestamp,
        mut visit: impl FnMut(Timestamp, Key<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut blocks = self.db.raw_iterator_cf(self.table(Table::Changes)?);
        blocks.seek(after.next().0.to_be_bytes());
        while let Some(block) = blocks.value() {
            for (time, key) in ChangeBlocks::decode(block)? {
                if time > through || (time > after && visit(time, key).is_break()) {
                    return Ok(());
                }
            }
            blocks.next();
        }
        Ok(blocks.status()?)
    }

    /// An iterator over one key's runs, placed on the newest that starts at or before `time`.
    fn runs_at(&self, key: Key<'_>, time: Timestamp) -> Result<DBRawIterator<'_>> {
        let mut prefix = Vec::with_capacity(key.name.len() + 16);
        put_chain_prefix(&mut prefix, key);
        let start = [&prefix[..], &run_suffix(time)].concat();
        let mut options = ReadOptions::default();
        options.set_iterate_range(rocksdb::PrefixRange(prefix));
        let mut runs = self.db.raw_iterator_cf_opt(self.table(Table::Versions)?, options);
        runs.seek(start);
        Ok(runs)
    }
}
