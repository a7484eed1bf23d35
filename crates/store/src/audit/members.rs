//! Audits the members of a collection.
//!
//! Reads are served from the members' chains, while only the anchors are hashed in a chain. So each
//! anchor's changes are looked up. A member can outlive the anchor that wrote it, so each of its states
//! is also listed, for other stores and digests to vouch for.

use std::ops::ControlFlow::{self, Break, Continue};

use super::{Auditor, Place};
use crate::disk::{ChainId, Generation, Lane, Notes, Piece, Run, Table};
use crate::disk::{member_at, member_version, scan_key_of};
use crate::{Anchor, Error, Hash, Key, Member, MemberChange, OwnedKey, Result, Timestamp, Version};

/// A large generation that has ended, and is still to be moved: its key, its beginning and its end.
pub type Ending = (OwnedKey, Timestamp, Timestamp);

/// The generations of a key that still have members among the newest: when each began, and its end.
type Generations = Vec<(Timestamp, Timestamp)>;

impl Auditor<'_> {
    pub(super) fn check_changes(
        &self,
        key: Key<'_>,
        time: Timestamp,
        anchor: &Anchor<'_>,
    ) -> Result<()> {
        let generation = Generation { key, began: anchor.generation };
        let (mut changes, mut wrong) = (anchor.changes().peekable(), 0);
        while let Some(MemberChange { is_removal, name, place, value }) = changes.next() {
            if changes.peek().is_some_and(|next| next.name == name) {
                continue;
            }
            let expected = (!is_removal).then(|| Member::written(time, name, place, value));
            match self.stored_member(generation, &generation.member_id(anchor.kind, name), time) {
                // The walk through the members' chains reports it.
                Err(Error::Damaged(_) | Error::Segment(..)) => {}
                stored => wrong += usize::from(stored? != expected),
            }
        }
        if wrong > 0 {
            let problem =
                format!("{wrong} of its members are not stored as this version left them");
            self.flaw(key, Some(time), problem);
        }
        Ok(())
    }

    fn stored_member(
        &self,
        generation: Generation<'_>,
        id: &[u8],
        time: Timestamp,
    ) -> Result<Option<Member>> {
        self.spend(1, 0);
        let head = self.tables.get(Table::Members, &generation.heads().key(id))?;
        let head = head.as_deref().map(Member::decode).transpose()?;
        if let Some(head) = head.filter(|head| head.since() <= time) {
            return Ok(Some(head));
        }
        let chain = ChainId { key: generation.key, member: id };
        let (prefix, from) = (Piece::chain_prefix(chain), Piece::key(chain, time.next()));
        match self.tables.records(Table::Versions, &prefix, &from)?.next().transpose()? {
            Some((_, piece)) if Piece::decode(&piece)?.starts_at() <= time => {
                self.with_run(chain, &piece, |run, _| member_at(&run, time)).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Lists each member's past states, and then its newest.
    pub(super) fn member_chains(&self, from: &Place) -> Result<ControlFlow<Place>> {
        let key = from.key.as_key();
        if from.after.is_none() {
            self.unless_damaged(key, self.check_newest(key))?;
        }
        let Some(generations) = self.unless_damaged(key, self.generations(key))? else {
            return Ok(Continue(()));
        };
        let (of_pieces, of_heads) = (
            Piece::members_prefix(key),
            Generation { key, began: Timestamp::ZERO }.heads().key(b""),
        );
        let after = from.after.unwrap_or_default().0.to_be_bytes();
        let [mut pieces, mut heads] = [
            self.tables.seeker(Table::Versions, &of_pieces)?,
            self.tables.seeker(Table::Members, &of_heads)?,
        ];
        pieces.seek(
            [&of_pieces[..], &from.member, if from.after.is_some() { &after } else { &[] }]
                .concat(),
        );
        heads.seek([&of_heads[..], &from.member].concat());
        loop {
            let piece = pieces.item().map(|(place, piece)| {
                let id = place[of_pieces.len()..].split_last_chunk::<8>().map(|(id, _)| id);
                (id.unwrap_or_default(), place, piece)
            });
            let head = heads.item().map(|(place, member)| (&place[of_heads.len()..], member));
            let (walked, is_piece) = match (piece, head) {
                (Some((member, place, piece)), _) if head.is_none_or(|(id, _)| member <= id) => {
                    (self.past_states(ChainId { key, member }, place, piece, from), true)
                }
                (_, Some((member, head))) => {
                    (self.newest_state(ChainId { key, member }, head, &generations, from), false)
                }
                _ => return Ok(pieces.status().and(heads.status()).map(Continue)?),
            };
            if let Some(Break(place)) = self.unless_damaged(key, walked)? {
                return Ok(Break(place));
            }
            if is_piece { pieces.next() } else { heads.next() }
        }
    }

    /// A start loads these as the head's members, whatever their times.
    fn check_newest(&self, key: Key<'_>) -> Result<()> {
        let Some(head) = self.tables.get(Table::Heads, &scan_key_of(key))? else { return Ok(()) };
        let run = Run::decode(&head)?;
        let (time, Some(anchor)) = (run.first().timestamp, run.first().anchor()) else {
            return Ok(());
        };
        let (generation, mut count, mut fit) = (Generation { key, began: anchor.generation }, 0, 0);
        let heads = generation.heads();
        for record in self.tables.records(
            Table::Members,
            &heads.key(&anchor.generation.0.to_be_bytes()),
            b"",
        )? {
            let (place, member) = record?;
            let member = Member::decode(&member)?;
            let is_in_place =
                *place == heads.key(&generation.member_id(anchor.kind, member.name()));
            count += 1;
            fit += usize::from(is_in_place && (anchor.generation..=time).contains(&member.since()));
        }
        if (count, fit) != (anchor.size, anchor.size) {
            let size = anchor.size;
            let problem = format!(
                "it has {size} members, but {count} are stored, of which {fit} can be its own"
            );
            self.flaw(key, Some(time), problem);
        }
        Ok(())
    }

    fn past_states(
        &self,
        chain: ChainId<'_>,
        place: &[u8],
        piece: &[u8],
        from: &Place,
    ) -> Result<ControlFlow<Place>> {
        let until = Piece::until(place)?;
        if until <= self.watermarks.of(chain.key.name) {
            return Ok(Continue(()));
        }
        self.with_run(chain, piece, |run, _| {
            let ends = run.versions.iter().skip(1).map(|(next, _)| next.timestamp).chain([until]);
            Ok(run.versions.iter().zip(ends).try_for_each(|((state, hash), end)| {
                self.state(chain, (state, Some(*hash)), end.min(until), from)
            }))
        })
    }

    fn newest_state(
        &self,
        chain: ChainId<'_>,
        member: &[u8],
        generations: &Generations,
        from: &Place,
    ) -> Result<ControlFlow<Place>> {
        self.spend(0, member.len());
        let own =
            generations.iter().find(|(began, _)| chain.member.starts_with(&began.0.to_be_bytes()));
        let (_, end) =
            own.ok_or(Error::Damaged("a member belongs to none of its key's versions"))?;
        Ok(self.state(chain, (&member_version(&Member::decode(member)?), None), *end, from))
    }

    fn state(
        &self,
        chain: ChainId<'_>,
        (state, stored): (&Version<'_>, Option<Hash>),
        end: Timestamp,
        from: &Place,
    ) -> ControlFlow<Place> {
        let (ChainId { key, member }, since) = (chain, state.timestamp);
        let is_listed = member == from.member && Some(since) <= from.after;
        if since > self.cut && !is_listed {
            self.flaw(key, Some(since), "a member is dated later than anything that was written");
        }
        if is_listed || since > self.audit.time || end <= self.watermarks.of(key.name) {
            return Continue(());
        }
        let hash = Hash::default().followed_by(key, state);
        if stored.is_some_and(|stored| stored != hash) {
            self.flaw(key, Some(since), "a member that was written then does not match its hash");
        }
        self.attest(chain, since, end, hash);
        match self.is_full() {
            true => Break(Place { key: key.into(), member: member.to_vec(), after: Some(since) }),
            false => Continue(()),
        }
    }

    fn generations(&self, key: Key<'_>) -> Result<Generations> {
        let mut generations = Vec::new();
        if let Some(head) = self.tables.get(Table::Heads, &scan_key_of(key))? {
            let run = Run::decode(&head)?;
            let end = run.first().until(Timestamp::NEVER);
            generations.extend(run.first().anchor().map(|anchor| (anchor.generation, end)));
        }
        for (ended, began, end) in self.endings()? {
            generations.extend((ended.as_key() == key).then_some((*began, *end)));
        }
        Ok(generations)
    }

    /// There are few, and mostly none, as they are moved within seconds.
    fn endings(&self) -> Result<&[Ending]> {
        if let Some(endings) = self.endings.get() {
            return Ok(endings);
        }
        let mut endings = Vec::new();
        for block in self.tables.records(Table::Timeline, &[Lane::Endings as u8], b"")? {
            for note in Notes::decode(&block?.1)? {
                let [began] = note.details()?;
                endings.push((note.chain.key.into(), Timestamp(began), note.time));
            }
        }
        Ok(self.endings.get_or_init(|| endings))
    }
}
