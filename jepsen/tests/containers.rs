//! Tests of the image, the Compose file and the harness's cleanup. They need Docker,
//! the image and kubectl, so `.ci/run` runs them and `make test` does not.

use std::fs;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

const HARNESS: &str = env!("CARGO_BIN_EXE_asofkv-jepsen");

const PROJECT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

fn run(command: &mut Command) -> String {
    let output = command.current_dir(PROJECT).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn docker(arguments: &str) -> String {
    run(Command::new("docker").args(arguments.split(' ')))
}

/// Counts a run's containers, networks and mounted volumes.
fn resource_counts(run: &Child) -> [usize; 3] {
    let [containers, networks] = ["ps --all", "network ls"].map(|list| {
        let labels = docker(&format!("{list} --format {{{{.Labels}}}}"));
        labels.matches(&format!("asofkv.jepsen.owner={}-", run.id())).count()
    });
    let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
    [containers, networks, mounts.matches(&format!("/asofkv-jepsen/{}-", run.id())).count()]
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
    command
        .args(["run", "--faults", "pause", "--load", "0", "--out"])
        .arg(out.path())
        .stdout(Stdio::null());
    let run = command.current_dir(PROJECT).spawn().unwrap();
    wait_until("a run starts", || resource_counts(&run) == [6, 2, 3]);
    run
}

#[test]
#[ignore = "needs Docker"]
fn a_killed_run_leaves_nothing_behind_and_a_living_one_is_left_alone() {
    let outs = [(); 2].map(|()| tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
    let [mut first, mut second] = outs.each_ref().map(start_a_run);

    first.kill().unwrap();
    first.wait().unwrap();
    wait_until("the reaper cleans up", || resource_counts(&first) == [0, 0, 0]);
    assert_eq!(resource_counts(&second), [6, 2, 3]);

    let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", second.id()));
    let reaper = children.unwrap().split(' ').next().unwrap().parse().unwrap();
    kill_process(Pid::from_raw(reaper).unwrap(), Signal::KILL).unwrap();
    second.kill().unwrap();
    second.wait().unwrap();
    assert_eq!(resource_counts(&second), [6, 2, 3]);
    assert!(Command::new(HARNESS).arg("clean").status().unwrap().success());
    assert_eq!(resource_counts(&second), [0, 0, 0]);
}

#[test]
#[ignore = "needs Docker"]
fn the_image_runs_as_a_user_and_has_no_planted_bugs() {
    assert_eq!(docker("image inspect --format {{.Config.User}} asofkv"), "65532:65532\n");
    assert!(docker("run --rm --network none asofkv --version").starts_with("asofkv "));
    let (container, dir) = (docker("create asofkv"), tempfile::tempdir().unwrap());
    docker(&format!("cp {}:/usr/bin/asofkv {}", container.trim(), dir.path().display()));
    docker(&format!("rm --volumes {}", container.trim()));
    let binary = fs::read(dir.path().join("asofkv")).unwrap();
    let has = |name: &str| binary.windows(name.len()).any(|bytes| bytes == name.as_bytes());
    assert!(has("ASOFKV_DATA_DIR") && !has("ASOFKV_PLANTED_BUG"));
}

/// A copy of the Compose file with its secrets. Dropping it removes the containers.
struct Compose(tempfile::TempDir);

impl Compose {
    fn run(&self, arguments: &str) -> String {
        let mut command = Command::new("docker-compose");
        command.args(["--project-name", &format!("asofkv-test-{}", std::process::id()), "--file"]);
        run(command.arg(self.0.path().join("compose.yaml")).args(arguments.split(' ')))
    }
}

impl Drop for Compose {
    fn drop(&mut self) {
        self.run("down --volumes");
    }
}

#[test]
#[ignore = "needs Docker"]
fn the_compose_file_starts_a_cluster_that_keeps_its_data() {
    let compose = Compose(tempfile::tempdir().unwrap());
    let (dir, host) = (compose.0.path(), format!("127.{}.0.1", rand::random_range(2..250)));
    // Use a random loopback address, on which the ports are free.
    let file = fs::read_to_string(format!("{PROJECT}/deploy/compose.yaml")).unwrap();
    fs::write(dir.join("compose.yaml"), file.replace("127.0.0.1", &host)).unwrap();
    fs::create_dir(dir.join("secrets")).unwrap();
    for name in ["password", "peer-secret"] {
        fs::write(dir.join("secrets").join(name), format!("{name}\n")).unwrap();
    }
    compose.run("up -d");
    compose.run("exec -T node1 asofkv set k v --timeout 1m");
    compose.run("up -d --force-recreate");
    assert_eq!(compose.run("exec -T node2 asofkv get k --timeout 1m"), "v");

    let info =
        run(Command::new("redis-cli").args(["-h", &host, "-p", "6381", "-a", "password", "INFO"]));
    assert!(info.contains(&format!("maxmemory:{}\r", (1u64 << 30) * 6 / 10)), "{info}");
}
