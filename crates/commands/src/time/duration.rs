//! Parses durations such as `1h30m`.

use std::time::Duration;

use super::trim;
use crate::printable;

pub(super) const NANOS_PER_SECOND: u128 = 1_000_000_000;

pub(super) const MINUTES_OR_MONTHS: &str = "is ambiguous, as a capital M could mean minutes or \
    months; use 1m for a minute, or 30d for a month";

/// Parses a duration that decides when data is removed, such as a retention, a hold or a TTL.
/// It refuses `1M`, because a month read as a minute would lose data.
pub fn parse_duration(input: &[u8]) -> Result<Duration, String> {
    let duration = parse_stored_duration(input)?;
    if trim(input).is_some_and(may_mean_months) {
        return Err(format!("'{}' {MINUTES_OR_MONTHS}", printable(input)));
    }
    Ok(duration)
}

/// Parses a duration in any letter case, so that `1M` is one minute. Settings are stored as they
/// were written, so what this function accepts must never change its meaning. It also serves
/// durations that cannot cost data, such as timeouts.
pub fn parse_stored_duration(input: &[u8]) -> Result<Duration, String> {
    trim(input)
        .and_then(|text| parse_upper_case(&text.to_ascii_uppercase()))
        .ok_or_else(|| not_a_duration(input))
}

/// Accepts the same range as [`parse_duration`], which is about 584 years.
pub fn duration_from_millis(millis: u64) -> Result<Duration, String> {
    let nanos = millis.checked_mul(1_000_000);
    nanos.map(Duration::from_nanos).ok_or_else(|| not_a_duration(format!("{millis}ms").as_bytes()))
}

fn not_a_duration(input: &[u8]) -> String {
    format!("'{}' is not a duration like 500ms, 90s, 1h30m, 90d or 2w", printable(input))
}

/// Whether the text has a capital `M` that its neighbours do not show to be minutes. They do in
/// `1H30M` and `5M30S`, but not in `1M` or `1M15D`.
pub(super) fn may_mean_months(text: &str) -> bool {
    let units = text.split(|c: char| !c.is_ascii_alphabetic()).filter(|unit| !unit.is_empty());
    let units: Vec<_> = units.collect();
    let is_one_of = |index: Option<usize>, names: &[&str]| {
        let unit = index.and_then(|index| units.get(index));
        unit.is_some_and(|unit| names.iter().any(|name| unit.eq_ignore_ascii_case(name)))
    };
    (0..units.len()).any(|index| {
        units[index] == "M"
            && !is_one_of(index.checked_sub(1), &["w", "d", "h"])
            && !is_one_of(Some(index + 1), &["s", "ms", "us", "ns"])
    })
}

pub(super) fn parse_upper_case(mut text: &str) -> Option<Duration> {
    if text == "0" {
        return Some(Duration::ZERO);
    }
    let mut nanos = 0u128;
    loop {
        let (number, rest) = text.split_at(text.find(|c: char| c.is_ascii_alphabetic())?);
        let unit_len = rest.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(rest.len());
        let unit_nanos = match &rest[..unit_len] {
            "NS" => 1,
            "US" => 1_000,
            "MS" => 1_000_000,
            "S" => NANOS_PER_SECOND,
            "M" => NANOS_PER_SECOND * 60,
            "H" => NANOS_PER_SECOND * 3600,
            "D" => NANOS_PER_SECOND * 86_400,
            "W" => NANOS_PER_SECOND * 86_400 * 7,
            _ => return None,
        };
        nanos = nanos.checked_add(scale(number.trim(), unit_nanos)?)?;
        text = &rest[unit_len..];
        if text.is_empty() {
            return u64::try_from(nanos).ok().map(Duration::from_nanos);
        }
    }
}

/// Converts a decimal number of units to nanoseconds, without floating point. Fractions of a
/// nanosecond are dropped.
pub(super) fn scale(number: &str, unit_nanos: u128) -> Option<u128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
    let digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    if !digits(whole) || !digits(fraction) {
        return None;
    }
    let fraction = &fraction[..fraction.len().min(18)];
    let part = fraction.parse::<u128>().ok()? * unit_nanos / 10u128.pow(fraction.len() as u32);
    whole.parse::<u128>().ok()?.checked_mul(unit_nanos)?.checked_add(part)
}
