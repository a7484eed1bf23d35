//! Tests `asofkv-jepsen check` by running it as a user would.

use std::process::Command;

/// Checks a history file with this content. Returns the exit status and all the output.
fn check(content: impl AsRef<[u8]>, flags: &[&str]) -> (i32, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_asofkv-jepsen"));
    let output = command.arg("check").arg(file.path()).args(flags).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

/// Builds a history file from events separated by `;`. Each is a process, a type, an `f` and a
/// value.
fn history(events: &str) -> String {
    let line = |event: &str| {
        let [process, kind, f, value] = event.split_whitespace().collect::<Vec<_>>()[..] else {
            panic!("{event}")
        };
        format!("{{\"process\":{process},\"type\":\"{kind}\",\"f\":\"{f}\",\"value\":{value}}}\n")
    };
    events.split(';').map(line).collect()
}

const WRITE: &str = "0 invoke write 1; 0 ok write 1";
const READ: &str = "1 invoke read null; 1 ok read";

#[test]
fn the_exit_status_is_the_verdict() {
    for (middle, found, status) in [
        ("2 invoke cas [1,2]; 2 ok cas [1,2]", 2, 0),
        ("2 invoke cas [1,2]; 2 ok cas [1,2]", 1, 1),
        ("2 invoke cas [3,2]; 2 ok cas [3,2]", 2, 1),
        ("2 invoke cas [1,2]; 2 fail cas [1,2]", 1, 0),
        ("2 invoke cas [1,2]; 2 fail cas [1,2]", 2, 1),
        ("2 invoke cas [1,2]; 2 info cas null", 1, 0),
        ("2 invoke cas [1,2]; 2 info cas null", 2, 0),
        ("2 invoke cas [3,2]; 2 info cas null", 2, 1),
        ("2 invoke write 2", 2, 0),
    ] {
        let (code, output) = check(history(&format!("{WRITE}; {middle}; {READ} {found}")), &[]);
        assert_eq!(code, status, "{middle}, then {found}: {output}");
    }
}

#[test]
fn a_search_that_runs_out_of_time_or_has_nothing_to_go_on_says_unknown() {
    // Every subset of the unfinished writes is a separate state, and none explains the last read.
    let writes = (2..60).map(|n| format!("{n} invoke write {}; ", n % 2 + 2)).collect::<String>();
    let hard = history(&format!("{writes} {READ} 2; {READ} 3; {READ} 9"));
    let (code, output) = check(hard, &["--timeout", "1"]);
    assert_eq!((code, &*output), (2, "unknown: the search ran out of time for 1 key(s)\n"));
    assert_eq!(check("", &[]), (2, "unknown: no operation succeeded\n".to_owned()));
}

#[test]
fn a_file_from_windows_reads_the_same() {
    let stale = history(&format!("{WRITE}; {READ} null"));
    let windows = format!("\u{feff}{}\r\n", stale.replace('\n', "\r\n").replace("ok", "OK"));
    assert_eq!(check(&stale, &[]).0, 1);
    assert_eq!(check(windows, &[]), check(stale, &[]));
}

#[test]
fn a_bad_file_is_refused_with_its_line_and_no_verdict() {
    for (second_line, cause) in [
        ("{".to_owned(), "EOF while parsing"),
        (history("1 ok read 1"), "process 1 has invoked nothing"),
        (history("0 ok read 1"), "has invoked a write, not \"read\""),
        (history("1 invoke cas 1"), "[from, to]"),
        (history("1 invoke add 1"), "none of read, write and cas"),
        (history("0 done write 1"), "none of invoke, ok, fail and info"),
    ] {
        let (code, output) = check(history("0 invoke write 1") + &second_line, &[]);
        assert!(code == 2 && output.contains("line 2 of") && output.contains(cause), "{output}");
    }
    assert!(check(b"\xff\xfe{\0", &[]).1.contains("is not UTF-8"));
}
