//! Commands on a whole database.

use asofkv_store::{Kind, LiveKey, ScanPosition};
use bytes::Bytes;

use crate::eval::{Answer, Context, Stop};
use crate::{Args, Refusal, Reply, glob_matches};

/// A read that visits more keys than this moves off the network thread.
const QUICK_KEYS: usize = 256;
const MAX_PAGE_KEYS: usize = 100_000;

pub fn dbsize(cx: &mut Context<'_>, _: Args<'_>) -> Answer {
    cx.count().map(Reply::count)
}

pub fn keys(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let pattern = args.bytes()?;
    cx.view()?.allow_slow_work()?;
    let (mut names, mut next) = (Vec::new(), Some(ScanPosition::default()));
    while let Some(from) = next {
        let page = cx.scan(literal_prefix(pattern), from, MAX_PAGE_KEYS)?;
        add_matching(cx, &mut names, &page.keys, pattern, "page through the keys with SCAN")?;
        next = page.next;
    }
    Ok(Reply::Array(names))
}

pub struct ScanOptions<'a> {
    pub pattern: &'a [u8],
    pub count: usize,
    pub has_values: bool,
    kind: Option<&'a [u8]>,
}

impl<'a> ScanOptions<'a> {
    /// `of` is the type of the collection that is scanned, or `None` for a scan of keys.
    pub fn parse(mut args: Args<'a>, of: Option<Kind>) -> Result<Self, Refusal> {
        let mut options = Self { pattern: b"*", count: 10, has_values: true, kind: None };
        while !args.is_empty() {
            match () {
                () if args.keyword("match") => options.pattern = args.bytes()?,
                () if args.keyword("novalues") => match of {
                    Some(Kind::Hash) => options.has_values = false,
                    _ => Err(Refusal::fixed("ERR NOVALUES option can only be used in HSCAN"))?,
                },
                () if of.is_none() && args.keyword("type") => options.kind = Some(args.bytes()?),
                () if args.keyword("count") => match usize::try_from(args.integer()?) {
                    Ok(asked @ 1..) => options.count = asked.min(MAX_PAGE_KEYS),
                    _ => return Err(Refusal::SYNTAX),
                },
                () => return Err(Refusal::SYNTAX),
            }
        }
        Ok(options)
    }
}

pub fn scan(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (from, ScanOptions { pattern, count, kind, .. }) =
        (parse_cursor(args.bytes()?)?, ScanOptions::parse(args, None)?);
    if count.max(pattern.len()) > QUICK_KEYS {
        cx.view()?.allow_slow_work()?;
    }

    let (mut page, mut names) = (cx.scan(literal_prefix(pattern), from, count)?, Vec::new());
    page.keys
        .retain(|it| kind.is_none_or(|kind| kind.eq_ignore_ascii_case(it.kind.name().as_bytes())));
    add_matching(cx, &mut names, &page.keys, pattern, "use a smaller COUNT")?;
    let cursor = page.next.unwrap_or_default().0.to_string();
    Ok(Reply::Array(vec![Reply::bulk(cursor), Reply::Array(names)]))
}

/// The prefix that all matches of a glob share. Scanning only that prefix means that the watermarks
/// of other prefixes do not apply.
fn literal_prefix(glob: &[u8]) -> &[u8] {
    glob.split(|byte| br"*?[\".contains(byte)).next().unwrap_or_default()
}

/// Parses a cursor as leniently as Redis, which uses `strtoul`.
pub fn parse_cursor(text: &[u8]) -> Result<ScanPosition, Refusal> {
    let parse = |text: &str| match text.strip_prefix('-') {
        _ if text.is_empty() => Some(0),
        Some(digits) => digits.parse().ok().map(u64::wrapping_neg),
        None => text.parse().ok(),
    };
    let position = str::from_utf8(text).ok().and_then(parse).map(ScanPosition);
    position.ok_or(Refusal::INVALID_CURSOR)
}

fn add_matching(
    cx: &Context<'_>,
    names: &mut Vec<Reply>,
    keys: &[LiveKey],
    pattern: &[u8],
    advice: &str,
) -> Result<(), Stop> {
    for name in
        keys.iter().map(|it| it.key.as_key().name).filter(|name| glob_matches(pattern, name))
    {
        cx.charge_reply(name.len(), advice)?;
        names.push(Reply::Bulk(Bytes::copy_from_slice(name)));
    }
    Ok(())
}

pub fn randomkey(cx: &mut Context<'_>, _: Args<'_>) -> Answer {
    const SAMPLE_KEYS: usize = 16;
    // Only the leader evaluates a write, so randomness cannot make replicas differ.
    let start = ScanPosition::of(&rand::random::<u64>().to_be_bytes());
    for mut next in [Some(start), Some(ScanPosition::default())] {
        while let Some(from) = next {
            let page = cx.scan(b"", from, SAMPLE_KEYS)?;
            if !page.keys.is_empty() {
                return cx.bulk(page.keys[start.0 as usize % page.keys.len()].key.as_key().name);
            }
            next = page.next;
            if next.is_some() {
                cx.view()?.allow_slow_work()?;
            }
        }
    }
    Ok(Reply::Nil)
}
