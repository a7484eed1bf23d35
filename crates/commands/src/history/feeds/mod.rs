//! Change feeds: read-only streams whose entries are the changes under a prefix.
//!
//! A feed stores no entries. Its [`reader`] finds them in the store's index of changes, and makes each
//! [`entry`] from the versions. Its consumer groups are stored like those of a stream. So is the id of
//! the last entry that is no longer retained, which [`compaction`] moves ahead of the watermark.

pub mod compaction;
mod entry;
mod ids;
pub mod reader;

use std::sync::Arc;

use asofkv_store::{Deadline, Error, Keys, Timestamp};
use bytes::Bytes;

use crate::acl::{Rights, Scope};
use crate::eval::blanks::check_unsampled;
use crate::eval::{Change, Context, Stop, in_the_future};
use crate::system_keys::feed_notice;
use crate::{Feed, Refusal, limits, printable};

/// Creates a feed of the changes after a time or, by default, from this request on.
pub fn create(
    cx: &mut Context<'_>,
    name: &[u8],
    prefix: Bytes,
    after: Option<Timestamp>,
) -> Result<(), Stop> {
    cx.require_barrier()?;
    cx.require(Rights::ADMIN, Scope::Under(&prefix))?;
    // Nobody can write a key of this name from now on.
    cx.require(Rights::WRITE, Scope::Key(name))?;
    let (view, now, keys) = (cx.view()?, cx.now()?, Keys::Under(&prefix));
    let (after, watermark) = (after.unwrap_or(now.previous()), keys.watermark(view.watermarks()));
    check_unsampled(view, keys, after)?;
    let refuse = |problem: &str| Err(Refusal::new(format!("ERR {problem}")).into());
    if name.is_empty() || name.len() > limits::NAME_BYTES {
        return refuse("a feed's name has from 1 byte to 1 KiB");
    } else if cx.feed(name).is_some() {
        return refuse(&format!("there already is a feed named '{}'", printable(name)));
    } else if cx.get(name)?.is_some() {
        return refuse(&format!("there already is a key named '{}'", printable(name)));
    } else if cx.settings.feeds.0.len() >= limits::FEEDS {
        return refuse("there can be at most 2,000 feeds; drop one first");
    } else if after < watermark {
        return Err(Error::Compacted(watermark).into());
    } else if after > now {
        return Err(in_the_future(after, now).into());
    }
    let key = cx.key(name);
    cx.set_stream_state(key, None)?;
    let feeds = Arc::make_mut(&mut cx.settings.to_mut().feeds);
    feeds.0.insert(key.into(), Feed { prefix, after, created_at: now });
    Ok(())
}

/// Removes a feed with its groups. Returns whether there was such a feed.
pub fn remove(cx: &mut Context<'_>, name: &[u8]) -> Result<bool, Stop> {
    cx.require_barrier()?;
    let Some(feed) = cx.feed(name) else { return Ok(false) };
    cx.require(Rights::ADMIN, Scope::Under(&feed.prefix))?;
    let key = cx.key(name);
    cx.set_stream_state(key, None)?;
    Arc::make_mut(&mut cx.settings.to_mut().feeds).0.shift_remove(&key);
    wake_readers(cx, name).map(|()| true)
}

/// Makes the clients that are blocked on a feed try again.
pub fn wake_readers(cx: &mut Context<'_>, name: &[u8]) -> Result<(), Stop> {
    let (notice, soon) =
        (feed_notice(cx.key(name)), Deadline::from_unix_ms(cx.now()?.unix_ms() + 1));
    cx.change(notice.as_key(), Change::Value(b"", soon)).map(drop)
}
