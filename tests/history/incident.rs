//! Runs the walkthrough in `docs/incident.md` against `asofkv dev --demo`: its commands exactly as
//! written, and its steps in the console.

use std::path::Path;

use crate::harness::*;

const SEPARATOR: &str = "(next command)";

/// Returns each command on the page, with its documented output.
fn transcript() -> Vec<(String, String)> {
    let page = std::fs::read_to_string(format!("{PROJECT}/docs/incident.md")).unwrap();
    let blocks = page.split("```console").skip(1).map(|rest| rest.split("```").next().unwrap());
    let steps = blocks.flat_map(|block| block.split("\n$ ").skip(1));
    let parts = steps.map(|step| step.split_once('\n').unwrap_or((step, "")));
    parts.map(|(command, shown)| (command.to_owned(), shown.replace("[y/N] y", "[y/N]"))).collect()
}

/// Masks the times, fingerprints and column widths, which differ from run to run.
fn normalized(text: &str) -> String {
    let is_time = |word: &str| word.starts_with("20") && word.contains('T') && word.contains('Z');
    let is_hash = |word: &str| word.matches(|c: char| c.is_ascii_hexdigit()).count() == 64;
    let word = |word: &str| {
        let cells =
            word.split(',').map(|cell| if is_time(cell) || is_hash(cell) { "*" } else { cell });
        Vec::from_iter(cells).join(",")
    };
    Vec::from_iter(text.split_whitespace().map(word)).join(" ")
}

#[test]
fn by_command_line() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_dev_port());
    let (_demo, welcome) = start_dev(dir.path(), port, &["--demo"]);
    assert!(welcome.contains("made-up"), "{welcome}");
    let steps = transcript();
    assert!(steps.len() >= 10);
    let script = steps
        .iter()
        .map(|(command, _)| format!("{{ {command}\n}} <<<y 2>&1; echo '{SEPARATOR}'\n"));
    let programs = Path::new(asofkv().get_program()).parent().unwrap().display().to_string();
    let mut shell = isolated("bash");
    shell.current_dir(dir.path()).args(["-ec", &String::from_iter(script)]);
    shell
        .env("PATH", format!("{programs}:/usr/bin:/bin"))
        .env("ASOFKV_ENDPOINTS", format!("127.0.0.1:{}", port + 1000));
    let ran = shell.output().unwrap();
    let outputs = String::from_utf8(ran.stdout).unwrap();
    assert!(ran.status.success(), "{outputs}");

    for ((command, documented), actual) in steps.iter().zip(outputs.split(SEPARATOR)) {
        // A line with only `⋮` stands for omitted lines.
        let (documented, general) = (normalized(documented), normalized(actual));
        let matches = match documented.split_once('⋮') {
            Some((start, end)) => general.starts_with(start) && general.ends_with(end),
            None => general == documented,
        };
        assert!(matches, "$ {command}\n{actual}");
    }
}

#[test]
fn in_the_console() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_dev_port());
    let (mut first, welcome) = start_dev(dir.path(), port, &["--demo"]);
    first.signal(Signal::INT);
    first.wait();
    let (_demo, again) = start_dev(dir.path(), port, &["--demo"]);
    let address =
        |text: &str| text.split_whitespace().find(|word| word.contains("#/")).unwrap().to_owned();
    assert_eq!(address(&welcome), address(&again));
    // Use the second node, because any node serves the console.
    in_chromium("incident.py", &format!("127.0.0.1:{}", port + 2001), &format!("127.0.0.1:{port}"));
}
