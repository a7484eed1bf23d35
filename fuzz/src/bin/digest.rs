//! Fuzzes the parser of audit digests, and the comparison that uses its result.
//!
//! An input is a digest file without its last line. The correct fingerprint is added to it.

#![no_main]

// The command line is a binary crate, and this target uses only a part of these modules.
#[allow(dead_code)]
#[path = "../../../crates/asofkv/src/cli"]
mod cli {
    mod changes;
    pub mod output;
    pub mod audit {
        pub mod digest;
        pub mod digest_file;
    }
}

use asofkv_client::Timestamp;
use asofkv_client::audit_page::Attested;
use asofkv_fuzz::{fixture, within_memory, write_seeds};
use asofkv_store::Watermarks;
use libfuzzer_sys::fuzz_target;

use self::cli::audit::digest::{Digest, Digester};
use self::cli::audit::digest_file::{format, parse};

/// A scope takes about 10 bytes of input, and a sketch of 2 KiB.
const MEMORY_PER_BYTE: usize = 512;

/// Returns the lines that `docs/formats.md` says are significant, with single spaces.
fn lines_of(text: &str) -> Vec<String> {
    let words = text.split(['\r', '\n']).map(|line| Vec::from_iter(line.split_whitespace()));
    words.filter(|words| !words.is_empty()).map(|words| words.join(" ")).collect()
}

fn with_fingerprint(body: &[u8]) -> Vec<u8> {
    let lines = lines_of(&String::from_utf8_lossy(body));
    let fingerprint = blake3::hash((lines.join("\n") + "\n").as_bytes());
    [body, format!("\nfingerprint {fingerprint}\n").as_bytes()].concat()
}

fn without_fingerprint(file: &str) -> Vec<u8> {
    file.rsplit_once("fingerprint").unwrap().0.into()
}

/// Returns the first word of each line.
fn outline(file: &str) -> Vec<String> {
    lines_of(file).iter().map(|line| line.split(' ').next().unwrap().to_owned()).collect()
}

/// Digests one version for each key. The first is current, and the others ended at various ages.
fn digest_of(mut digester: Digester, time: Timestamp, keys: &[&[u8]]) -> Digest {
    for (index, key) in (0..).zip(keys) {
        let end = if index == 0 { u64::MAX } else { time.0 >> index };
        let hash = blake3::hash(key).as_bytes().to_vec().into();
        digester
            .add(&Attested { key: key.to_vec().into(), end, hash, ..Attested::default() }, None);
    }
    digester.finish("48012c75ddd5f851")
}

fn check(body: &[u8]) {
    let file = with_fingerprint(body);
    let Ok(digest) = within_memory(MEMORY_PER_BYTE * file.len(), || parse(&file)) else { return };

    let (printed, _) = format(&digest);
    assert_eq!(format(&parse(printed.as_bytes()).unwrap()).0, printed);
    assert_eq!(format(&parse(printed.replace('\n', " \r\n").as_bytes()).unwrap()).0, printed);
    // An audit would silently pass over a line that the parser drops, or puts in another scope.
    assert_eq!(outline(&printed), outline(&String::from_utf8_lossy(&file)));
    // It would also miss the keys of a scope that lies outside the prefix that it reads.
    assert!(digest.scopes.keys().all(|scope| scope.starts_with(&digest.prefix())));

    let verdict = digest.compare(&digest, &Watermarks::default());
    assert_eq!((verdict.matching, verdict.differences.len()), (digest.versions(), 0));

    // A cluster with other versions matches none of the digest's.
    let key = [&digest.prefix()[..], b"a key that no seed has"].concat();
    let other = digest_of(Digester::like(&digest), digest.time, &[&key]);
    let verdict = digest.compare(&other, &Watermarks::default());
    assert!(!verdict.differences.is_empty());
}

fn seeds() -> Vec<Vec<u8>> {
    let time = Timestamp(1_775_228_645_000_000_000);
    let marks = [(&b"a:"[..], 1), (b"a:\xff *", 2), (b"a:b", 3)];
    let marks = marks.map(|(prefix, at)| (prefix.into(), asofkv_store::Timestamp(at)));
    let digester = || Digester::by_retention(time, b"a", &marks.iter().cloned().collect());
    let files = [
        std::fs::read_to_string(fixture("digest")).unwrap(),
        format(&digest_of(digester(), time, &[])).0,
        format(&digest_of(digester(), time, &[b"a:1", b"a:2", b"a:3"])).0,
    ];
    let seeds = Vec::from(files.map(|file| without_fingerprint(&file)));
    // Without this, the target could stop at the fingerprint and find nothing.
    assert!(seeds.iter().all(|seed| parse(&with_fingerprint(seed)).is_ok()));
    seeds
}

fuzz_target!(init: write_seeds(seeds()), |body| check(body));
