//! Serves audits a page at a time, from this node's store or by relaying to another member.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use asofkv_commands::acl::user_name;
use asofkv_commands::wire::refusal_from_peer;
use asofkv_commands::{Refusal, RefusalKind};
use asofkv_proto::api::audit_page::{Attested, Flaw, Watermark};
use asofkv_proto::current::{AuditPage, AuditRequest, audit_page};
use asofkv_proto::internal::Relayed;
use asofkv_replication::Group;
use asofkv_store::{Audit, Erasure, Error, Key, Timestamp, Watermarks};
use bytes::Bytes;
use prost::Message;
use tokio::sync::Semaphore;

use crate::archive::{Archive, ArchiveWait};
use crate::gc_pins::GcPins;
use crate::health::Health;
use crate::telemetry::Counters;
use crate::transport::{Peers, TrafficClass};

const PAGE_STEPS: usize = 16_384;

const BEHIND: Refusal = Refusal::fixed_with_kind(
    RefusalKind::Unavailable,
    "CLUSTERDOWN it has no quorum, or is still catching up",
);

/// Reads the pages of audits.
pub struct Auditor {
    /// This node's name.
    pub name: String,
    pub group: Arc<Group>,
    pub peers: Arc<Peers>,
    pub archive: Arc<Archive>,
    pub gc_pins: Arc<GcPins>,
    pub health: Arc<Health>,
    pub counters: Arc<Counters>,
    pub permits: Arc<Semaphore>,
}

impl Auditor {
    /// How many pages may be read at once.
    pub const CONCURRENT_PAGES: usize = 2;

    /// Returns one page from the member that the request names. The caller must have checked the
    /// user's rights.
    pub async fn audit(self: &Arc<Self>, request: AuditRequest) -> Result<AuditPage, Refusal> {
        if request.member.is_empty() || request.member == self.name {
            return self.audit_own_store(request).await;
        }
        let state = self.group.replica().state();
        let same_name =
            state.members.membership.nodes().filter(|(_, it)| it.name == request.member);
        let member = same_name.max_by_key(|(id, _)| state.members.is_voter(**id));
        let (&id, member) = member.ok_or(Refusal::fixed("ERR there is no member of that name"))?;
        let message = request.encode_to_vec().into();
        let relay = async {
            let mut peer = self.peers.client(id, member, TrafficClass::Snapshot)?;
            peer.audit(Relayed { message, ..Relayed::default() }).await
        };
        let silent = |_| {
            Refusal::with_kind(
                RefusalKind::Unavailable,
                format!("CLUSTERDOWN it does not answer at {}", member.address),
            )
        };
        match relay.await.map_err(silent)?.into_inner() {
            Relayed { refusal, refusal_kind, .. } if !refusal.is_empty() => {
                Err(refusal_from_peer(refusal_kind, refusal))
            }
            Relayed { message, .. } => AuditPage::decode(message).map_err(|_| Refusal::BUG),
        }
    }

    /// Counts and logs an audit's findings. They are evidence, so they never start a rebuild, which
    /// would replace the data.
    pub fn note_audit_findings(&self, count: u32) {
        if count > 0 {
            self.counters.audit_findings.fetch_add(count.into(), Relaxed);
            tracing::error!(
                "an audit has found altered history in {count} place(s); run `asofkv audit verify` to see where"
            );
        }
    }

    pub(crate) async fn audit_for_peer(self: &Arc<Self>, request: AuditRequest) -> Relayed {
        match self.audit_own_store(request).await {
            Ok(page) => Relayed { message: page.encode_to_vec().into(), ..Relayed::default() },
            Err(refusal) => Relayed {
                message: Bytes::new(),
                refusal: refusal.text.into(),
                refusal_kind: Some(refusal.kind as u32),
            },
        }
    }

    async fn audit_own_store(
        self: &Arc<Self>,
        request: AuditRequest,
    ) -> Result<AuditPage, Refusal> {
        self.health.check_data()?;
        let permit = self.permits.clone().acquire_owned().await;
        // A node that is behind might look for segments that have rightly been deleted.
        self.group.catch_up_unless_down().await.then_some(()).ok_or(BEHIND)?;
        if request.timestamp > self.group.replica().progress().time.0 {
            return Err(Refusal::fixed("ERR an audit's timestamp must not be in the future"));
        }
        let auditor = self.clone();
        let read = move || (auditor.read_audit_page(&request), permit).0;
        self.group
            .replica()
            .env()
            .run_blocking(move || Ok(read()))
            .await
            .unwrap_or(Err(Refusal::BUG))
    }

    fn read_audit_page(&self, request: &AuditRequest) -> Result<AuditPage, Refusal> {
        let store = self.group.replica().state().store.clone();
        let (_gc_pin, pin) = (self.gc_pins.pin(&store), store.pin());
        let time = Timestamp(request.timestamp);
        // Hashes are computed during write-behind, so the audited versions must have been written.
        let is_written = || store.written_through() >= time.max(pin.watermarks().highest());
        if !is_written() {
            self.group
                .replica()
                .write_behind()
                .map_err(|cause| Refusal::new(format!("ERR {cause}")))?;
        }
        if !is_written() {
            return Err(BEHIND);
        }
        let archive = &self.archive.reader(ArchiveWait::Full);
        let audit =
            Audit { prefix: &request.prefix, time, pin: &pin, archive, page_steps: PAGE_STEPS };
        match store.audit_with_erasures(&audit, &request.cursor) {
            _ if pin.has_lapsed() => Err(Refusal::fixed("ERR a page took more than ten minutes")),
            Ok((page, erasures)) => {
                self.note_audit_findings(page.flaws.len() as u32);
                Ok(to_wire(page, erasures, pin.watermarks()))
            }
            Err(down @ Error::ArchiveDown(_)) => {
                Err(Refusal::with_kind(RefusalKind::ArchiveDown, format!("ERR {down}")))
            }
            Err(cause) => {
                let refusal = Refusal::new(format!("ERR its store cannot be read: {cause}"));
                // A record that is intact but wrong is evidence of tampering and must stay in
                // place, so only disk errors are reported as damage.
                if let Error::Disk(_) = cause {
                    self.health.report_if_damage(&cause.into());
                }
                Err(refusal)
            }
        }
    }
}

fn to_wire(
    page: asofkv_store::AuditPage,
    erasures: Vec<Erasure>,
    watermarks: &Watermarks,
) -> AuditPage {
    let parts = |Key { db, name }: Key<'_>| (db.number().into(), Bytes::copy_from_slice(name));
    let versions = page.versions.into_iter().map(|version| {
        let (db, key) = parts(version.key.as_key());
        let (timestamp, end) = (version.timestamp.0, version.end.0);
        let (member, hash) = (version.member.into(), Bytes::copy_from_slice(&version.hash.0));
        Attested { db, key, member, timestamp, end, hash }
    });
    let flaws = page.flaws.into_iter().map(|flaw| {
        let (db, key) = flaw.key.as_ref().map(|key| parts(key.as_key())).unzip();
        let timestamp = flaw.timestamp.map(|time| time.0);
        Flaw { db: db.unwrap_or_default(), key, timestamp, problem: flaw.problem }
    });
    let erasures = erasures.into_iter().map(|Erasure { key, timestamp, writer, user }| {
        let (db, key) = parts(key.as_key());
        let user = String::from_utf8_lossy(user_name(&user)).into_owned();
        audit_page::Erasure { db, key, timestamp: timestamp.0, writer: writer.into(), user }
    });
    let watermark = |(prefix, Timestamp(timestamp))| Watermark {
        prefix: Bytes::copy_from_slice(prefix),
        timestamp,
    };
    let spans = watermarks.sampled_spans().iter();
    let sampled = spans.filter(|span| span.through > watermarks.of(&span.prefix));
    AuditPage {
        sampled: sampled.map(|span| Bytes::copy_from_slice(&span.prefix)).collect(),
        versions: versions.collect(),
        flaws: flaws.collect(),
        erasures: erasures.collect(),
        watermarks: watermarks.past_sampled_spans().iter().map(watermark).collect(),
        cursor: page.cursor.into(),
    }
}
