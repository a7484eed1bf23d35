//! Compares the version lists of all voters by merging them. Each list is sorted, so only two pages
//! of each are held in memory: the one that is being compared, and the one that is being fetched.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use asofkv_client::audit_page::{Attested, Flaw};
use asofkv_client::{Auditor, DetailedAuditPage as AuditPage, Erasure, Error, Timestamp};
use asofkv_store::Watermarks;
use bytes::Bytes;
use tokio::task::JoinHandle;

use super::report::{Finding, Report};
use crate::cli::Connection;
use crate::cli::output::escape;
use crate::cli::progress::Progress;

/// The timeout is long because one page may have to look up every member of a large collection.
const PAGE_TIMEOUT: Duration = Duration::from_secs(600);

pub struct Replicas {
    auditor: Arc<Auditor>,
    pub prefix: Vec<u8>,
    pub time: Timestamp,
}

pub struct Walked {
    /// The names of the members that were read to the end, escaped for a terminal.
    pub members: Vec<String>,
    /// How many versions were checked, which leaves out the erased ones.
    pub versions: u64,
    /// For each prefix, the highest watermark that any of those members used.
    pub watermarks: Watermarks,
    /// The prefixes whose watermark is the end of a sampled span.
    pub sampled: BTreeSet<Bytes>,
    /// The erasures that those versions record.
    pub erasures: Vec<Erasure>,
}

/// The position in one member's list of versions.
struct List<'a> {
    member: &'a str,
    page: VecDeque<Attested>,
    /// The watermarks under which the current page was read.
    watermarks: Watermarks,
    /// The erasures of the current page's keys, sorted by key and then by time.
    erasures: Vec<Erasure>,
    sampled: Vec<Bytes>,
    /// This is `None` after the last page.
    next_page: Option<JoinHandle<Result<AuditPage, Error>>>,
}

/// One variant of a version, and the members that have that variant. It is `None` for the members
/// that lack the version.
type Variant<'a> = (Option<Attested>, Vec<&'a str>);

impl Replicas {
    /// Reports the findings to the cluster's monitoring, because nobody may be watching this
    /// command.
    pub async fn raise_alert(&self, findings: u64) {
        let count = findings.try_into().unwrap_or(u32::MAX);
        if count > 0
            && let Err(error) = self.auditor.report_findings(&self.prefix, count).await
        {
            eprintln!("The cluster's alert could not be raised: {error}");
        }
    }

    pub async fn of(connection: &Connection, prefix: Vec<u8>) -> Result<Self> {
        let client = connection.client(None)?;
        let time = client.snapshot().await?.timestamp();
        let auditor = client.with_timeout(connection.timeout.max(PAGE_TIMEOUT)).auditor().await?;
        Ok(Self { auditor: Arc::new(auditor), prefix, time })
    }

    pub fn cluster_id(&self) -> &str {
        &self.auditor.status.cluster_id
    }

    pub fn members(&self) -> usize {
        self.voters().len()
    }

    fn voters(&self) -> Vec<&str> {
        let voters = self.auditor.status.members.iter().filter(|member| member.is_voter);
        let mut names: Vec<_> = voters.map(|member| &*member.name).collect();
        names.sort_unstable();
        names.dedup();
        names
    }

    fn lists(&self) -> Vec<List<'_>> {
        let list = |member| {
            let (page, watermarks, erasures, sampled) = Default::default();
            List {
                member,
                page,
                watermarks,
                erasures,
                sampled,
                next_page: Some(self.fetch(member, Bytes::new())),
            }
        };
        self.voters().into_iter().map(list).collect()
    }

    fn fetch(&self, member: &str, cursor: Bytes) -> JoinHandle<Result<AuditPage, Error>> {
        let (auditor, member) = (self.auditor.clone(), member.to_owned());
        let (prefix, time) = (self.prefix.clone(), self.time);
        tokio::spawn(async move { auditor.detailed_page(&member, &prefix, time, cursor).await })
    }

    /// Reports flaws and differences. For each version, calls `visit` with the variant that most
    /// members have, and with the erasure that covers it, if there is one.
    pub async fn walk(
        &self,
        report: &mut Report<'_>,
        mut visit: impl FnMut(&Attested, Option<&Erasure>, &Watermarks),
    ) -> Result<Walked> {
        let (mut lists, mut progress) = (self.lists(), Progress::new("Hashing", "versions", None));
        let (mut versions, mut erasures, mut last_reported) = (0, Vec::new(), None);
        loop {
            while lists.iter().any(List::needs_a_page) {
                self.fetch_pages(&mut lists, report, &progress).await?;
            }
            let mut variants = self.take_next(&mut lists);
            // The largest group sorts last. In a tie, a group that has the version wins.
            variants.sort_by_key(|(version, members)| (members.len(), version.is_some()));
            let Some(any) = variants.iter().find_map(|(version, _)| version.as_ref()) else {
                break;
            };
            // Hashes are chained, so all later versions of a key differ too. Report the key once.
            let key = (variants.len() > 1).then(|| (any.db, any.key.clone()));
            if key.is_some() && key != last_reported {
                last_reported.clone_from(&key);
                let (timestamp, problem) =
                    (Some(Timestamp(any.timestamp)), describe_disagreement(any, &variants));
                let finding = Finding { key, timestamp, ..Finding::of("the replicas", problem) };
                progress.suspend(|| report.add(finding))?;
            }
            if let Some((Some(agreed), _)) = variants.last() {
                let mut erasure = lists.iter().find_map(|list| list.erasure_from(agreed));
                erasures.extend(erasure.take_if(|it| it.timestamp == agreed.timestamp).cloned());
                visit(agreed, erasure, &lists[0].watermarks);
                versions += u64::from(erasure.is_none());
                progress.add(1);
            }
        }
        let all = || lists.iter().map(|list| &list.watermarks);
        let prefixes = all().flat_map(Watermarks::iter).map(|(prefix, _)| prefix);
        let highest = |prefix: &[u8]| all().map(|marks| marks.of(prefix)).max().unwrap_or_default();
        let watermarks = prefixes.map(|prefix| (prefix.to_vec(), highest(prefix))).collect();
        let members = lists.iter().map(|list| escape(list.member.as_bytes())).collect();
        let sampled = lists.iter().flat_map(|list| list.sampled.clone());
        let sampled =
            sampled.filter(|it| it.starts_with(&self.prefix) || self.prefix.starts_with(it));
        Ok(Walked { members, versions, watermarks, sampled: sampled.collect(), erasures })
    }

    /// Waits for the next page of each list that has run out. A member that fails is left out of the
    /// rest of the audit.
    async fn fetch_pages(
        &self,
        lists: &mut Vec<List<'_>>,
        report: &mut Report<'_>,
        progress: &Progress,
    ) -> Result<()> {
        for mut list in std::mem::take(lists) {
            let Some(fetch) = list.next_page.take_if(|_| list.page.is_empty()) else {
                lists.push(list);
                continue;
            };
            match fetch.await? {
                Ok(page) => {
                    let cursor = Some(page.cursor.clone()).filter(|cursor| !cursor.is_empty());
                    list.next_page = cursor.map(|cursor| self.fetch(list.member, cursor));
                    for flaw in list.load_page(page) {
                        progress.suspend(|| report.add(finding(list.member, flaw)))?;
                    }
                    lists.push(list);
                }
                Err(denied @ Error::Denied(_)) => return Err(denied.into()),
                Err(cause) => progress.suspend(|| report.unread(list.member, &cause))?,
            }
        }
        if lists.is_empty() {
            report.conclude()?;
        }
        lists.first().map(drop).context("no member could be checked")
    }

    /// Removes the next version in sort order from every list that has it, and groups the members
    /// by what they have.
    fn take_next<'a>(&self, lists: &mut [List<'a>]) -> Vec<Variant<'a>> {
        let fronts = lists.iter().filter_map(|list| list.page.front());
        // Among the copies of that version, take the one with the latest end time.
        let first =
            fronts.min_by_key(|&version| (sort_key(version), std::cmp::Reverse(version.end)));
        let (Some(first), mut variants) = (first.cloned(), Vec::<Variant<'_>>::new()) else {
            return Vec::new();
        };
        for list in lists {
            let own = list.page.pop_front_if(|version| sort_key(version) == sort_key(&first));
            if own.is_none() && first.end <= list.watermarks.of(&first.key).0 {
                continue;
            }
            let own = own.map(|own| Attested { end: own.end.min(self.time.0 + 1), ..own });
            match variants.iter_mut().find(|(version, _)| contents(version) == contents(&own)) {
                Some((_, members)) => members.push(list.member),
                None => variants.push((own, vec![list.member])),
            }
        }
        variants
    }
}

impl List<'_> {
    fn needs_a_page(&self) -> bool {
        self.page.is_empty() && self.next_page.is_some()
    }

    /// Returns the erasure that a version records, or else the first one after it.
    fn erasure_from(&self, version: &Attested) -> Option<&Erasure> {
        let place = (version.db, &version.key, version.timestamp);
        let next = self.erasures.partition_point(|it| (it.db, &it.key, it.timestamp) < place);
        let is_of_the_key = |it: &&Erasure| (it.db, &it.key) == (version.db, &version.key);
        self.erasures.get(next).filter(is_of_the_key)
    }

    fn load_page(&mut self, page: AuditPage) -> Vec<Flaw> {
        let watermarks = page.watermarks.into_iter();
        self.watermarks = watermarks
            .map(|it| (it.prefix.to_vec(), asofkv_store::Timestamp(it.timestamp)))
            .collect();
        (self.page, self.erasures, self.sampled) =
            (page.versions.into(), page.erasures, page.sampled);
        page.flaws
    }
}

/// An empty member is `None`, because `memcmp` is slow for empty slices on some processors.
fn sort_key(version: &Attested) -> (u32, &[u8], Option<&[u8]>, u64) {
    let member = (!version.member.is_empty()).then_some(&version.member[..]);
    (version.db, &version.key, member, version.timestamp)
}

/// Returns what can differ between two copies of one version.
fn contents(version: &Option<Attested>) -> Option<(u64, &[u8])> {
    version.as_ref().map(|version| (version.end, &version.hash[..]))
}

fn finding(member: &str, Flaw { db, key, timestamp, problem }: Flaw) -> Finding {
    let (key, timestamp) = (key.map(|key| (db, key)), timestamp.map(Timestamp));
    Finding { key, timestamp, ..Finding::of(member, escape(problem.as_bytes())) }
}

fn describe_disagreement(version: &Attested, variants: &[Variant<'_>]) -> String {
    let what =
        if version.member.is_empty() { "this version" } else { "a member that was written then" };
    let side = |(index, (version, members)): (usize, &Variant<'_>)| {
        let state = match version {
            None => "missing",
            Some(_) if variants[..index].iter().any(|(other, _)| other.is_some()) => "another way",
            Some(_) => "one way",
        };
        format!("{state} on {}", escape(members.join(", ").as_bytes()))
    };
    format!("{what} is {}", Vec::from_iter(variants.iter().enumerate().map(side)).join(", and "))
}
