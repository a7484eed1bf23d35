//! The positions that name a list's elements (fractional indexing).
//!
//! Positions sort in the order of the list, and there is always another position between two. So an
//! insertion or removal never renames other elements. A position is a fraction in big-endian digits
//! of 64 bits, and its last digit is never zero.

use asofkv_store::{Collection, Member};

const MIDDLE: u64 = 1 << 63;
/// A push leaves this gap. It allows 2^47 pushes at each end before a name needs a second digit.
const STEP: u64 = 1 << 16;

/// Returns a position between two others. An empty `low` is the start of the list, and an empty
/// `high` is its end.
pub fn between(low: &[u8], high: &[u8]) -> Vec<u8> {
    let (mut low, mut high, mut name) = (low.as_chunks().0, high.as_chunks().0, Vec::new());
    loop {
        let [below, above] = [low, high].map(|rest| rest.first().copied().map(u64::from_be_bytes));
        let (floor, ceiling) = (below.unwrap_or(0), above.unwrap_or(u64::MAX));
        let last = match (below, above) {
            (None, None) => Some(MIDDLE),
            (Some(_), None) if ceiling - floor > STEP => Some(floor + STEP),
            (None, Some(_)) if ceiling > STEP => Some(ceiling - STEP),
            _ => Some(floor.midpoint(ceiling)).filter(|&digit| digit > floor),
        };
        name.extend(last.unwrap_or(floor).to_be_bytes());
        if last.is_some() {
            return name;
        }
        low = low.get(1..).unwrap_or_default();
        high = if above == Some(floor) { &high[1..] } else { &[] };
    }
}

/// Makes an element that will have this index once it is inserted.
pub fn new_element(list: &Collection, index: usize, value: &[u8]) -> Member {
    let [low, high] = [index.checked_sub(1), Some(index)]
        .map(|index| index.and_then(|index| list.at(index)).map_or(&[][..], Member::name));
    Member::new(&between(low, high), 0, value)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Inserts after the element that `place` picks, and returns the longest name.
    fn longest_after(inserts: usize, place: impl Fn(usize) -> usize) -> usize {
        let mut names = vec![Vec::new(), Vec::new()];
        for count in 0..inserts {
            let at = place(count);
            names.insert(at + 1, between(&names[at], &names[at + 1]));
        }
        assert!(names[1..=inserts].is_sorted_by(|one, next| one < next));
        names.iter().map(Vec::len).max().unwrap()
    }

    #[test]
    fn names_sort_as_inserted_and_grow_only_for_a_zigzag() {
        assert_eq!(longest_after(5000, |_| 0), 8);
        assert_eq!(longest_after(5000, |count| count), 8);
        assert_eq!(longest_after(5000, |count| count.min(1)), 16);
        assert_eq!(longest_after(5000, |count| count.saturating_sub(1)), 16);
        assert!(longest_after(5000, |count| count * 7919 % (count + 1)) <= 32);
        assert!(longest_after(5000, |count| count / 2) < 5000 / 2);
    }
}
