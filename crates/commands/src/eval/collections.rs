//! Access to a key's contents, for commands that work on one type of value.

use asofkv_store::{Collection, Key, Kind, Member, Version};
use bytes::Bytes;

use super::{Answer, Change, Context, Edit, Manner, Stop};
use crate::{Refusal, Reply, limits};

/// A read that visits more members than this moves off the network thread.
const QUICK_MEMBERS: usize = 512;
/// A write that visits more than this is too slow for the proposer.
const QUICK_MEMBERS_IN_WRITE: usize = 20_000;

impl Context<'_> {
    /// The live version, which must be of this type.
    pub fn get_of_kind(&self, name: &[u8], kind: Kind) -> Result<Option<Version<'_>>, Stop> {
        match self.get(name)? {
            Some(other) if other.kind() != Some(kind) => Err(Refusal::WRONG_TYPE.into()),
            version => Ok(version),
        }
    }

    pub fn size(&self, name: &[u8], kind: Kind) -> Result<usize, Stop> {
        let version = self.get_of_kind(name, kind)?;
        match version {
            Some(hash) if self.has_expired_fields(&hash)? => Ok(self.members(name, kind)?.len()),
            _ => Ok(version.as_ref().and_then(Version::collection_header).map_or(0, |it| it.size)),
        }
    }

    /// The members of a collection. There are none if the key is not alive.
    pub fn members(&self, name: &[u8], kind: Kind) -> Result<Collection, Stop> {
        match self.get_of_kind(name, kind)? {
            Some(version) => self.members_of(self.key(name), &version),
            None => Ok(Collection::new(kind)),
        }
    }

    /// The members of a key's live version, without the fields that have expired.
    pub fn members_of(&self, key: Key<'_>, version: &Version<'_>) -> Result<Collection, Stop> {
        self.without_expired_fields(version, self.stored_members(key, version)?)
    }

    fn stored_members(&self, key: Key<'_>, version: &Version<'_>) -> Result<Collection, Stop> {
        match self.unapplied_members(key) {
            Some(members) => Ok(members.clone()),
            None => self.stored(key, self.view()?.members(key, version)),
        }
    }

    /// One member of a collection. For a past time this reads only that member's history, not the
    /// whole collection.
    pub fn member(&self, name: &[u8], kind: Kind, member: &[u8]) -> Result<Option<Member>, Stop> {
        let Some(version) = self.get_of_kind(name, kind)? else { return Ok(None) };
        let key = self.key(name);
        let stored = match self.unapplied_members(key) {
            Some(members) => members.get(member).cloned(),
            None => self.stored(key, self.view()?.member(key, &version, member))?,
        };
        let deadline = stored.as_ref().filter(|_| kind == Kind::Hash).and_then(Member::deadline);
        Ok(if self.has_passed(deadline)? { None } else { stored })
    }

    /// Starts an edit of a collection. It takes effect when it is passed to [`Context::save`].
    pub fn edit(&self, name: &[u8], kind: Kind) -> Result<Edit, Stop> {
        if self.feed(name).is_some() {
            return Err(Refusal::read_only_feed(name).into());
        }
        let version = self.get_of_kind(name, kind)?;
        let Some((version, header)) = version.as_ref().and_then(|v| Some((v, v.members_header()?)))
        else {
            return Ok(Edit::creating(kind));
        };
        let members = self.stored_members(self.key(name), version)?;
        let mut edit = Edit::continuing(members, header.generation, version.marks().salt)
            .until(version.deadline);
        if self.has_expired_fields(version)? {
            self.expired_fields(&edit)?.iter().for_each(|field| _ = edit.remove(field.name()));
            edit.has_removed_expired_fields = true;
        }
        Ok(edit)
    }

    /// Puts an edit in the write set. An empty collection is deleted, unless it is a stream.
    pub fn save(&mut self, name: &[u8], edit: Edit) -> Result<(), Stop> {
        let is_gone = edit.is_empty() && edit.kind() != Kind::Stream;
        if is_gone && self.get(name)?.is_some() {
            let manner = Manner::of(&Change::Members(edit));
            self.change_as(self.key(name), Change::Delete, manner)?;
        } else if !is_gone && edit.writes_members() {
            self.change(self.key(name), Change::Members(edit))?;
        }
        Ok(())
    }

    /// Call this before visiting this many members. A long read then moves off the network thread.
    pub fn before_visiting(&self, members: usize) -> Result<(), Stop> {
        if members > if self.is_writing() { QUICK_MEMBERS_IN_WRITE } else { QUICK_MEMBERS } {
            self.view()?.allow_slow_work()?;
        }
        Ok(())
    }

    /// Like [`Context::before_visiting`], and it also applies the limit on a command's steps. It is
    /// for work that the sizes of the command and its reply do not bound.
    pub fn check_work(&self, steps: usize) -> Result<(), Stop> {
        if steps > limits::COMMAND_STEPS {
            let message = "ERR the command would take more than the limit of ten million steps; \
                           give it fewer or smaller keys";
            return Err(Refusal::fixed(message).into());
        }
        self.before_visiting(steps)
    }

    /// Call this before matching a glob against names. At worst, matching costs the product of
    /// their lengths.
    pub fn before_matching(&self, pattern: &[u8], name_bytes: usize) -> Result<(), Stop> {
        const COMPARISONS_PER_STEP: usize = 64;
        self.check_work(
            (pattern.len().saturating_sub(1)).saturating_mul(name_bytes) / COMPARISONS_PER_STEP,
        )
    }

    /// Like [`Context::bulk`], for a part of a collection.
    pub fn item(&self, bytes: &[u8]) -> Answer {
        self.charge_reply(
            bytes.len(),
            "ask for a smaller range, or page with HSCAN, SSCAN or ZSCAN",
        )?;
        Ok(Reply::Bulk(Bytes::copy_from_slice(bytes)))
    }

    /// Maps members to replies, after moving off the network thread if there are many.
    pub fn each<M, T>(
        &self,
        members: impl IntoIterator<Item = M>,
        reply: impl FnMut(M) -> Result<T, Stop>,
    ) -> Result<Vec<T>, Stop> {
        let members = members.into_iter();
        self.before_visiting(members.size_hint().1.unwrap_or(usize::MAX))?;
        members.map(reply).collect()
    }
}
