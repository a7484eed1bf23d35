//! Tests that the CI script for public test suites fails when a suite could not run.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::harness::*;

/// Runs the script on a directory with these files, each given by its path, mode and contents.
fn run_suites(files: &[(&str, u32, &str)]) -> Result<String, String> {
    let dir = tempfile::tempdir().unwrap();
    for &(path, mode, contents) in files {
        let path = dir.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
    }
    let mut command = isolated("unshare");
    outcome(
        command
            .args(["--map-root-user", ".ci/outside-suites"])
            .arg(dir.path())
            .current_dir(PROJECT),
    )
}

#[test]
fn a_suite_that_is_absent_is_skipped_and_one_that_passes_is_reported() {
    assert_eq!(run_suites(&[]).unwrap().matches("skipped").count(), 2);
    let cases = "#!/bin/sh\nredis-cli -p $1 PING && echo 1 of 1 cases agree";
    let report = run_suites(&[("checks/redis-cases", 0o555, cases)]).unwrap();
    assert!(report.contains("PONG\n1 of 1 cases"), "{report}");
}

#[test]
fn a_suite_that_is_present_but_cannot_run_fails() {
    let cases = "checks/redis-cases";
    for (file, cause) in [
        ((cases, 0o444, "#!/bin/sh\necho 1 of 1 cases agree"), "not an executable file"),
        (("data/redis-cases/cts.json", 0o444, "[]"), "not an executable file"),
        ((cases, 0o555, "#!/bin/sh\necho its data is missing >&2; exit 1"), "its data is missing"),
        ((cases, 0o555, "#!/bin/sh\necho 0 of 0 cases agree"), "no case ran"),
        ((cases, 0o555, "#!/bin/sh\n"), "no case ran"),
        (("data/histories", 0o444, ""), "no history in"),
        (("data/histories/LICENSE", 0o444, "text"), "no history in"),
        (("data/histories/valid/a.jsonl", 0o444, "{}"), "no history in"),
        (("data/histories/valid/a.jsonl", 0o444, ""), "a.jsonl is empty"),
    ] {
        let error = run_suites(&[file]).expect_err(file.0);
        assert!(error.contains(cause), "{file:?}: {error}");
    }
}
