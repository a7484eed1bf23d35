//! Fuzzes the rules of `ACL SETUSER`, and the glob patterns in them. An input has one rule on each
//! line.

#![no_main]

use asofkv_commands::acl::{User, Users};
use asofkv_commands::{Refusal, glob_matches, table};
use asofkv_fuzz::{within_memory, write_seeds};
use bytes::Bytes;
use libfuzzer_sys::fuzz_target;

const NAME: &[u8] = b"ann";
/// A password takes two bytes of input, and a 32-byte hash in a vector that is growing.
const MEMORY_PER_BYTE: usize = 128;

fn parse(rules: &[Bytes]) -> Result<Users, Refusal> {
    Users::with([(NAME.into(), rules.to_vec())], table::has)
}

fn user(users: &Users) -> &User {
    users.iter().find(|(name, _)| *name == NAME).unwrap().1
}

fn describe(users: &Users) -> Vec<Bytes> {
    users.describe().find(|(name, _)| *name == NAME).unwrap().1
}

fn split(text: &[u8], separator: u8) -> Vec<Bytes> {
    text.split(|&byte| byte == separator).map(Bytes::copy_from_slice).collect()
}

fn check_rules(rules: &[Bytes], input_bytes: usize) {
    let users = match within_memory(MEMORY_PER_BYTE * input_bytes, || parse(rules)) {
        Ok(users) => users,
        Err(refusal) => return check_refusal(&refusal),
    };
    // Before an upgrade is finalized, nodes store and replicate users in this form.
    let described = describe(&users);
    assert_eq!(user(&parse(&described).unwrap()), user(&users));

    // `ACL LIST` joins the rules with spaces, and has one user on each line.
    let line = described.join(&b' ');
    assert_eq!(split(&line, b' '), described);
    assert!(!line.iter().any(u8::is_ascii_control));

    // A node that restarts between two calls of `ACL SETUSER` ends with the same user.
    let (earlier, later) = rules.split_at(rules.len() / 2);
    let resumed = parse(&[&describe(&parse(earlier).unwrap()), later].concat());
    assert_eq!(user(&resumed.unwrap()), user(&users));

    let User { patterns, channels, .. } = user(&users);
    for pattern in patterns.iter().map(|(pattern, _)| pattern).chain(channels).take(4) {
        rules.iter().take(4).for_each(|text| check_glob(pattern, text));
    }
}

/// A refusal is stored in the Raft log, so it names a password's rule only by its first byte.
fn check_refusal(Refusal { text, .. }: &Refusal) {
    assert!(!text.contains(char::is_control), "{text:?}");
    let quoted = text.strip_prefix("ERR Error in ACL SETUSER modifier '").unwrap();
    if let Some(rest) = quoted.strip_prefix(['>', '<', '#', '!']) {
        assert!(rest.starts_with("': "), "{text}");
    }
}

/// A leading star matches if and only if the rest of the pattern matches a suffix of the text.
fn check_glob(pattern: &[u8], text: &[u8]) {
    let text = &text[..text.len().min(16)];
    let matches_a_suffix = (0..=text.len()).any(|start| glob_matches(pattern, &text[start..]));
    assert_eq!(glob_matches(&[b"*", pattern].concat(), text), matches_a_suffix);
}

fn seeds() -> Vec<Vec<u8>> {
    let written = [
        "on >secret >other <other %RH~a:* ~b:[^c-e]?\\* &news +@all -@admin -keys +config|get",
        "reset nopass allkeys allchannels allcommands -xack -@json alldbs clearselectors",
        "off resetpass %RW~* %HA~a resetkeys &a*b resetchannels nocommands +get",
    ];
    let written = written.map(|rules| split(rules.as_bytes(), b' '));
    let described = written.each_ref().map(|rules| describe(&parse(rules).unwrap()));
    written.iter().chain(&described).map(|rules| rules.join(&b'\n')).collect()
}

fuzz_target!(init: write_seeds(seeds()), |input| check_rules(&split(input, b'\n'), input.len()));
