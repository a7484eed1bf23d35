//! Gives the elements of a list names that are valid in both states of a replay.
//!
//! A stored name only orders an element among those that the list really has. It says nothing about
//! an element that a left-out write has removed, and it may even be the name that such an element had.

use asofkv_store::{Collection, Kind, Member, Method};

use super::state::State;
use super::step::Action;
use crate::value::list_position::between;

/// The search for an element that an earlier undo has put back ends after this many.
const SEARCHED_ELEMENTS: usize = 1024;

/// Follows a change to the real list, whose `stored` elements have the same ranks as those of
/// `actual`. Returns the changed element under the name that it has in the replay.
pub fn follow(
    stored: &mut Collection,
    [actual, wanted]: [&State; 2],
    (action, element): (Action, Member),
    method: Method,
) -> Member {
    let rank = stored.partition_point(|other| other.name() < element.name());
    let existed = match action {
        Action::Remove => stored.remove(element.name()),
        _ => stored.insert(element.clone()),
    };
    let name_at = |rank| actual.of_kind(Kind::List)?.at(rank).map(Member::name);
    let (low, high) = (rank.checked_sub(1).and_then(name_at), name_at(rank));
    let renamed = |name: &[u8]| Member::new(name, 0, element.value());
    if let (Some(_), Some(name)) = (existed, high) {
        return renamed(name);
    }

    // These are the elements between the new one's neighbours that only `wanted` has.
    let none = Collection::new(Kind::List);
    let wanted = wanted.of_kind(Kind::List).unwrap_or(&none);
    let start = wanted.partition_point(|other| low.is_some_and(|low| other.name() <= low));
    let end = wanted.partition_point(|other| high.is_none_or(|high| other.name() < high));
    let gap = |is_reversed| wanted.range(start..end, is_reversed);
    if method == Method::Undo
        && let Some(same) =
            gap(false).take(SEARCHED_ELEMENTS).find(|it| it.value() == element.value())
    {
        return renamed(same.name());
    }
    let (low, high) = match method {
        // An undo puts elements back from left to right, so the gap is left for the next ones.
        Method::Prepend | Method::Undo => (low, gap(false).next().map(Member::name).or(high)),
        _ => (gap(true).next().map(Member::name).or(low), high),
    };
    renamed(&between(low.unwrap_or_default(), high.unwrap_or_default()))
}
