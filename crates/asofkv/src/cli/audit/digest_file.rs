//! The text format of a digest file, which `docs/formats.md` specifies.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use asofkv_client::Timestamp;
use asofkv_commands::time::TimeSpec;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::digest::{Digest, Group, SKETCH_CELLS, Scope};
use crate::cli::output::time;

const TITLE: &str = "asofkv digest ";
const FORMAT: u64 = 1;
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b':').remove(b'-').remove(b'_').remove(b'.');

/// Returns the text of the file, and its fingerprint.
pub fn format(digest: &Digest) -> (String, String) {
    let mut lines = vec![
        format!("{TITLE}{FORMAT}"),
        format!("cluster {}", digest.cluster_id),
        format!("time {}", time(digest.time)),
    ];
    for (prefix, Scope { groups, sketch, .. }) in &digest.scopes {
        lines.push(format!("scope {}*", percent_encode(prefix, ENCODED)));
        for (class, Group { versions, ends: [first, last], hash }) in groups {
            let hash = blake3::Hash::from_bytes(*hash);
            lines.push(format!("group {class} {versions} {} {} {hash}", first.0, last.0));
        }
        let cells: Vec<_> = sketch.iter().flat_map(|cell| cell.to_be_bytes()).collect();
        lines.extend(
            (!groups.is_empty()).then(|| format!("sketch {}", BASE64_STANDARD.encode(cells))),
        );
    }
    let fingerprint = fingerprint(&lines);
    (format!("{}\nfingerprint {fingerprint}\n", lines.join("\n")), fingerprint)
}

fn fingerprint(lines: &[String]) -> String {
    blake3::hash((lines.join("\n") + "\n").as_bytes()).to_string()
}

/// Parses a digest file. It tolerates changed line endings, blank lines and extra spaces.
pub fn parse(text: &[u8]) -> Result<Digest> {
    let text = String::from_utf8_lossy(text);
    let lines =
        text.split(['\n', '\r']).map(|line| Vec::from_iter(line.split_whitespace()).join(" "));
    let mut lines: Vec<_> = lines.filter(|line| !line.is_empty()).collect();
    let format = lines.first().and_then(|title| title.strip_prefix(TITLE)?.parse::<u64>().ok());
    let format = format.context("it is not a file that `asofkv audit digest` wrote")?;
    ensure!(format <= FORMAT, "it has format {format}, and this release reads up to {FORMAT}");

    let last = lines.pop().unwrap_or_default();
    ensure!(
        last.strip_prefix("fingerprint ") == Some(&fingerprint(&lines)),
        "the digest has been cut short or edited, as it does not match its fingerprint; \
         that says nothing of the cluster"
    );
    let line = |index: usize| lines.get(index).map_or("", String::as_str);
    let not_understood = |index: usize| format!("line {} is not understood", index + 1);
    let cluster_id = word_after("cluster ", line(1)).with_context(|| not_understood(1))?.to_owned();
    let time =
        word_after("time ", line(2)).and_then(parse_time).with_context(|| not_understood(2))?;
    let mut digest = Digest { cluster_id, time, scopes: BTreeMap::new() };
    // The loop goes one past the last line, to check that the last scope does not lack its sketch.
    for index in 3..=lines.len() {
        let is_sketch_due = line(index - 1).starts_with("group ");
        let added = match Vec::from_iter(line(index).split(' '))[..] {
            ["group", ref fields @ ..] if !line(index - 1).starts_with("sketch ") => {
                add_group(&mut digest, fields)
            }
            ["sketch", cells] if is_sketch_due => add_sketch(&mut digest, cells),
            ["scope", prefix] if !is_sketch_due => add_scope(&mut digest, prefix),
            _ => (index == lines.len() && !is_sketch_due).then_some(()),
        };
        added.with_context(|| not_understood(index))?;
    }
    ensure!(!digest.scopes.is_empty(), "the digest has no scope");
    let mut groups = digest.scopes.values().flat_map(|scope| scope.groups.values());
    let versions = groups.try_fold(0u64, |sum, group| sum.checked_add(group.versions));
    ensure!(versions.is_some(), "the digest counts more versions than there can be");
    Ok(digest)
}

fn word_after<'a>(start: &str, line: &'a str) -> Option<&'a str> {
    line.strip_prefix(start).filter(|word| !word.contains(' '))
}

fn parse_time(text: &str) -> Option<Timestamp> {
    match TimeSpec::parse(text.as_bytes()) {
        Ok(TimeSpec::Absolute(time)) if time.0 < u64::MAX => Some(Timestamp(time.0)),
        _ => None,
    }
}

/// An audit reads only the keys under the first scope, and the lines that follow go to the last. So
/// a scope must lie within the first, and sort after the last.
fn add_scope(digest: &mut Digest, prefix: &str) -> Option<()> {
    let prefix = Vec::from_iter(percent_decode_str(prefix.strip_suffix('*')?));
    let is_last = digest.scopes.keys().next_back().is_none_or(|last| *last < prefix);
    let is_in_place = is_last && prefix.starts_with(&digest.prefix());
    is_in_place.then(|| _ = digest.scopes.insert(prefix, Scope::empty()))
}

fn add_group(digest: &mut Digest, fields: &[&str]) -> Option<()> {
    let [class, versions, first, last, hash] = fields else { return None };
    let ends = [first.parse().ok()?, last.parse().ok()?].map(Timestamp);
    let hash = blake3::Hash::from_hex(hash).ok()?.into();
    let group = Group { versions: versions.parse().ok()?, ends, hash };
    let groups = &mut digest.scopes.values_mut().next_back()?.groups;
    groups.insert(class.parse().ok()?, group).is_none().then_some(())
}

fn add_sketch(digest: &mut Digest, cells: &str) -> Option<()> {
    let cells = BASE64_STANDARD.decode(cells).ok().filter(|it| it.len() == 4 * SKETCH_CELLS)?;
    let sketch = cells.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect();
    digest.scopes.values_mut().next_back().map(|scope| scope.sketch = sketch)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Builds a file with a correct fingerprint. A group is given as its class and its versions.
    fn file(outline: &str) -> String {
        let line = |short: &str| match short.split(' ').next() {
            Some("cluster") => "cluster 48012c75ddd5f851".to_owned(),
            Some("time") => "time 2026-04-03T15:04:05.000000000Z".to_owned(),
            Some("group") => format!("{short} 5 6 {}", blake3::hash(b"")),
            Some("sketch") => format!("sketch {}", BASE64_STANDARD.encode([7; 4 * SKETCH_CELLS])),
            _ => short.to_owned(),
        };
        let lines =
            Vec::from_iter(["asofkv digest 1"].into_iter().chain(outline.split(", ")).map(line));
        format!("{}\nfingerprint {}\n", lines.join("\n"), fingerprint(&lines))
    }

    #[test]
    fn a_digest_is_written_again_as_it_was_read() {
        let text =
            file("cluster, time, scope a*, scope a:*, group 0 2, group 5 1, sketch, scope ab*");
        assert_eq!(format(&parse(text.as_bytes()).unwrap()).0, text);
    }

    #[test]
    fn a_line_that_is_missing_repeated_or_out_of_place_is_refused() {
        for (outline, line) in [
            ("time, scope *", 2),
            ("cluster, scope *", 3),
            ("cluster, time, scope *, time", 5),
            ("cluster, time, scope *, scope *", 5),
            ("cluster, time, scope *, scope b*, scope a*", 6),
            ("cluster, time, scope a*, scope b*", 5),
            ("cluster, time, group 0 1, sketch", 4),
            ("cluster, time, scope *, group 0 1, group 0 2, sketch", 6),
            ("cluster, time, scope *, group 0 1, sketch, group 1 1, sketch", 7),
            ("cluster, time, scope *, group 0 1, scope a*", 6),
            ("cluster, time, scope *, group 0 1", 6),
            ("cluster, time, scope *, sketch", 5),
        ] {
            let error = parse(file(outline).as_bytes()).err().expect(outline);
            assert_eq!(error.to_string(), format!("line {line} is not understood"), "{outline}");
        }
    }

    #[test]
    fn a_count_of_versions_that_overflows_is_refused() {
        let text =
            file(&format!("cluster, time, scope *, group 0 {}, group 1 1, sketch", u64::MAX));
        let error = parse(text.as_bytes()).err().unwrap();
        assert_eq!(error.to_string(), "the digest counts more versions than there can be");
    }
}
