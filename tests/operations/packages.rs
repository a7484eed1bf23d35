//! Tests of the tarball and the Debian package that `make dist` builds.

use std::fs;
use std::path::Path;

use crate::harness::*;

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[test]
fn each_package_is_complete_and_runs_the_readmes_example() {
    let dir = tempfile::tempdir().unwrap();
    let [built, from_tarball, from_deb] =
        ["built", "tarball", "deb"].map(|name| dir.path().join(name));
    let mut build = isolated(&format!("{PROJECT}/deploy/package/build.sh"));
    outcome(build.arg(asofkv().get_program()).arg(&built)).unwrap();
    let [tarball, deb] = ["gz", "deb"].map(|extension| {
        let mut files = files_under(&built).into_iter();
        files.find(|file| file.extension().unwrap() == extension).unwrap()
    });
    assert!([&tarball, &deb].iter().all(|file| file.to_str().unwrap().contains(VERSION)));

    fs::create_dir(&from_tarball).unwrap();
    let mut tar = isolated("tar");
    outcome(tar.arg("-xzf").arg(&tarball).arg("--strip-components=1").current_dir(&from_tarball))
        .unwrap();
    outcome(isolated("dpkg-deb").arg("--extract").arg(&deb).arg(&from_deb)).unwrap();
    let control = outcome(isolated("dpkg-deb").arg("--field").arg(&deb)).unwrap();
    assert!(control.contains(&format!("Version: {VERSION}\n")), "{control}");
    assert!(control.contains("libstdc++6 (>= "), "{control}");
    assert!(from_deb.join("lib/systemd/system/asofkv.service").is_file());

    for prefix in [from_tarball, from_deb.join("usr")] {
        let completions =
            fs::read_to_string(prefix.join("share/bash-completion/completions/asofkv"));
        assert!(completions.unwrap().contains("--memory-budget"));
        let page = outcome(isolated("zcat").arg(prefix.join("share/man/man1/asofkv-serve.1.gz")));
        assert!(page.unwrap().contains("ASOFKV_MEMORY_BUDGET"));
        assert_no_link_is_dead(&prefix.join("share/doc/asofkv"));
        run_the_readmes_example(&prefix);
    }
}

fn assert_no_link_is_dead(manual: &Path) {
    for page in files_under(manual).iter().filter(|it| it.extension() == Some("md".as_ref())) {
        for link in fs::read_to_string(page).unwrap().split("](").skip(1) {
            let target = link.split([')', '#']).next().unwrap();
            let exists = page.parent().unwrap().join(target).exists();
            assert!(exists || target.contains("://"), "{page:?}: {target}");
        }
    }
}

fn run_the_readmes_example(prefix: &Path) {
    let port = free_dev_port();
    let mut dev = isolated(prefix.join("bin/asofkv").to_str().unwrap());
    dev.args(["dev", "--port", &port.to_string()]).current_dir(prefix);
    let (mut dev, _) = spawn_dev(&mut dev, &prefix.join("output"));

    let call = |node: u16, line: &str| {
        let mut cli = isolated("redis-cli");
        cli.args(["-p", &(port + node).to_string()]).args(line.split(' '));
        outcome(&mut cli).unwrap().trim_end().to_owned()
    };
    assert_eq!(call(0, "SET price 10"), "OK");
    let before = call(0, "TEMPORAL NOW");
    assert_eq!(call(1, "SET price 0"), "OK");
    assert_eq!(call(2, &format!("GET price AT {before}")), "10");
    dev.signal(Signal::TERM);
    assert!(dev.wait().success());
}

#[test]
fn the_packaged_config_file_is_valid_with_its_examples_turned_on() {
    let mut cluster = Cluster::plan(1, &[]);
    let shipped = fs::read_to_string(format!("{PROJECT}/deploy/package/asofkv.toml")).unwrap();
    let examples = shipped.lines().filter(|line| !line.starts_with("# "));
    let examples = Vec::from_iter(examples.map(|line| line.trim_start_matches('#'))).join("\n");
    // The node's flags override every path and address in the file.
    let [config, secret] =
        [("node.toml", &*examples), ("secret", "s")].map(|(name, text)| cluster.file(name, text));
    cluster[0].add_flags(&["--config", &config, "--peer-secret-file", &secret]);
    cluster.protect("password");
    cluster.start_all();
    assert_eq!(cluster[0].info_number("maxmemory"), 1 << 30);
}
