//! `FEED`, which creates, drops and lists change feeds. The stream commands read them.

use bytes::Bytes;

use crate::acl::{Rights, Scope};
use crate::eval::stream_state::State;
use crate::eval::{Answer, Context};
use crate::history::feeds::reader::FeedReader;
use crate::history::{feeds, holds};
use crate::time::format_time;
use crate::{Args, Feed, Refusal, Reply};

pub fn create(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, mut prefix, mut after) = (args.bytes()?, Bytes::new(), None);
    while !args.is_empty() {
        match () {
            () if args.keyword("prefix") => prefix = holds::parse_prefix(args.bytes()?)?,
            () if args.keyword("from") => after = Some(holds::resolve_start(cx, &args.time()?)?),
            () => return Err(Refusal::SYNTAX.into()),
        }
    }
    feeds::create(cx, name, prefix, after).map(|()| Reply::OK)
}

pub fn drop(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    feeds::remove(cx, args.bytes()?).map(Reply::flag)
}

/// Lists the feeds of the selected database that the user may read or manage.
pub fn list(cx: &mut Context<'_>, _: Args<'_>) -> Answer {
    cx.now()?;
    let has = |rights, feed: &Feed| cx.require(rights, Scope::Under(&feed.prefix)).is_ok();
    let may_see = |feed| has(Rights::READ | Rights::HISTORY, feed) || has(Rights::ADMIN, feed);
    let feeds = cx.settings.feeds.0.iter().map(|(name, feed)| (name.as_key(), feed));
    let mut feeds = Vec::from_iter(feeds.filter(|(name, feed)| name.db == cx.db && may_see(feed)));
    feeds.sort_unstable_by_key(|(name, _)| name.name);
    cx.view()?.allow_slow_work()?;
    cx.each(feeds, |(name, feed)| describe(cx, name.name, feed)).map(Reply::Array)
}

fn describe(cx: &Context<'_>, name: &[u8], feed: &Feed) -> Answer {
    let (reader, state) = (FeedReader::open(cx, name, feed, Rights::NONE)?, State::of(cx, name)?);
    let groups = cx.each(state.groups(), |(name, group)| {
        Ok(Reply::fields([
            ("name", cx.item(name)?),
            ("pending", Reply::count(state.all_pending(name, None).len())),
            ("lag", reader.lag(cx, group.last_delivered)?.map_or(Reply::Nil, Reply::count)),
        ]))
    })?;
    Ok(Reply::fields([
        ("name", cx.item(name)?),
        ("prefix", cx.item(&feed.prefix)?),
        ("from", Reply::bulk(format_time(feed.after))),
        ("groups", Reply::Array(groups)),
    ]))
}
