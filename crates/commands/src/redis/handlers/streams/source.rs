//! Gives the commands that read entries one interface for a stream and for a feed.

use asofkv_store::Kind::Stream;
use asofkv_store::{Collection, Member};

use crate::acl::{Rights, Scope};
use crate::eval::{Context, Stop};
use crate::history::feeds::reader::FeedReader;
use crate::limits;
use crate::value::stream_entry::Id;

/// A read of a feed's next entries ends at this size, even if its `COUNT` is higher.
const FEED_PAGE_BYTES: usize = 4 * limits::PAGE_BYTES;

pub enum Source {
    Stream(Collection),
    Feed(FeedReader),
}

/// Whether there is a stream or a feed of this name. For a feed, it checks the user's rights too.
pub fn exists(cx: &Context<'_>, name: &[u8], needed_on_feed: Rights) -> Result<bool, Stop> {
    cx.refuse_past_feed(name)?;
    match cx.feed(name) {
        Some(feed) => {
            cx.require(needed_on_feed, Scope::Under(&feed.prefix))?;
            Ok(true)
        }
        None => Ok(cx.get_of_kind(name, Stream)?.is_some()),
    }
}

pub fn reading() -> Rights {
    Rights::READ | Rights::HISTORY
}

impl Source {
    /// A key that is not alive counts as an empty stream.
    pub fn open(cx: &Context<'_>, name: &[u8]) -> Result<Self, Stop> {
        Self::open_with(cx, name, reading())
    }

    pub fn open_with(cx: &Context<'_>, name: &[u8], needed_on_feed: Rights) -> Result<Self, Stop> {
        cx.refuse_past_feed(name)?;
        match cx.feed(name) {
            Some(feed) => FeedReader::open(cx, name, feed, needed_on_feed).map(Self::Feed),
            None => cx.members(name, Stream).map(Self::Stream),
        }
    }

    /// What `$` stands for.
    pub fn last_id(&self, cx: &Context<'_>) -> Result<Id, Stop> {
        match self {
            Self::Stream(stream) => Ok(Id::last_of(stream)),
            Self::Feed(feed) => feed.last_id(cx),
        }
    }

    /// Returns where a reader that asks for this id starts. For a feed, `0-0` stands for the oldest
    /// entry that is still retained.
    pub fn start(&self, after: Id) -> Id {
        match self {
            Self::Feed(feed) if after == Id(0) => feed.last_compacted,
            _ => after,
        }
    }

    /// Fails if a feed has lost any entry after this id.
    pub fn check_retained_after(&self, after: Id) -> Result<(), Stop> {
        let (Self::Feed(feed), Some(first)) = (self, after.next()) else { return Ok(()) };
        Ok(feed.check_retained(first)?)
    }

    /// Returns the next entries. A feed may return fewer than `count` though it has more.
    pub fn after(&self, cx: &Context<'_>, after: Id, count: usize) -> Result<Vec<Member>, Stop> {
        self.check_retained_after(after)?;
        match (self, after.next()) {
            (_, None) => Ok(Vec::new()),
            (Self::Feed(feed), Some(first)) => {
                feed.entries(cx, [first, Id::MAX], count, FEED_PAGE_BYTES)
            }
            (Self::Stream(_), Some(first)) => self.range(cx, [first, Id::MAX], count, false),
        }
    }

    pub fn range(
        &self,
        cx: &Context<'_>,
        [first, last]: [Id; 2],
        count: usize,
        is_reversed: bool,
    ) -> Result<Vec<Member>, Stop> {
        match self {
            Self::Stream(stream) => {
                let entries =
                    stream.range(first.rank_in(stream)..last.rank_after(stream), is_reversed);
                cx.each(entries.take(count), |entry| Ok(entry.clone()))
            }
            Self::Feed(_) if count == 0 => Ok(Vec::new()),
            Self::Feed(feed) => {
                if first != Id(0) {
                    feed.check_retained(first)?;
                }
                match is_reversed {
                    true => feed.newest(cx, [first, last], count),
                    false => feed.entries(cx, [first, last], count, limits::REPLY_BYTES + 1),
                }
            }
        }
    }

    /// Returns the first entry, or the last.
    pub fn end(&self, cx: &Context<'_>, is_last: bool) -> Result<Option<Member>, Stop> {
        Ok(self.range(cx, [Id(0), Id::MAX], 1, is_last)?.pop())
    }

    pub fn get(&self, cx: &Context<'_>, id: Id) -> Result<Option<Member>, Stop> {
        match self {
            Self::Stream(stream) => Ok(stream.get(&id.name()).cloned()),
            Self::Feed(_) => Ok(self.range(cx, [id, id], 1, false)?.pop()),
        }
    }

    pub fn len(&self, cx: &Context<'_>) -> Result<usize, Stop> {
        match self {
            Self::Stream(stream) => Ok(stream.len()),
            Self::Feed(feed) => feed.count(cx, Id(0)),
        }
    }
}
