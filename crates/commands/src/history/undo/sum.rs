//! Applies an increment to another number than the one that it was made on.

use asofkv_store::{Kind, Member};

use crate::Score;
use crate::value::LongDouble;

/// Counters are added as exact decimals with this many places, which is what `INCRBYFLOAT` prints.
const PLACES: usize = 17;
const ONE: u128 = 10u128.pow(PLACES as u32);

/// Returns `base + (new - old)`, in which a missing member counts as zero. Returns `None` if `base`
/// is not a number, or if there is no such sum.
pub fn rebased(
    kind: Kind,
    base: Option<&Member>,
    old: Option<&Member>,
    new: &Member,
) -> Option<Vec<u8>> {
    let operands = [base, old, Some(new)];
    if kind == Kind::SortedSet {
        let [base, old, new] = operands.map(|it| it.map_or(0.0, |it| Score::of(it).number()));
        let sum = Some(base + (new - old)).filter(|sum| !sum.is_nan())?;
        return Some(Score::new(sum).member(b"").value().to_vec());
    }
    let [base, old, new] = operands.map(|it| it.map_or(Some(0), |it| parse(it.value())));
    let sum = base?.checked_add(new?.checked_sub(old?)?)?;
    // `INCRBY` would have refused to go beyond 64 bits.
    let fits = |number: i128| i64::try_from(number / ONE as i128).is_ok();
    (fits(sum) || !fits(new?)).then(|| format(sum).into_bytes())
}

fn parse(text: &[u8]) -> Option<i128> {
    let plain = |text: &str| {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let is_valid = !whole.is_empty() && fraction.len() <= PLACES;
        is_valid.then(|| format!("{whole}{fraction:0<PLACES$}").parse().ok())?
    };
    let other_spelling = || plain(&LongDouble::parse(text).filter(|it| it.is_finite())?.format());
    plain(str::from_utf8(text).ok()?).or_else(other_spelling)
}

fn format(number: i128) -> String {
    let (sign, units) = (if number < 0 { "-" } else { "" }, number.unsigned_abs());
    let text = format!("{sign}{}.{:0PLACES$}", units / ONE, units % ONE);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}
