//! These need Docker and the image, so `.ci/run` runs them and `make test` does not.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

const HARNESS: &str = env!("CARGO_BIN_EXE_asofkv-jepsen");

fn docker(arguments: &str) -> String {
    let output = Command::new("docker").args(arguments.split(' ')).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// How many containers and networks a run has.
fn belongings(run: &Child) -> [usize; 2] {
    ["ps --all", "network ls"].map(|list| {
        let labels = docker(&format!("{list} --format {{{{.Labels}}}}"));
        labels.matches(&format!("asofkv.jepsen.owner={}-", run.id())).count()
    })
}

fn wait_until(what: &str, condition: impl Fn() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(60), "in vain: {what}");
        std::thread::sleep(Duration::from_millis(100));
    }
}

fn start_a_run(out: &tempfile::TempDir) -> Child {
    let mut command = Command::new(HARNESS);
    command.args(["run", "--faults", "pause", "--out"]).arg(out.path()).stdout(Stdio::null());
    let run = command.spawn().unwrap();
    wait_until("a run starts", || belongings(&run) == [6, 1]);
    run
}

#[test]
#[ignore = "needs Docker"]
fn a_killed_run_leaves_nothing_behind_and_a_living_one_is_left_alone() {
    let outs = [(); 2].map(|()| tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
    let [mut first, mut second] = outs.each_ref().map(start_a_run);

    first.kill().unwrap();
    first.wait().unwrap();
    wait_until("the reaper cleans up", || belongings(&first) == [0, 0]);
    assert_eq!(belongings(&second), [6, 1]);

    let children = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", second.id()));
    let reaper = children.unwrap().split(' ').next().unwrap().parse().unwrap();
    kill_process(Pid::from_raw(reaper).unwrap(), Signal::KILL).unwrap();
    second.kill().unwrap();
    second.wait().unwrap();
    assert_eq!(belongings(&second), [6, 1]);
    assert!(Command::new(HARNESS).arg("clean").status().unwrap().success());
    assert_eq!(belongings(&second), [0, 0]);
}

#[test]
#[ignore = "needs Docker"]
fn the_image_runs_as_a_user_and_has_no_planted_bugs() {
    assert_eq!(docker("image inspect --format {{.Config.User}} asofkv"), "65532:65532\n");
    assert!(docker("run --rm --network none asofkv --version").starts_with("asofkv "));
    let release =
        std::fs::read(concat!(env!("CARGO_TARGET_TMPDIR"), "/../release/asofkv")).unwrap();
    let switch = b"ASOFKV_PLANTED_BUG";
    assert!(!release.windows(switch.len()).any(|bytes| bytes == switch));
}
