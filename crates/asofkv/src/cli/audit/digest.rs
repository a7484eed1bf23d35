//! Audit digests: hashes over all versions up to one time.
//!
//! Garbage collection will later remove some of those versions, so they are hashed in groups that
//! it removes together. A group holds the versions under one retention rule that had ended at about
//! the same age, or that were still current.
//!
//! A group that no longer matches counts as *compacted* if it has shrunk and the watermark has
//! reached its earliest end time. Normal operation cannot change a group in any other way.

use std::collections::{BTreeMap, BTreeSet};

use asofkv_client::audit_page::Attested;
use asofkv_client::{Erasure, Timestamp};
use asofkv_store::{Watermarks, longest_prefix};

use crate::cli::output::{counted, quoted, time};

/// These limits keep the digest file under 1 MiB.
const MAX_SCOPES: usize = 40;
const SKETCH_ROWS: usize = 4;
const SKETCH_COLUMNS: usize = 128;
pub const SKETCH_CELLS: usize = SKETCH_ROWS * SKETCH_COLUMNS;

/// The age class of the versions that were still current at the digest's time.
const CURRENT: u8 = 0;

pub struct Digest {
    pub cluster_id: String,
    pub time: Timestamp,
    /// The scopes, keyed by prefix. A key belongs to the scope with its longest prefix. The first
    /// scope's prefix is a prefix of all the others.
    pub scopes: BTreeMap<Vec<u8>, Scope>,
}

pub struct Scope<H = [u8; 32]> {
    /// The groups, keyed by age class.
    pub groups: BTreeMap<u8, Group<H>>,
    /// Sums of the current versions' hashes, laid out like a count-min sketch: each key maps to one
    /// cell in each row. A key is a suspect if all its cells differ. This only helps to guess which
    /// keys changed, and proves nothing.
    pub sketch: Vec<u32>,
    /// How many versions of each group were added with only their hashes. The file does not have this.
    erased: BTreeMap<u8, u64>,
}

#[derive(PartialEq, Eq)]
pub struct Group<H = [u8; 32]> {
    pub versions: u64,
    /// The earliest and the latest time at which a version in the group ended.
    pub ends: [Timestamp; 2],
    pub hash: H,
}

pub struct Digester {
    time: Timestamp,
    indexes: BTreeMap<Vec<u8>, usize>,
    scopes: Vec<Scope<blake3::Hasher>>,
}

#[derive(Default)]
pub struct Verdict {
    /// `matching` and `compacted` count the digest's versions.
    pub matching: u64,
    pub compacted: u64,
    pub collected: Vec<Collected>,
    pub differences: Vec<String>,
    /// For each scope, which cells of its sketch differ. The list is empty unless the scope's
    /// current versions differ.
    differing_cells: BTreeMap<Vec<u8>, Vec<bool>>,
}

/// The versions of one scope that garbage collection has made impossible to check.
pub struct Collected {
    pub scope: Vec<u8>,
    pub versions: u64,
    /// The prefix within the scope that has the highest watermark.
    pub cause: Vec<u8>,
    pub watermark: Timestamp,
}

impl<H> Scope<H> {
    pub fn empty() -> Self {
        Self { groups: BTreeMap::new(), sketch: vec![0; SKETCH_CELLS], erased: BTreeMap::new() }
    }
}

impl Digester {
    /// Starts a digest with one scope for each prefix that has its own watermark.
    pub fn by_retention(time: Timestamp, prefix: &[u8], watermarks: &Watermarks) -> Self {
        let under = watermarks.iter().map(|(own, _)| own).filter(|own| own.starts_with(prefix));
        let mut prefixes: Vec<_> = under.chain([prefix]).collect();
        prefixes.sort_by_key(|prefix| prefix.len());
        Self::new(time, prefixes.into_iter().take(MAX_SCOPES).collect())
    }

    pub fn like(digest: &Digest) -> Self {
        Self::new(digest.time, digest.scopes.keys().map(Vec::as_slice).collect())
    }

    fn new(time: Timestamp, prefixes: BTreeSet<&[u8]>) -> Self {
        let scopes = prefixes.iter().map(|_| Scope::empty()).collect();
        Self { time, indexes: prefixes.into_iter().map(Vec::from).zip(0..).collect(), scopes }
    }

    /// Adds a version. Versions must be added in the order in which an audit lists them.
    /// Returns whether the digest covers it, which it does not if it was erased by the digest's time.
    pub fn add(&mut self, version: &Attested, erasure: Option<&Erasure>) -> bool {
        let lifetime = version.timestamp..erasure.map_or(u64::MAX, |erasure| erasure.timestamp);
        let index = longest_prefix(&self.indexes, &version.key);
        let Some(&index) = index.filter(|_| lifetime.contains(&self.time.0)) else { return false };
        let (scope, end) = (&mut self.scopes[index], Timestamp(version.end.min(self.time.0 + 1)));
        let class = age_class(end, self.time);
        let group = scope.groups.entry(class).or_insert_with(|| Group {
            versions: 0,
            ends: [end; 2],
            hash: blake3::Hasher::new(),
        });
        group.versions += 1;
        *scope.erased.entry(class).or_default() += u64::from(erasure.is_some());
        group.ends = [group.ends[0].min(end), group.ends[1].max(end)];
        // The version's own hash already covers the database, the key and the timestamp.
        group.hash.update(&version.hash).update(&end.0.to_be_bytes());
        group.hash.update(&(version.member.len() as u32).to_be_bytes()).update(&version.member);
        if class == CURRENT {
            let summand = version.hash.first_chunk().copied().map_or(0, u32::from_be_bytes);
            cells(version)
                .for_each(|cell| scope.sketch[cell] = scope.sketch[cell].wrapping_add(summand));
        }
        true
    }

    pub fn finish(self, cluster_id: &str) -> Digest {
        let finish = |Scope { groups, sketch, erased }: Scope<blake3::Hasher>| {
            let groups = groups.into_iter().map(|(class, Group { versions, ends, hash })| {
                (class, Group { versions, ends, hash: hash.finalize().into() })
            });
            Scope { groups: groups.collect(), sketch, erased }
        };
        let scopes = self.indexes.into_keys().zip(self.scopes.into_iter().map(finish)).collect();
        Digest { cluster_id: cluster_id.to_owned(), time: self.time, scopes }
    }
}

/// Classifies a version by how long before `time` it ended. There are four classes for each
/// doubling of the age, so the group that a watermark splits holds few of the versions.
fn age_class(end: Timestamp, time: Timestamp) -> u8 {
    let Some(age) = time.0.checked_sub(end.0) else { return CURRENT };
    let seconds = age / 1_000_000_000 + 1;
    (1 + 4 * u64::from(seconds.ilog2()) + ((4 * seconds) >> seconds.ilog2()) % 4) as u8
}

fn cells(version: &Attested) -> impl Iterator<Item = usize> {
    let hash = blake3::Hasher::new().update(&[version.db as u8]).update(&version.key).finalize();
    (0..SKETCH_ROWS)
        .map(move |row| row * SKETCH_COLUMNS + usize::from(hash.as_bytes()[row]) % SKETCH_COLUMNS)
}

impl Digest {
    pub fn prefix(&self) -> Vec<u8> {
        self.scopes.keys().next().cloned().unwrap_or_default()
    }

    pub fn versions(&self) -> u64 {
        self.scopes
            .values()
            .flat_map(|scope| scope.groups.values())
            .map(|group| group.versions)
            .sum()
    }

    /// Compares this digest with `found`, which has the same scopes and time but was computed from
    /// what is stored now. `watermarks` are the ones in force during that computation.
    pub fn compare(&self, found: &Self, watermarks: &Watermarks) -> Verdict {
        let mut verdict = Verdict::default();
        for ((prefix, expected), found) in self.scopes.iter().zip(found.scopes.values()) {
            let ((watermark, cause), mut compacted) = (self.watermark(prefix, watermarks), 0);
            let mut cells = Vec::new();
            for class in BTreeSet::from_iter(expected.groups.keys().chain(found.groups.keys())) {
                let [was, is] = [expected, found].map(|scope| scope.groups.get(class));
                let [had, has] = [was, is].map(|group| group.map_or(0, |group| group.versions));
                if was == is {
                    verdict.matching += had - found.erased.get(class).unwrap_or(&0);
                } else if has < had && was.is_some_and(|was| was.ends[0] <= watermark) {
                    compacted += had;
                } else if let Some(Group { ends, .. }) = was.or(is) {
                    verdict.differences.push(difference(prefix, *class, *ends, [had, has]));
                    if *class == CURRENT {
                        cells = expected
                            .sketch
                            .iter()
                            .zip(&found.sketch)
                            .map(|(a, b)| a != b)
                            .collect();
                    }
                }
            }
            verdict.compacted += compacted;
            let collected =
                Collected { scope: prefix.clone(), versions: compacted, cause, watermark };
            verdict.collected.extend((compacted > 0).then_some(collected));
            verdict.differing_cells.insert(prefix.clone(), cells);
        }
        verdict
    }

    /// Returns the highest watermark of any key in a scope, and the prefix that has it.
    fn watermark(&self, scope: &[u8], watermarks: &Watermarks) -> (Timestamp, Vec<u8>) {
        let is_in_scope = |prefix: &[u8]| {
            self.scopes.keys().rfind(|own| prefix.starts_with(own)).is_some_and(|own| own == scope)
        };
        let within = watermarks.iter().filter(|(prefix, _)| is_in_scope(prefix));
        let own = (scope, watermarks.of(scope));
        let (prefix, time) =
            within.fold(own, |highest, next| if next.1 > highest.1 { next } else { highest });
        (Timestamp(time.0), prefix.to_vec())
    }
}

fn difference(prefix: &[u8], class: u8, ends: [Timestamp; 2], [had, has]: [u64; 2]) -> String {
    let which = match (class, ends.map(time)) {
        (CURRENT, _) => "were current".to_owned(),
        (_, [first, last]) if first == last => format!("had ended at {first}"),
        (_, [first, last]) => format!("had ended from {first} to {last}"),
    };
    let now = if had == has {
        "some have been altered".to_owned()
    } else {
        format!("there are {has} now")
    };
    format!("under {}, it has {} that {which}, and {now}", quoted(prefix), counted(had, "version"))
}

impl Verdict {
    pub fn has_suspects(&self) -> bool {
        self.differing_cells.values().any(|cells| !cells.is_empty())
    }

    pub fn suspects(&self, digest: &Digest, version: &Attested) -> bool {
        let differing = longest_prefix(&self.differing_cells, &version.key);
        let was_current = version.timestamp <= digest.time.0 && digest.time.0 < version.end;
        was_current
            && differing.is_some_and(|differing| {
                cells(version).all(|cell| differing.get(cell) == Some(&true))
            })
    }
}
