//! Decides which of a key's versions an undo leaves out when it replays the history.
//!
//! Each version that an undo writes has that undo's [`Selection`] as its note. A later undo leaves
//! out both that version and the versions that it took back. So nothing is taken back twice, and
//! taking back an undo brings its targets back.

use std::collections::BTreeSet;
use std::ops::ControlFlow::{Break, Continue};

use asofkv_store::encoding::{Decoder, put_bytes, put_varint};
use asofkv_store::{Key, Method, Timestamp, Version, View};
use bytes::Bytes;

use crate::eval::blanks::check_readable;
use crate::eval::{Context, Stop};
use crate::history::authors::By;

/// The versions of one author that are later than `after`, up to and including `through`.
#[derive(Clone)]
pub struct Selection {
    pub by: By,
    pub after: Timestamp,
    pub through: Timestamp,
}

/// The versions of one key that a replay leaves out.
pub struct Omissions {
    pub timestamps: BTreeSet<Timestamp>,
    /// The first version that this undo takes back. Any before it belong to earlier undos.
    pub first_target: Timestamp,
}

impl Selection {
    pub fn note(&self) -> Vec<u8> {
        let (By::Writer(name) | By::User(name)) = &self.by;
        let mut note = vec![u8::from(matches!(self.by, By::User(_)))];
        put_bytes(&mut note, name);
        put_varint(&mut note, self.after.0);
        put_varint(&mut note, self.through.0);
        note
    }

    /// Returns what a version took back, if an undo wrote it.
    fn undone_by(version: &Version<'_>) -> Option<Self> {
        let mut note = Decoder(version.marks().note);
        let by = if note.byte().ok()? == 1 { By::User } else { By::Writer };
        Some(Self {
            by: by(Bytes::copy_from_slice(note.bytes().ok()?)),
            after: Timestamp(note.varint().ok()?),
            through: Timestamp(note.varint().ok()?),
        })
    }

    fn includes(&self, version: &Version<'_>) -> bool {
        let can_be_undone = !version.is_blank() && version.method() != Method::Erasure;
        let is_in_span = self.after < version.timestamp && version.timestamp <= self.through;
        can_be_undone && is_in_span && self.by.wrote(version)
    }

    /// Returns `None` if the key has no selected version that is still in effect. It adds the number
    /// of versions that it reads to `steps`.
    pub fn omissions(
        &self,
        cx: &Context<'_>,
        view: &View<'_>,
        key: Key<'_>,
        steps: &mut usize,
    ) -> Result<Option<Omissions>, Stop> {
        let (watermark, mut start) = (view.watermarks().of(key.name), self.after);
        let (mut timestamps, mut first_target) = (BTreeSet::new(), None);
        let (mut earlier_undos, mut dropped, mut allowed) = (Vec::<Self>::new(), None, Ok(()));
        view.history(key, |version| {
            // It is not known who wrote the versions that sampling has dropped.
            if version.is_dropped() && version.timestamp <= self.through {
                dropped = Some(version.header());
            }
            *steps += 1 + earlier_undos.len();
            allowed = cx.check_work(*steps);
            if version.timestamp <= start || dropped.is_some() || allowed.is_err() {
                return Break(());
            }
            if earlier_undos.iter().any(|undo| undo.includes(version)) {
                timestamps.insert(version.timestamp);
            } else if self.includes(version) {
                timestamps.insert(version.timestamp);
                first_target = Some(version.timestamp);
            } else if let Some(undo) = Self::undone_by(version)
                // An undo whose targets may be gone counts as an ordinary write.
                && undo.after >= watermark
            {
                timestamps.insert(version.timestamp);
                start = start.min(undo.after);
                earlier_undos.push(undo);
            }
            Continue(())
        })?;
        allowed?;
        if let Some(dropped) = dropped {
            check_readable(&view.rewind(dropped.timestamp), key, &dropped)?;
        }
        Ok(first_target.map(|first_target| Omissions { timestamps, first_target }))
    }
}
