//! Times and durations, as people and programs spell them.

use std::time::Duration;

use asofkv_store::Timestamp;
use jiff::civil::Time;
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;

use crate::{Refusal, printable};

const NANOS_PER_SECOND: u128 = 1_000_000_000;
const MAX_TEXT_BYTES: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeSpec {
    Absolute(Timestamp),
    /// `now` is zero ago.
    Ago(Duration),
}

impl TimeSpec {
    pub fn parse(input: &[u8]) -> Result<Self, Refusal> {
        let refuse = |problem: &str| {
            Refusal::new(format!(
                "ERR the time '{}' {problem}; write it like 2026-04-03T15:04:05Z, 2026-04-03, \
                 1775228645 (Unix time), -5m or now",
                printable(input)
            ))
        };
        let text = tidy(input).ok_or_else(|| refuse("is not understood"))?;
        let time = match text.strip_prefix('-') {
            _ if text == "NOW" => Some(Self::Ago(Duration::ZERO)),
            Some(ago) => duration(ago).map(Self::Ago),
            None => unix_time(&text).or_else(|| calendar_time(&text)).map(Self::Absolute),
        };
        time.ok_or_else(|| match text.split(['/', '.', '-']).collect::<Vec<_>>()[..] {
            [day_or_month, _, _, ..] if (1..=2).contains(&day_or_month.len()) => {
                refuse("is ambiguous, as either the day or the month could come first")
            }
            _ => refuse("is not understood"),
        })
    }
}

/// RFC 3339 in UTC, with all nine fraction digits, so that it reads back as the same instant.
pub fn format_time(time: Timestamp) -> String {
    let instant = jiff::Timestamp::from_nanosecond(time.0.into()).unwrap_or(jiff::Timestamp::MAX);
    format!("{instant:.9}")
}

/// Like [`format_time`], for a deadline, which may lie beyond the range of timestamps.
pub fn format_unix_ms(unix_ms: i64) -> String {
    format!("{:.9}", jiff::Timestamp::from_millisecond(unix_ms).unwrap_or(jiff::Timestamp::MAX))
}

pub fn parse_duration(input: &[u8]) -> Result<Duration, String> {
    tidy(input).as_deref().and_then(duration).ok_or_else(|| {
        format!("'{}' is not a duration like 500ms, 90s, 1h30m, 90d or 2w", printable(input))
    })
}

/// Upper case, without the spaces or byte-order mark that pasting leaves around it.
fn tidy(input: &[u8]) -> Option<String> {
    let text = str::from_utf8(input).ok()?;
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    (text.len() <= MAX_TEXT_BYTES).then(|| text.to_ascii_uppercase())
}

fn duration(mut text: &str) -> Option<Duration> {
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

/// A decimal number of units in nanoseconds, exactly, with any remainder cut off.
fn scale(number: &str, unit_nanos: u128) -> Option<u128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
    let digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    if !digits(whole) || !digits(fraction) {
        return None;
    }
    let fraction = &fraction[..fraction.len().min(18)];
    let part = fraction.parse::<u128>().ok()? * unit_nanos / 10u128.pow(fraction.len() as u32);
    whole.parse::<u128>().ok()?.checked_mul(unit_nanos)?.checked_add(part)
}

/// The size tells the unit: every instant from 1973 to 5138 has its own range in each.
fn unix_time(text: &str) -> Option<Timestamp> {
    // 20260403 is a date, not a moment in August 1970.
    if text.len() == 8 && text.starts_with('2') && calendar_time(text).is_some() {
        return None;
    }
    let unit_nanos = match scale(text, 1)? {
        ..100_000_000_000 => NANOS_PER_SECOND,
        100_000_000_000..100_000_000_000_000 => 1_000_000,
        100_000_000_000_000..100_000_000_000_000_000 => 1_000,
        _ => 1,
    };
    Some(Timestamp(u64::try_from(scale(text, unit_nanos)?).unwrap_or(u64::MAX)))
}

fn calendar_time(text: &str) -> Option<Timestamp> {
    let text = text.strip_suffix("UTC").or(text.strip_suffix("GMT")).unwrap_or(text);
    let text = if text.find('/') == Some(4) { text.replacen('/', "-", 2) } else { text.to_owned() };
    let mut words = text.split_whitespace();
    let mut iso = words.next()?.to_owned();
    for word in words {
        let is_zone = word.starts_with(['+', '-', 'Z']);
        match (iso.contains('T'), is_zone) {
            (true, true) => {}
            (true, false) => return None,
            (false, true) => iso += "T00",
            (false, false) => iso += "T",
        }
        iso += word;
    }

    let pieces = Pieces::parse(&iso).ok()?;
    let offset = match pieces.to_numeric_offset() {
        Some(offset) => offset,
        // A named zone would need a time zone database to place it.
        None if pieces.time_zone_annotation().is_some() => return None,
        None => Offset::UTC,
    };
    let local = pieces.date().to_datetime(pieces.time().unwrap_or(Time::MIN));
    let nanos = offset.to_timestamp(local).ok()?.as_nanosecond();
    Some(Timestamp(u64::try_from(nanos.max(0)).unwrap_or(u64::MAX)))
}
