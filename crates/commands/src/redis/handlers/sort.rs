//! `SORT`, which orders a list, set or sorted set by its elements or by the values of other keys.

use std::borrow::Cow;

use asofkv_store::{Collection, Kind, Member, Version};
use bytes::Bytes;

use super::lists::list_of;
use super::members::listed;
use super::sets::store;
use crate::acl::Scope;
use crate::eval::{Answer, Context, Stop};
use crate::{Args, Refusal, Reply, Score};

#[derive(Default)]
struct Options<'a> {
    by: Option<&'a [u8]>,
    /// Set by a `BY` pattern without a star, which turns sorting off.
    keeps_order: bool,
    limit: Option<(i64, i64)>,
    gets: Vec<&'a [u8]>,
    is_descending: bool,
    is_alphabetic: bool,
    destination: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn parse(mut args: Args<'a>, may_store: bool) -> Result<Self, Refusal> {
        let mut options = Self::default();
        while !args.is_empty() {
            match () {
                () if args.keyword("asc") => options.is_descending = false,
                () if args.keyword("desc") => options.is_descending = true,
                () if args.keyword("alpha") => options.is_alphabetic = true,
                () if args.0.len() > 2 && args.keyword("limit") => {
                    options.limit = Some((args.integer()?, args.integer()?));
                }
                () if may_store && args.keyword("store") => {
                    options.destination = Some(args.bytes()?)
                }
                () if args.keyword("get") => options.gets.push(args.bytes()?),
                () if args.keyword("by") => {
                    options.keeps_order |= !options.by.insert(args.bytes()?).contains(&b'*');
                }
                () => return Err(Refusal::SYNTAX),
            }
        }
        Ok(options)
    }

    fn sort<'e>(&self, cx: &Context<'_>, elements: Vec<&'e [u8]>) -> Result<Vec<&'e [u8]>, Stop> {
        let mut keyed = cx.each(elements, |element| {
            let weight = self.by.map_or(Ok(Some(element.into())), |by| look_up(cx, by, element))?;
            if self.is_alphabetic {
                cx.charge_reply(
                    weight.as_ref().map_or(0, |text| text.len()),
                    "sort fewer elements",
                )?;
                return Ok((None, weight, element));
            }
            let score = Score::parse_leniently(&weight.unwrap_or_default());
            let unfit = Refusal::fixed("ERR One or more scores can't be converted into double");
            Ok((Some(score.ok_or(unfit)?), None, element))
        })?;
        keyed.sort_unstable();
        Ok(keyed.into_iter().map(|(_, _, element)| element).collect())
    }
}

/// Evaluates a `BY` or `GET` pattern. `#` stands for the element itself. Otherwise the element
/// replaces the first `*` to give a key's name, which may be followed by `->field`.
fn look_up<'e>(
    cx: &Context<'_>,
    pattern: &[u8],
    element: &'e [u8],
) -> Result<Option<Cow<'e, [u8]>>, Stop> {
    let Some(star) = pattern.iter().position(|&byte| byte == b'*') else {
        return Ok((pattern == b"#").then_some(element.into()));
    };
    let rest = &pattern[star + 1..];
    let arrow = rest.windows(3).position(|window| window.starts_with(b"->"));
    let name = [&pattern[..star], element, &rest[..arrow.unwrap_or(rest.len())]].concat();
    cx.require(cx.reading, Scope::Key(&name))?;
    let Some(version) = cx.get(&name)? else { return Ok(None) };
    let value = match arrow {
        None => cx.with_value(cx.key(&name), version)?.value().map(<[u8]>::to_vec),
        Some(_) if version.kind() != Some(Kind::Hash) => None,
        Some(at) => {
            cx.member(&name, Kind::Hash, &rest[at + 2..])?.map(|field| field.value().to_vec())
        }
    };
    Ok(value.map(Cow::Owned))
}

pub fn sort(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    run(cx, args.bytes()?, &Options::parse(args, true)?)
}

pub fn sort_ro(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    run(cx, args.bytes()?, &Options::parse(args, false)?)
}

fn run(cx: &mut Context<'_>, name: &[u8], options: &Options<'_>) -> Answer {
    let members = match cx.get(name)?.as_ref().and_then(Version::kind) {
        None => Collection::new(Kind::List),
        Some(kind @ (Kind::List | Kind::Set | Kind::SortedSet)) => cx.members(name, kind)?,
        Some(_) => return Err(Refusal::WRONG_TYPE.into()),
    };
    let is_set = members.kind() == Kind::Set;
    let text = if members.kind() == Kind::List { Member::value } else { Member::name };
    let mut elements = cx.each(listed(&members), |member| Ok(text(member)))?;
    if !options.keeps_order {
        elements = options.sort(cx, elements)?;
    } else if is_set && options.destination.is_some() {
        elements.sort_unstable();
    }
    if options.is_descending && !(options.keeps_order && is_set && options.destination.is_none()) {
        elements.reverse();
    }

    let (offset, count) = options.limit.unwrap_or((0, -1));
    let page = elements.iter().skip(offset.max(0) as usize);
    let patterns = if options.gets.is_empty() { &[&b"#"[..]] } else { &options.gets[..] };
    let mut values = Vec::new();
    let page = page.take(usize::try_from(count).unwrap_or(usize::MAX));
    cx.check_work(page.len() * patterns.len())?;
    for element in page {
        for pattern in patterns {
            let value = look_up(cx, pattern, element)?;
            cx.charge_reply(value.as_ref().map_or(0, |value| value.len()), "use a LIMIT")?;
            values.push(value.map(|value| Bytes::from(value.into_owned())));
        }
    }
    match options.destination {
        Some(name) => {
            store(cx, name, list_of(values.iter().map(|v| v.as_deref().unwrap_or_default())))
        }
        None => Ok(Reply::Array(
            values.into_iter().map(|v| v.map_or(Reply::Nil, Reply::Bulk)).collect(),
        )),
    }
}
