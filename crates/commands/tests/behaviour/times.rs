//! The spellings of times and durations that are accepted, and those that are refused.

use std::time::Duration;

use asofkv_commands::time::{TimeSpec, format_time, parse_duration, parse_stored_duration};
use asofkv_store::Timestamp;
use proptest::prelude::*;

/// 2026-04-03T15:04:05Z.
const INSTANT: u64 = 1_775_228_645_000_000_000;
const SECOND: u64 = 1_000_000_000;
const DAY: u64 = 86_400 * SECOND;
const MIDNIGHT: u64 = INSTANT - (15 * 3600 + 4 * 60 + 5) * SECOND;

#[test]
fn every_spelling_of_an_instant_is_read() {
    let spellings: [(u64, &[&str]); 6] = [
        (
            INSTANT,
            &[
                "2026-04-03T15:04:05Z",
                "2026-04-03t15:04:05z",
                "2026-04-03 15:04:05",
                "2026-04-03T15:04:05",
                "2026-04-03 15:04:05 UTC",
                "2026-04-03 15:04:05 utc",
                "2026-04-03T15:04:05 Z",
                "2026-04-03T17:04:05+02:00",
                "2026-04-03 17:04:05 +02:00",
                "2026-04-03T17:04:05+0200",
                "2026-04-03 17:04:05 +0200",
                "2026-04-03T17:04:05+02",
                "2026-04-03 17:04:05 +02",
                "2026-04-03 09:34:05 -05:30",
                "2026-04-03 15:04:05 +0000 UTC",
                "2026-04-03T15:04:05.000000000Z",
                "20260403T150405Z",
                "2026/04/03 15:04:05",
                " \t2026-04-03T15:04:05Z \r\n",
                "\u{feff}2026-04-03T15:04:05Z",
                "1775228645",
                "1775228645.0",
                "1775228645000",
                "1775228645000000",
                "1775228645000000000",
                " 1775228645 ",
            ],
        ),
        (
            INSTANT + 123_456_789,
            &["2026-04-03T15:04:05.123456789Z", "1775228645.123456789", "1775228645123456789"],
        ),
        (
            INSTANT + 500_000_000,
            &["2026-04-03 15:04:05.5", "2026-04-03T15:04:05,5Z", "1775228645.5", "1775228645500"],
        ),
        (
            INSTANT - 5 * SECOND,
            &[
                "2026-04-03T15:04",
                "2026-04-03 15:04Z",
                "2026-04-03 17:04 +02",
                "2026-04-03 15:04 UTC",
            ],
        ),
        (MIDNIGHT, &["2026-04-03", "2026-04-03 UTC", "20260403", "2026/04/03"]),
        (0, &["0", "1970-01-01", "1969-07-20"]),
    ];
    for (nanos, texts) in spellings {
        for text in texts {
            assert_eq!(
                TimeSpec::parse(text.as_bytes()),
                Ok(TimeSpec::Absolute(Timestamp(nanos))),
                "{text:?}"
            );
        }
    }
}

#[test]
fn times_pasted_from_common_tools_and_logs_are_read() {
    let whole_seconds = [
        "Fri Apr  3 15:04:05 UTC 2026",
        "Fri Apr  3 03:04:05 PM UTC 2026",
        "Fri 03 Apr 2026 03:04:05 PM UTC",
        "Fri Apr  3 18:04:05 +03 2026",
        "Fri Apr 3 17:04:05 2026 +0200",
        "Fri Apr  3 15:04:05 2026",
        "Fri, 03 Apr 2026 15:04:05 GMT",
        "Fri, 3 Apr 2026 10:04:05 -0500 (CDT)",
        "Fri 2026-04-03 15:04:05 UTC",
        "03/Apr/2026:17:04:05 +0200",
        "[03/Apr/2026:17:04:05 +0200]",
        "Fri Apr 03 2026 17:04:05 GMT+0200 (Central European Summer Time)",
        "Friday, April 3, 2026 at 3:04:05\u{202f}PM",
        "April 3rd 2026, 8:34:05 pm GMT+5:30",
        "2026-04-03 17:04:05 +0200 CEST",
        "2026-04-03 18:04:05 +0300 +03",
        "2026-04-03 17:04:05 UTC+02:00",
        "2026-4-3T9:04:05-06:00",
        "2026.04.03 15:04:05",
        "April 3, 2026, 15:04:05 (UTC)",
        "\"2026-04-03T15:04:05Z\"",
        "2026-04-03_15-04-05",
        "2026-04-03 15-04-05",
        "2026-04-03T15-04-05Z",
        "2026-04-03 at 15.04.05",
        "20260403-150405",
        "20260403150405",
        "@1775228645",
    ];
    let with_fraction = [
        "03 Apr 2026 15:04:05.250",
        "03-Apr-2026 15:04:05,250",
        "Apr 3, 2026 @ 15:04:05.250",
        "[Fri Apr 03 15:04:05.250000 2026]",
        "2026-04-03 17:04:05.25 +0200 CEST m=+0.001234",
    ];
    let others = [
        ("2026-04-03 9:04", MIDNIGHT + (9 * 3600 + 4 * 60) * SECOND),
        ("2026-04-03 3:04 PM", INSTANT - 5 * SECOND),
        ("2026-04-03 12:00AM", MIDNIGHT),
        ("2026-04-03 12:00 PM", MIDNIGHT + 12 * 3600 * SECOND),
        ("202604031504", INSTANT - 5 * SECOND),
        ("3 April 2026", MIDNIGHT),
        ("3 Sept 2026", MIDNIGHT + 153 * DAY),
        ("13.04.2026 15:04:05", INSTANT + 10 * DAY),
        ("4/13/2026, 3:04:05 PM", INSTANT + 10 * DAY),
        ("04/04/2026", MIDNIGHT + DAY),
        // An offset that cannot be taken for minutes keeps its meaning in ISO 8601.
        ("2026-04-03T11-04:00", MIDNIGHT + 15 * 3600 * SECOND),
        ("2026-04-03 11 -04", MIDNIGHT + 15 * 3600 * SECOND),
        ("2026-04-03 11:04-04", INSTANT - 5 * SECOND),
        ("1", SECOND),
    ];
    let cases = (whole_seconds.map(|text| (text, INSTANT)).into_iter())
        .chain(with_fraction.map(|text| (text, INSTANT + SECOND / 4)))
        .chain(others);
    for (text, nanos) in cases {
        let expected = Ok(TimeSpec::Absolute(Timestamp(nanos)));
        assert_eq!(TimeSpec::parse(text.as_bytes()), expected, "{text:?}");
    }
}

#[test]
fn an_ambiguous_time_is_refused_with_its_cause() {
    for (text, cause) in [
        ("2026-04-03 15-04", "the minutes or an offset"),
        ("2026-04-03T15-04 UTC", "the minutes or an offset"),
        ("46115.62784", "would be read as 1970-01-01T12:48:35.627840000Z"),
        ("2026", "would be read as 1970-01-01T00:33:46"),
        ("03042026", "would be read as 1970-02-05"),
        ("4/3/2026, 3:04:05 PM", "either the day or the month"),
        ("26-04-03", "either the day or the month"),
        ("Apr  3 15:04:05", "no four-digit year"),
        ("03-Apr-26", "no four-digit year"),
        ("Sat Apr  3 15:04:05 UTC 2026", "weekday that does not match"),
        ("Fri Apr  3 10:04:05 CST 2026", "zone name instead of an offset"),
        ("2026-04-03 17:04:05 (CEST)", "zone name instead of an offset"),
        ("now-1M", "1m for a minute, or 30d for a month"),
    ] {
        let refusal = TimeSpec::parse(text.as_bytes()).expect_err(text).text;
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn a_capital_m_that_may_mean_months_is_refused_unless_it_was_stored() {
    for (text, seconds) in [("1M", 60), (" 6 M\r\n", 360), ("1.5M", 90), ("1M1d", 86_460)] {
        let error = parse_duration(text.as_bytes()).unwrap_err();
        assert!(["ambiguous", "1m", "30d"].iter().all(|word| error.contains(word)), "{error}");
        assert_eq!(parse_stored_duration(text.as_bytes()), Ok(Duration::from_secs(seconds)));
    }
    for (text, ms) in [("1m", 60_000), ("1H30M", 5_400_000), ("1M30S", 90_000), ("5MS", 5)] {
        assert_eq!(parse_duration(text.as_bytes()), Ok(Duration::from_millis(ms)), "{text:?}");
    }
    let a_minute_ago = Ok(TimeSpec::Ago(Duration::from_secs(60)));
    assert_eq!(TimeSpec::parse(b"-1M"), a_minute_ago);
    assert_eq!(TimeSpec::parse_strictly(b"-1m"), a_minute_ago);
    assert!(TimeSpec::parse_strictly(b"-1M").unwrap_err().text.contains("ambiguous"));
}

#[test]
fn relative_times_count_back_from_now() {
    let cases = [("now", 0), (" NOW ", 0), ("-5m", 300), ("-1h30m", 5400), ("-1H30M", 5400)];
    for (text, seconds) in cases.into_iter().chain([("now-5m", 300), ("Now - 1h30m", 5400)]) {
        assert_eq!(
            TimeSpec::parse(text.as_bytes()),
            Ok(TimeSpec::Ago(Duration::from_secs(seconds)))
        );
    }
}

#[test]
fn a_time_that_is_not_clear_is_refused_with_an_example() {
    let refusal = |text: &str| TimeSpec::parse(text.as_bytes()).unwrap_err().text;
    for text in ["03/04/2026", "3.4.2026", "03-04-2026 10:00"] {
        assert!(refusal(text).contains("is ambiguous"), "{text:?}");
    }
    let unclear = [
        "",
        "yesterday",
        "5m",
        "-5",
        "1.5h",
        "2026-02-30",
        "2026-04-03T25:00",
        "2026-04-03 15:04 PM",
        "2026-04-03 15:4",
        "2026-04-03 17:04:05 0200",
        "2026-04-03 17:04:05 +0200 +0300",
        "31 Apr 2026",
        "now+5m",
        "now-1d/d",
        "1.77523E+09",
    ];
    for text in
        unclear.into_iter().chain(["2026-04-03 15:04 CET", "2026-04-03T15:04[Europe/Paris]"])
    {
        assert!(refusal(text).contains("is not understood; write it like 2026-"), "{text:?}");
    }
}

#[test]
fn a_duration_needs_a_unit_unless_it_is_zero() {
    let cases =
        [("500ms", 500), ("90S", 90_000), ("1h30m", 5_400_000), ("1.5h", 5_400_000), ("0", 0)];
    for (text, ms) in cases.into_iter().chain([("90d", 90 * 86_400_000), (" 2W ", 14 * 86_400_000)])
    {
        assert_eq!(parse_duration(text.as_bytes()), Ok(Duration::from_millis(ms)), "{text:?}");
    }
    for text in ["", "60", "1h30", "h", "-1s", "1y", "99999999999999999999w"] {
        assert!(parse_duration(text.as_bytes()).is_err(), "{text:?}");
    }
}

proptest! {
    #![proptest_config(crate::seeded(5000))]

    #[test]
    fn a_printed_time_reads_back_as_the_same_instant(nanos in 100_000_000_000_000_000..u64::MAX) {
        for text in [format_time(Timestamp(nanos)), nanos.to_string()] {
            prop_assert_eq!(TimeSpec::parse(text.as_bytes()), Ok(TimeSpec::Absolute(Timestamp(nanos))));
        }
    }

    #[test]
    fn any_bytes_give_a_time_or_one_clean_line(
        bytes in prop_oneof![
            proptest::collection::vec(any::<u8>(), 0..40),
            "(2026-04-03)?[-+0-9:./, TZUCsmhdwé\\[\\]\r\n]{0,45}".prop_map(String::into_bytes),
            "(Fri|Apr|GMT|PM|now|2026|15:04|[-+0-9:./, ()é]){0,14}".prop_map(String::into_bytes),
        ]
    ) {
        let errors = [TimeSpec::parse(&bytes).err().map(|e| e.text.into_owned()), parse_duration(&bytes).err()];
        prop_assert!(errors.iter().flatten().all(|error| !error.contains(char::is_control)));
    }
}
