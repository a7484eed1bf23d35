//! Reads and changes parts of a string, without copying the rest of a large one.
//!
//! A large string is stored in [`chunks`] that its versions share. That needs a cluster feature, so
//! one that is older than the feature is plain until it is next changed.

use std::borrow::Cow;
use std::ops::Range;

use asofkv_store::{Collection, Deadline, Key, Kind, Version, chunks};

use super::{Change, Context, Edit, Manner, Stop};
use crate::{Feature, limits};

/// The value of a string.
pub enum StringValue<'a> {
    Plain(Version<'a>),
    Chunked(Collection),
}

impl StringValue<'_> {
    pub fn len(&self) -> usize {
        match self {
            Self::Plain(version) => version.string_len().unwrap_or(0),
            Self::Chunked(string) => chunks::len(string),
        }
    }

    /// The bytes in a range, as far as the string has them.
    pub fn read(&self, range: Range<usize>) -> Cow<'_, [u8]> {
        match self {
            Self::Plain(version) => within(version.value().unwrap_or_default(), range).into(),
            Self::Chunked(string) => chunks::read(string, range),
        }
    }

    pub fn read_all(&self) -> Cow<'_, [u8]> {
        self.read(0..usize::MAX)
    }
}

fn within(bytes: &[u8], range: Range<usize>) -> &[u8] {
    bytes.get(range.start..range.end.min(bytes.len())).unwrap_or_default()
}

/// A private copy of a string. It takes effect when it is passed to [`Context::save_string`].
pub struct StringEdit {
    form: Form,
    deadline: Option<Deadline>,
    /// Whether any byte, or the length, differs from the key's present value.
    pub is_changed: bool,
}

enum Form {
    Plain(Vec<u8>),
    Chunked(Edit),
}

impl StringEdit {
    pub fn len(&self) -> usize {
        match &self.form {
            Form::Plain(bytes) => bytes.len(),
            Form::Chunked(edit) => chunks::len(edit),
        }
    }

    /// The bytes in a range, as far as the string has them.
    pub fn read(&self, range: Range<usize>) -> Cow<'_, [u8]> {
        match &self.form {
            Form::Plain(bytes) => within(bytes, range).into(),
            Form::Chunked(edit) => chunks::read(edit, range),
        }
    }

    /// Overwrites some of the bytes. The string must be long enough.
    pub fn write(&mut self, offset: usize, patch: &[u8]) {
        match &mut self.form {
            Form::Plain(bytes) => {
                let old = &mut bytes[offset..offset + patch.len()];
                self.is_changed |= old != patch;
                old.copy_from_slice(patch);
            }
            Form::Chunked(edit) => {
                for chunk in chunks::patched(edit, offset, patch) {
                    edit.put(chunk);
                    self.is_changed = true;
                }
            }
        }
    }
}

impl Context<'_> {
    /// The live version of a string, with its whole value. [`Context::string_value`] is cheaper for
    /// a large one.
    pub fn string(&self, name: &[u8]) -> Result<Option<Version<'_>>, Stop> {
        let version = self.get_of_kind(name, Kind::String)?;
        version.map(|version| self.with_value(self.key(name), version)).transpose()
    }

    /// Gives a key's live version its value, if it is a chunked string.
    pub fn with_value<'v>(&self, key: Key<'_>, version: Version<'v>) -> Result<Version<'v>, Stop> {
        if version.is_chunked() {
            return Ok(version.assembled(&self.members_of(key, &version)?));
        }
        Ok(version)
    }

    pub fn string_value(&self, name: &[u8]) -> Result<Option<StringValue<'_>>, Stop> {
        let version = self.get_of_kind(name, Kind::String)?;
        version.map(|version| self.value_in(name, version)).transpose()
    }

    /// The value of a key's live version, which must be a string.
    pub fn value_in<'v>(&self, name: &[u8], version: Version<'v>) -> Result<StringValue<'v>, Stop> {
        if version.is_chunked() {
            return Ok(StringValue::Chunked(self.members_of(self.key(name), &version)?));
        }
        Ok(StringValue::Plain(version))
    }

    /// Starts an edit of a string, which it pads with zeroes to at least `min_len` bytes. A missing
    /// key counts as empty.
    pub fn edit_string(&self, name: &[u8], min_len: usize) -> Result<StringEdit, Stop> {
        let old = self.get_of_kind(name, Kind::String)?;
        limits::check_value(min_len)?;
        let old_len = old.as_ref().and_then(Version::string_len).unwrap_or(0);
        let len = old_len.max(min_len);
        let mut form = match old.as_ref().map_or(Some(&[][..]), Version::value) {
            None => Form::Chunked(self.edit(name, Kind::String)?),
            Some(value) if self.is_worth_chunking(len) => {
                Form::Chunked(Edit::replacing(chunks::whole(value)))
            }
            Some(value) => Form::Plain(value.to_vec()),
        };
        match &mut form {
            Form::Plain(bytes) => bytes.resize(len, 0),
            Form::Chunked(edit) => edit.set_counters(chunks::counters_for(len)),
        }
        Ok(StringEdit {
            form,
            deadline: old.and_then(|old| old.deadline),
            is_changed: len > old_len,
        })
    }

    /// Puts an edit in the write set. It keeps the key's deadline.
    pub fn save_string(&mut self, name: &[u8], edit: StringEdit) -> Result<(), Stop> {
        let (key, StringEdit { form, deadline, .. }) = (self.key(name), edit);
        let changed = match form {
            Form::Plain(bytes) => {
                self.change_as(key, Change::Value(&bytes, deadline), Manner::EDIT)
            }
            Form::Chunked(mut chunked) => {
                chunks::replaced_base(&chunked)
                    .into_iter()
                    .for_each(|base| _ = chunked.remove(base));
                self.change_as(key, Change::Members(chunked.until(deadline)), Manner::EDIT)
            }
        };
        changed.map(drop)
    }

    /// Turns a change that gives a key a large plain value into one that chunks it.
    pub(super) fn chunked_if_large<'c>(&self, change: Change<'c>) -> Change<'c> {
        let whole = |value, deadline| Edit::replacing(chunks::whole(value)).until(deadline);
        match change {
            Change::Value(value, at) if self.is_worth_chunking(value.len()) => {
                Change::Members(whole(value, at))
            }
            Change::Deadline(value, at) if self.is_worth_chunking(value.len()) => {
                Change::Members(whole(value, at).of_the_same_value())
            }
            change => change,
        }
    }

    pub fn is_worth_chunking(&self, len: usize) -> bool {
        len > chunks::MAX_PLAIN_BYTES && self.settings.features.has(Feature::ChunkedStrings)
    }
}
