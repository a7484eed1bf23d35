//! Dates and times of day, in ISO 8601 and in the forms that common tools and logs print.
//!
//! Every function takes text in upper case. A time without an offset is in UTC.

use asofkv_store::Timestamp;
use jiff::civil::{Date, DateTime, Time, Weekday};
use jiff::fmt::strtime;
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;

use super::TimeError;

const DIGITS_ONLY_FORMATS: [&str; 3] = ["%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S"];

/// The formats found in file names, which avoid colons.
const FILE_NAME_FORMATS: [&str; 8] = [
    "%F_%H-%M-%S",
    "%F-%H-%M-%S",
    "%FT%H-%M-%S",
    "%F %H-%M-%S",
    "%F %H.%M.%S",
    "%F AT %H.%M.%S",
    "%Y%m%d-%H%M%S",
    "%Y%m%d_%H%M%S",
];

/// The orders in which the three fields of a date may come.
const DATE_FORMATS: [&str; 9] = [
    "%Y %m %d", "%Y %b %d", "%Y %B %d", "%d %m %Y", "%d %b %Y", "%d %B %Y", "%m %d %Y", "%b %d %Y",
    "%B %d %Y",
];

pub(super) fn parse(text: &str) -> Result<Timestamp, TimeError> {
    let without_utc = text.strip_suffix("UTC").or(text.strip_suffix("GMT")).unwrap_or(text);
    let without_utc = without_utc.trim_end();
    // ISO 8601 would read `15-04` as 15:00 at four hours behind UTC.
    if let [.., b'T' | b' ', b'0'..=b'2', b'0'..=b'9', b'-', b'0'..=b'5', b'0'..=b'9'] =
        without_utc.as_bytes()
    {
        return Err(TimeError::MinutesOrOffset);
    }
    iso_8601(without_utc)
        .or_else(|| in_exact_format(without_utc.trim_end_matches('Z'), &FILE_NAME_FORMATS))
        .map_or_else(|| free_form(text), Ok)
}

/// Reads a number like 20260403 or 20260403150405 as a date. As a Unix time it would be in the
/// 1970s or centuries ahead.
pub(super) fn parse_digits(text: &str) -> Option<Timestamp> {
    let is_a_plausible_year = text.starts_with("20") || (text.len() == 8 && text.starts_with('2'));
    in_exact_format(text, &DIGITS_ONLY_FORMATS).filter(|_| is_a_plausible_year)
}

/// Instants outside the range of timestamps become the nearest end of that range.
fn timestamp(local: DateTime, offset: Offset) -> Option<Timestamp> {
    let nanos = offset.to_timestamp(local).ok()?.as_nanosecond();
    Some(Timestamp(u64::try_from(nanos.max(0)).unwrap_or(u64::MAX)))
}

/// Also accepts slashes in the date, and spaces between the date, the time and the offset.
fn iso_8601(text: &str) -> Option<Timestamp> {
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
    timestamp(pieces.date().to_datetime(pieces.time().unwrap_or(Time::MIN)), offset)
}

/// `strptime` accepts fields with too few digits, so the result must also print as the same text.
fn in_exact_format(text: &str, formats: &[&str]) -> Option<Timestamp> {
    formats.iter().find_map(|&format| {
        let local = DateTime::strptime(format, text).ok()?;
        (strtime::format(format, local).ok()? == text).then(|| timestamp(local, Offset::UTC))?
    })
}

/// Tools print the same parts in many orders, as in `Fri Apr 3 15:04:05 UTC 2026` and
/// `03/Apr/2026:17:04:05 +0200`. So this finds the time of day by its colon, and then tells the
/// other words apart by their form.
fn free_form(text: &str) -> Result<Timestamp, TimeError> {
    let (before, clock, after) = split_at_time_of_day(text);
    let is_separator = |c: char| c.is_whitespace() || c == ',';
    let words = |text| str::split(text, is_separator).filter(|word: &&str| !word.is_empty());
    let (mut parts, mut date_words) = (Parts::default(), Vec::new());
    date_words.extend(words(before).filter(|word| !parts.take(word)));
    for word in words(without_comment(after)) {
        if parts.take(word) {
            continue;
        }
        if !is_zone_name(word) {
            date_words.push(word);
        } else if parts.offset.is_none() {
            // Abbreviations are not unique: CST is used in Chicago, Havana and Shanghai.
            return Err(TimeError::ZoneName);
        }
    }

    let date = date(&date_words)?;
    if parts.weekday.is_some_and(|weekday| weekday != date.weekday()) {
        return Err(TimeError::WrongWeekday);
    }
    let time = time_of_day(clock, parts.meridiem).ok_or(TimeError::Unknown)?;
    timestamp(date.to_datetime(time), parts.offset.unwrap_or(Offset::UTC)).ok_or(TimeError::Unknown)
}

/// The words of a free-form time that are neither its date nor its time of day.
#[derive(Default)]
struct Parts<'a> {
    weekday: Option<Weekday>,
    meridiem: Option<&'a str>,
    offset: Option<Offset>,
}

impl<'a> Parts<'a> {
    /// Returns false for a word that is none of these parts, or contradicts an earlier word.
    fn take(&mut self, word: &'a str) -> bool {
        let weekday = |format| strtime::parse(format, word).ok()?.weekday();
        if let Some(weekday) = weekday("%a").or_else(|| weekday("%A")) {
            *self.weekday.get_or_insert(weekday) == weekday
        } else if let Some(offset) = offset(word) {
            *self.offset.get_or_insert(offset) == offset
        } else if ["AM", "PM"].contains(&word) {
            *self.meridiem.get_or_insert(word) == word
        } else {
            // Go appends a reading of the monotonic clock, like `m=+0.25`.
            ["AT", "@", "UTC", "(UTC)", "GMT", "UT", "Z"].contains(&word) || word.starts_with("M=+")
        }
    }
}

/// Returns the text before the time of day, that time, and the text after it. The last two are
/// empty if there is no time of day.
fn split_at_time_of_day(text: &str) -> (&str, &str, &str) {
    let start = text.match_indices(':').find_map(|(colon, _)| {
        let before = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit());
        let is_hour = (1..=2).contains(&(colon - before.len())) && !before.ends_with(['+', '-']);
        is_hour.then_some(before.len())
    });
    let Some(start) = start else { return (text, "", "") };
    let (before, rest) = text.split_at(start);
    let end = rest.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c)).unwrap_or(rest.len());
    let date = before.strip_suffix([':', 'T', '_']).unwrap_or(before);
    (date, rest[..end].trim_end_matches(','), &rest[end..])
}

/// Mail and JavaScript name the zone in parentheses, after its offset.
fn without_comment(text: &str) -> &str {
    match text.split_once('(') {
        Some((before, comment)) if comment.ends_with(')') && before.contains(['+', '-']) => before,
        _ => text,
    }
}

/// Recognizes a zone name such as `CEST`, `(CEST)` or `[EUROPE/PARIS]`.
fn is_zone_name(word: &str) -> bool {
    let name = word.trim_matches(['(', ')', '[', ']']);
    let is_month = ["%b", "%B"].iter().any(|format| strtime::parse(format, name).is_ok());
    name.len() >= 3 && !is_month && name.chars().all(|c| c.is_ascii_uppercase() || "/_".contains(c))
}

/// Parses an offset such as `+0200`, `-05:30`, `+02` or `GMT+2`.
fn offset(word: &str) -> Option<Offset> {
    let word = word.strip_prefix("GMT").or(word.strip_prefix("UTC")).unwrap_or(word);
    let (sign, digits) = word.split_at_checked(1)?;
    let padding = if digits.split(':').next()?.len() == 1 { "0" } else { "" };
    let padded = format!("{sign}{padding}{digits}");
    ["%z", "%:::z"].iter().find_map(|format| strtime::parse(format, &padded).ok()?.offset())
}

fn time_of_day(clock: &str, meridiem: Option<&str>) -> Option<Time> {
    if clock.is_empty() && meridiem.is_none() {
        return Some(Time::MIN);
    }
    // The `4` of `15:4` may be what is left of 04 or of 40.
    if clock.split(['.', ',']).next()?.split(':').skip(1).any(|field| field.len() != 2) {
        return None;
    }
    let formats = match meridiem {
        Some(_) => ["%I:%M:%S%.f%p", "%I:%M%p"],
        None => ["%H:%M:%S%.f", "%H:%M"],
    };
    let text = clock.replace(',', ".") + meridiem.unwrap_or_default();
    formats.iter().find_map(|format| Time::strptime(format, &text).ok())
}

/// Succeeds only if every order of the fields that gives a valid date gives the same one.
fn date(words: &[&str]) -> Result<Date, TimeError> {
    let fields = words.iter().flat_map(|word| word.split(['-', '/', '.']));
    let fields: Vec<_> = fields.filter(|field| !field.is_empty()).map(plain_field).collect();
    let read = |fields: &[&str]| -> Vec<Date> {
        let text = fields.join(" ");
        let dates = DATE_FORMATS.iter().filter_map(|format| Date::strptime(format, &text).ok());
        dates.filter(|_| fields.len() == 3).collect()
    };
    let is_number = |field: &&str| field.bytes().all(|byte| byte.is_ascii_digit());
    let dates = read(&fields);
    let with_year: Vec<_> = dates.iter().filter(|date| date.year() >= 1900).collect();
    match with_year[..] {
        [first, ..] if with_year.iter().all(|date| *date == first) => Ok(*first),
        [_, ..] => Err(TimeError::DayOrMonthFirst),
        [] if !dates.is_empty() && fields.iter().all(|field| field.len() <= 3) => {
            Err(if fields.iter().all(is_number) {
                TimeError::DayOrMonthFirst
            } else {
                TimeError::NoYear
            })
        }
        // Syslog leaves the year out. 2000 was a leap year, so it has every day.
        [] if !read(&[&fields[..], &["2000"]].concat()).is_empty() => Err(TimeError::NoYear),
        [] => Err(TimeError::Unknown),
    }
}

/// Turns `3RD` into `3`, and the British `SEPT` into `SEP`.
fn plain_field(field: &str) -> &str {
    let day = ["ST", "ND", "RD", "TH"].iter().find_map(|suffix| field.strip_suffix(suffix));
    match day {
        Some(day) if day.parse::<u8>().is_ok() => day,
        _ if field == "SEPT" => "SEP",
        _ => field,
    }
}
