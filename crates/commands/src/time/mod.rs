//! Parses the times and durations that clients send, and formats times for replies.

mod calendar;
mod duration;

use std::time::Duration;

use asofkv_store::Timestamp;
use bytes::Bytes;

use self::duration::{NANOS_PER_SECOND, scale};
pub use self::duration::{duration_from_millis, parse_duration, parse_stored_duration};
use crate::{Refusal, printable};

const MAX_TEXT_BYTES: usize = 128;

/// A time as a request carries it. Text is parsed only when the request is evaluated, so an error in
/// it comes after the check of the user's rights, and only in the branch that runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TimeArg {
    Exact(Timestamp),
    /// Any spelling that [`TimeSpec::parse`] accepts.
    Text(Bytes),
}

impl TimeArg {
    pub const NOW: Self = Self::Text(Bytes::from_static(b"now"));

    /// A read at any other time needs the right to read history.
    pub(crate) fn is_now(&self) -> bool {
        matches!(self, Self::Text(text) if text.eq_ignore_ascii_case(b"now"))
    }
}

/// A parsed time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeSpec {
    Absolute(Timestamp),
    /// A time relative to the present. `now` is a duration of zero.
    Ago(Duration),
}

/// Why a time is refused. Each message continues the sentence "the time 'TEXT' …".
#[derive(Debug, thiserror::Error)]
enum TimeError {
    #[error("is not understood")]
    Unknown,
    #[error("is ambiguous, as either the day or the month could come first")]
    DayOrMonthFirst,
    #[error("is ambiguous, as its last number could be the minutes or an offset from UTC")]
    MinutesOrOffset,
    #[error("{}", duration::MINUTES_OR_MONTHS)]
    MinutesOrMonths,
    #[error("is too small for a Unix time, as it would be read as {}", format_time(*.0))]
    SmallNumber(Timestamp),
    #[error("has no four-digit year")]
    NoYear,
    #[error("has a weekday that does not match its date")]
    WrongWeekday,
    #[error("has a zone name instead of an offset like +02:00, so it is not understood")]
    ZoneName,
}

impl TimeSpec {
    pub fn parse(input: &[u8]) -> Result<Self, Refusal> {
        Self::read(input).map_err(|error| refusal(input, error))
    }

    /// Parses a time that decides which data is kept. Unlike [`TimeSpec::parse`], it refuses `-1M`,
    /// which may have been meant as a month ago.
    pub fn parse_strictly(input: &[u8]) -> Result<Self, Refusal> {
        match Self::parse(input)? {
            Self::Ago(_) if trim(input).is_some_and(duration::may_mean_months) => {
                Err(refusal(input, TimeError::MinutesOrMonths))
            }
            time => Ok(time),
        }
    }

    fn read(input: &[u8]) -> Result<Self, TimeError> {
        let written = trim(input).map(unquote).ok_or(TimeError::Unknown)?;
        let text = written.to_ascii_uppercase();
        let ago = |text| duration::parse_upper_case(text).map(Self::Ago).ok_or(TimeError::Unknown);
        if let Some(duration) = text.strip_prefix('-') {
            return ago(duration);
        }
        match text.strip_prefix("NOW").map(str::trim_start) {
            None => absolute_time(&text).map(Self::Absolute),
            Some("") => Ok(Self::Ago(Duration::ZERO)),
            // Grafana and Elasticsearch write a month ago as `now-1M`.
            Some(_) if duration::may_mean_months(written) => Err(TimeError::MinutesOrMonths),
            Some(rest) => ago(rest.strip_prefix('-').ok_or(TimeError::Unknown)?),
        }
    }
}

fn refusal(input: &[u8], error: TimeError) -> Refusal {
    Refusal::new(format!(
        "ERR the time '{}' {error}; write it like 2026-04-03T15:04:05Z, 2026-04-03, \
         1775228645 (Unix time), -5m or now",
        printable(input)
    ))
}

/// Formats a time as RFC 3339 in UTC. It has all nine fraction digits, so it parses back to the
/// same instant.
pub fn format_time(time: Timestamp) -> String {
    let instant = jiff::Timestamp::from_nanosecond(time.0.into()).unwrap_or(jiff::Timestamp::MAX);
    format!("{instant:.9}")
}

/// Like [`format_time`], for a deadline, which may lie beyond the range of timestamps.
pub fn format_unix_ms(unix_ms: i64) -> String {
    format!("{:.9}", jiff::Timestamp::from_millisecond(unix_ms).unwrap_or(jiff::Timestamp::MAX))
}

/// Removes the spaces or byte-order mark that pasting leaves around a text.
fn trim(input: &[u8]) -> Option<&str> {
    let text = str::from_utf8(input).ok()?;
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    (text.len() <= MAX_TEXT_BYTES).then_some(text)
}

/// Removes the quotes of a JSON string, or the brackets that logs put around a time.
fn unquote(text: &str) -> &str {
    let inside = |(open, close)| text.strip_prefix(open)?.strip_suffix(close);
    [('"', '"'), ('\'', '\''), ('[', ']')].into_iter().find_map(inside).unwrap_or(text)
}

fn absolute_time(text: &str) -> Result<Timestamp, TimeError> {
    // GNU date and systemd mark a Unix time with an `@`.
    let number = text.strip_prefix('@').unwrap_or(text);
    match scale(number, 1) {
        Some(whole) => calendar::parse_digits(text).map_or_else(|| unix_time(number, whole), Ok),
        None => calendar::parse(text),
    }
}

/// The size of the number tells its unit. For instants from 1973 to 5138, the ranges of the four
/// units do not overlap.
fn unix_time(number: &str, whole: u128) -> Result<Timestamp, TimeError> {
    let unit_nanos = match whole {
        ..100_000_000_000 => NANOS_PER_SECOND,
        100_000_000_000..100_000_000_000_000 => 1_000_000,
        100_000_000_000_000..100_000_000_000_000_000 => 1_000,
        _ => 1,
    };
    let nanos = scale(number, unit_nanos).ok_or(TimeError::Unknown)?;
    let time = Timestamp(u64::try_from(nanos).unwrap_or(u64::MAX));
    // Programs pass 0 or 1 for the beginning of time. Any other small number is more likely a
    // year, a version number or a spreadsheet's count of days than an instant before 1973.
    if (2..100_000_000).contains(&whole) { Err(TimeError::SmallNumber(time)) } else { Ok(time) }
}
