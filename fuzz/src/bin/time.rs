//! Fuzzes the parsers of times and durations. An input is the text that a client sends.

#![no_main]

use std::time::Duration;

use asofkv_commands::time::{TimeSpec, format_time, parse_duration, parse_stored_duration};
use asofkv_fuzz::{within_memory, write_seeds};
use asofkv_store::Timestamp;
use libfuzzer_sys::fuzz_target;

/// One of each form that the parsers know.
const SEEDS: &[&str] = &[
    "2026-04-03T17:04:05.25+02:00",
    "2026/04/03 15:04 UTC",
    "2026-04-03T17:04:05+02:00[Europe/Paris]",
    "20260403150405",
    "2026-04-03 at 15.04.05",
    "Fri, 3 Apr 2026 10:04:05 -0500 (CDT)",
    "[03/Apr/2026:17:04:05 +0200]",
    "Thursday, Sept 3rd 2026, 8:34:05 pm GMT+5:30",
    "2026-04-03 17:04:05.25 +0200 CEST m=+0.001234",
    "13.04.2026",
    "\"@1775228645.5\"",
    "1775228645123456789",
    "\u{feff}now - 1H30M",
    "-1.5s",
    "1w2d3h4m5s6ms7us8ns",
    "1M",
];

/// The parsers refuse text that is longer than 128 bytes, which text of this length can double to.
const SHORT_BYTES: usize = 64;

fn check_time(text: &[u8]) {
    let parsed = within_memory(0, || TimeSpec::parse(text));
    let time = match parsed {
        Ok(time) => time,
        Err(refusal) => {
            assert!(!refusal.text.contains(char::is_control), "{refusal:?}");
            return assert!(TimeSpec::parse_strictly(text).is_err());
        }
    };
    let printed = match time {
        TimeSpec::Absolute(instant) => format_time(instant),
        TimeSpec::Ago(duration) => format!("-{}ns", duration.as_nanos()),
    };
    assert_eq!(TimeSpec::parse(printed.as_bytes()), Ok(time));
    assert_eq!(TimeSpec::parse(&[b" ", text, b"\r\n"].concat()), Ok(time));
    // Only a capital `M` is ambiguous, so lower case means the same to both parsers.
    assert_eq!(TimeSpec::parse_strictly(&text.to_ascii_lowercase()), Ok(time));

    // Whatever is an instant in RFC 3339 has the meaning that another parser of it finds.
    if let Ok(Ok(instant)) = str::from_utf8(text).map(str::parse::<jiff::Timestamp>) {
        let nanos = instant.as_nanosecond().clamp(0, u64::MAX.into()) as u64;
        assert_eq!(time, TimeSpec::Absolute(Timestamp(nanos)));
    }
}

fn check_duration(text: &[u8]) {
    let duration = match within_memory(0, || parse_stored_duration(text)) {
        Ok(duration) => duration,
        Err(problem) => {
            assert!(!problem.contains(char::is_control), "{problem:?}");
            return assert!(parse_duration(text).is_err());
        }
    };
    assert_eq!(parse_duration(format!("{}ns", duration.as_nanos()).as_bytes()), Ok(duration));
    assert_eq!(parse_duration(&text.to_ascii_lowercase()), Ok(duration));

    let bare = text.trim_ascii();
    if bare.len() <= SHORT_BYTES && bare.iter().all(u8::is_ascii_graphic) && bare != b"0" {
        assert_eq!(TimeSpec::parse(&[b"-", bare].concat()), Ok(TimeSpec::Ago(duration)));
        let doubled = Some(2 * duration).filter(|&sum| sum <= Duration::from_nanos(u64::MAX));
        assert_eq!(parse_stored_duration(&bare.repeat(2)).ok(), doubled);
    }
}

fuzz_target!(init: write_seeds(SEEDS), |text| {
    check_time(text);
    check_duration(text);
});
