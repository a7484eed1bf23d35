//! The commands on sets, and the set algebra that sorted sets share with them.

use ahash::HashSet;
use asofkv_store::Kind::Set;
use asofkv_store::{Collection, Member};
use bytes::Bytes;

use super::members::{self, NOT_POSITIVE, listed, sample};
use crate::eval::{Answer, Context, Edit, Stop};
use crate::{Args, Refusal, Reply};

/// Returns whether the member is new. Adding an existing member makes no version.
fn add(set: &mut Edit, member: &[u8]) -> bool {
    set.get(member).is_none() && set.put(Member::new(member, 0, b""))
}

pub fn sadd(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let name = args.bytes()?;
    let mut set = cx.edit(name, Set)?;
    let added = args.0.iter().filter(|member| add(&mut set, member)).count();
    cx.save(name, set).map(|()| Reply::count(added))
}

pub fn srem(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    members::remove(cx, args, Set)
}

pub fn smove(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (from, to, member) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let mut source = cx.edit(from, Set)?;
    if source.is_empty() {
        return Ok(Reply::flag(false));
    }
    let mut destination = cx.edit(to, Set)?;
    let is_moved = source.remove(member).is_some();
    if is_moved && from != to {
        add(&mut destination, member);
        cx.save(from, source)?;
        cx.save(to, destination)?;
    }
    Ok(Reply::flag(is_moved))
}

pub fn spop(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let name = args.bytes()?;
    let count = match args.0.len() {
        0 => None,
        1 => Some(args.at_least(0, NOT_POSITIVE)?),
        _ => return Err(Refusal::SYNTAX.into()),
    };
    let mut set = cx.edit(name, Set)?;
    let before = set.clone();
    let chosen = sample(cx, &before, count.unwrap_or(1) as i64)?;
    chosen.iter().for_each(|member| _ = set.remove(member.name()));
    let mut popped = cx.each(chosen, |member| cx.item(member.name()))?;
    cx.save(name, set)?;
    Ok(if count.is_some() { Reply::Set(popped) } else { popped.pop().unwrap_or(Reply::Nil) })
}

pub fn scard(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    members::size(cx, args, Set)
}

pub fn sismember(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    Ok(Reply::flag(cx.member(args.bytes()?, Set, args.bytes()?)?.is_some()))
}

pub fn smismember(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    members::look_up(cx, args, Set, |member| Ok(Reply::flag(member.is_some())))
}

pub fn smembers(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    reply(cx, &cx.members(args.bytes()?, Set)?)
}

fn reply(cx: &Context<'_>, set: &Collection) -> Answer {
    cx.each(listed(set), |member| cx.item(member.name())).map(Reply::Set)
}

pub fn srandmember(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    if args.0.len() > 2 {
        return Err(Refusal::SYNTAX.into());
    }
    members::random(cx, args, Set, "", |_| Ok(Reply::Nil))
}

pub fn sscan(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    members::scan(cx, args, Set)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Algebra {
    Union,
    Intersection,
    Difference,
}

impl Algebra {
    /// The members of the result. For a union, the same member may come more than once.
    pub fn members<'a>(
        self,
        cx: &Context<'_>,
        sets: &'a [Collection],
    ) -> Result<impl Iterator<Item = &'a Member> + use<'a>, Stop> {
        let size = |sets: &[Collection]| sets.iter().map(Collection::len).sum::<usize>();
        let smallest =
            sets.iter().min_by_key(|set| set.len()).map_or(&[][..], std::slice::from_ref);
        // `sources` supply the candidates. Each candidate is looked up in the sets `asked`. The
        // sets `excluded` are read in full instead, where that is cheaper.
        let (sources, asked, excluded) = match (self, sets.split_at(1)) {
            (Self::Union, _) => (sets, &[][..], &[][..]),
            (Self::Intersection, _) => (smallest, sets, &[][..]),
            (Self::Difference, (first, rest)) if size(first) * rest.len() > size(rest) => {
                (first, &[][..], rest)
            }
            (Self::Difference, (first, rest)) => (first, rest, &[][..]),
        };
        cx.check_work(size(sources) * asked.len().max(1) + size(excluded))?;
        let excluded: HashSet<_> =
            excluded.iter().flat_map(Collection::iter).map(Member::name).collect();
        Ok(sources.iter().flat_map(Collection::iter).filter(move |member| {
            let agrees =
                |set: &Collection| set.get(member.name()).is_some() == (self == Self::Intersection);
            !excluded.contains(member.name()) && asked.iter().all(agrees)
        }))
    }

    fn of_sets(self, cx: &Context<'_>, names: &[Bytes]) -> Result<Collection, Stop> {
        let (sets, mut result) =
            (cx.each(names, |name| cx.members(name, Set))?, Collection::new(Set));
        self.members(cx, &sets)?.for_each(|member| _ = result.insert(member.clone()));
        Ok(result)
    }

    fn store(self, cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
        let (name, result) = (args.bytes()?, self.of_sets(cx, args.0)?);
        store(cx, name, result)
    }
}

/// Replaces whatever the key holds, and replies with the new size.
pub fn store(cx: &mut Context<'_>, name: &[u8], members: Collection) -> Answer {
    let size = Reply::count(members.len());
    cx.save(name, Edit::replacing(members)).map(|()| size)
}

pub fn sunion(cx: &mut Context<'_>, names: Args<'_>) -> Answer {
    reply(cx, &Algebra::Union.of_sets(cx, names.0)?)
}

pub fn sinter(cx: &mut Context<'_>, names: Args<'_>) -> Answer {
    reply(cx, &Algebra::Intersection.of_sets(cx, names.0)?)
}

pub fn sdiff(cx: &mut Context<'_>, names: Args<'_>) -> Answer {
    reply(cx, &Algebra::Difference.of_sets(cx, names.0)?)
}

pub fn sunionstore(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    Algebra::Union.store(cx, args)
}

pub fn sinterstore(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    Algebra::Intersection.store(cx, args)
}

pub fn sdiffstore(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    Algebra::Difference.store(cx, args)
}

pub fn sintercard(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let keys = args.at_least(1, "ERR numkeys should be greater than 0")?;
    let too_few = Refusal::fixed("ERR Number of keys can't be greater than number of args");
    let (names, limit) = (args.0.split_off(..keys).ok_or(too_few)?, parse_card_limit(args)?);
    count_shared(cx, &cx.each(names, |name| cx.members(name, Set))?, limit)
}

pub fn parse_card_limit(mut args: Args<'_>) -> Result<usize, Refusal> {
    let mut limit = 0;
    while args.0.len() > 1 && args.keyword("limit") {
        limit = args.at_least(0, "ERR LIMIT can't be negative")?;
    }
    args.end().map(|()| if limit == 0 { usize::MAX } else { limit })
}

pub fn count_shared(cx: &Context<'_>, sets: &[Collection], limit: usize) -> Answer {
    Ok(Reply::count(Algebra::Intersection.members(cx, sets)?.take(limit).count()))
}
