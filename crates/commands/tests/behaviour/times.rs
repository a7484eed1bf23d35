use std::time::Duration;

use asofkv_commands::time::{TimeSpec, format_time, parse_duration};
use asofkv_store::Timestamp;
use proptest::prelude::*;

/// 2026-04-03T15:04:05Z.
const INSTANT: u64 = 1_775_228_645_000_000_000;
const SECOND: u64 = 1_000_000_000;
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
fn relative_times_count_back_from_now() {
    for (text, seconds) in
        [("now", 0), (" NOW ", 0), ("-5m", 300), ("-1h30m", 5400), ("-1H30M", 5400)]
    {
        assert_eq!(
            TimeSpec::parse(text.as_bytes()),
            Ok(TimeSpec::Ago(Duration::from_secs(seconds)))
        );
    }
}

#[test]
fn a_time_that_is_not_clear_is_refused_with_an_example() {
    let refusal = |text: &str| TimeSpec::parse(text.as_bytes()).unwrap_err().0;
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
        "2026-04-03 3:04 PM",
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
        ]
    ) {
        let errors = [TimeSpec::parse(&bytes).err().map(|e| e.0.into_owned()), parse_duration(&bytes).err()];
        prop_assert!(errors.iter().flatten().all(|error| !error.contains(char::is_control)));
    }
}
