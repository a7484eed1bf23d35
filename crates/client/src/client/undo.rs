//! Taking back the changes of one writer or user, and previewing that.

use asofkv_proto::current as pb;
use asofkv_proto::current::call::Request;
pub use asofkv_proto::current::undo_page::conflict::Reason as ConflictReason;
use bytes::Bytes;

use crate::types::{bytes, text};
use crate::{Client, Result, Time, Timestamp, Value};

/// Each page of a large key costs a replay of that key, so the node's limit on bytes ends most pages.
const PAGE_ITEMS: u32 = 50_000;

/// Describes an undo: whose changes to take back, from when, and in which keys.
///
/// ```no_run
/// use asofkv_client::Undo;
///
/// # async fn run(client: asofkv_client::Client) -> asofkv_client::Result<()> {
/// let now = client.snapshot().await?.timestamp();
/// let undo = Undo::writer("deploy", "2026-04-03 02:59").prefix("account:").as_of(now);
/// let mut preview = client.preview_undo(&undo);
/// while let Some(page) = preview.next_page().await? {
///     page.items.iter().for_each(|item| println!("{item:?}"));
/// }
/// let mut pages = client.apply_undo(&undo);
/// while pages.next_page().await?.is_some() {}
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Undo(pb::UndoRequest);

impl Undo {
    /// Takes back what this writer has done after the time `after`, in the whole database.
    pub fn writer(writer: impl AsRef<[u8]>, after: impl Into<Time>) -> Self {
        Self(pb::UndoRequest { writer: Some(bytes(writer)), ..Self::request(after.into()) })
    }

    /// Like [`Undo::writer`], for an authenticated user.
    pub fn user(user: impl AsRef<[u8]>, after: impl Into<Time>) -> Self {
        Self(pb::UndoRequest { user: Some(bytes(user)), ..Self::request(after.into()) })
    }

    fn request(after: Time) -> pb::UndoRequest {
        pb::UndoRequest { after: Some(after.into()), limit: PAGE_ITEMS, ..Default::default() }
    }

    /// Keeps the changes that are later than `time`.
    pub fn through(self, time: impl Into<Time>) -> Self {
        Self(pb::UndoRequest { through: Some(time.into().into()), ..self.0 })
    }

    /// Changes only the keys that start with this prefix.
    pub fn prefix(self, prefix: impl AsRef<[u8]>) -> Self {
        Self(pb::UndoRequest { prefix: bytes(prefix), exact: false, ..self.0 })
    }

    /// Changes only this key.
    pub fn key(self, key: impl AsRef<[u8]>) -> Self {
        Self(pb::UndoRequest { prefix: bytes(key), exact: true, ..self.0 })
    }

    /// Sets the time whose state a preview shows. An undo with the same time takes back only what that
    /// preview has shown, and keeps every later write. The default is the time of the first page.
    pub fn as_of(self, time: impl Into<Time>) -> Self {
        Self(pb::UndoRequest { as_of: Some(time.into().into()), ..self.0 })
    }
}

/// One page of an undo or of its preview. To get the totals, add up the counts of all pages.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UndoPage {
    /// How many keys change.
    pub keys: u64,
    /// How many values, members and deadlines change.
    pub changes: u64,
    /// How many are left alone because of a conflict.
    pub conflicts: u64,
    /// A preview lists all of those. An applied page lists only the conflicts that are later than the
    /// preview, without values.
    pub items: Vec<UndoItem>,
}

/// A part of a key that an undo changes or, if there is a conflict, leaves alone.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UndoItem {
    /// The key's name.
    pub key: Bytes,
    /// The type, as `TYPE` gives it.
    pub kind: String,
    /// A field, member, element or entry id. It is `None` for a string, and for the key as a whole.
    pub member: Option<Bytes>,
    /// Whether `now` and `after` are deadlines in Unix milliseconds, and not values.
    pub is_deadline: bool,
    /// The present value or, for an element of a list, its index. It is nil if there is none.
    pub now: Value,
    /// The same after the undo. It is nil for a conflict.
    pub after: Value,
    /// The write because of which this part is left alone.
    pub conflict: Option<Conflict>,
}

/// Another client's write, because of which an undo leaves something alone.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conflict {
    /// What the write did.
    pub reason: ConflictReason,
    /// Its writer.
    pub writer: String,
    /// Its authenticated user.
    pub user: String,
    /// When it was made.
    pub timestamp: Timestamp,
}

/// An undo or a preview in progress. It advances only when [`Undoing::next_page`] is called, and
/// visits the keys in byte order.
#[must_use = "nothing is done until a page is asked for"]
pub struct Undoing {
    client: Client,
    request: Option<pb::UndoRequest>,
}

impl Client {
    /// Lists what [`Client::apply_undo`] would do, without writing anything.
    pub fn preview_undo(&self, Undo(request): &Undo) -> Undoing {
        let request = Some(pb::UndoRequest { db: self.db, ..request.clone() });
        Undoing { client: self.clone(), request }
    }

    /// Applies an undo. Each page is one write. If it is interrupted, run it again: nothing is taken
    /// back twice.
    pub fn apply_undo(&self, Undo(request): &Undo) -> Undoing {
        self.preview_undo(&Undo(pb::UndoRequest { apply: true, ..request.clone() }))
    }
}

impl Undoing {
    /// Processes and returns the next page, which may be empty. Returns `None` at the end.
    pub async fn next_page(&mut self) -> Result<Option<UndoPage>> {
        let Some(request) = self.request.clone() else { return Ok(None) };
        let pb::UndoPage { items, cursor, keys, changes, conflicts, .. } =
            self.client.call(Request::Undo(request.clone())).await?;
        self.request = (!cursor.is_empty()).then_some(pb::UndoRequest { cursor, ..request });
        Ok(Some(UndoPage {
            keys,
            changes,
            conflicts,
            items: items.into_iter().map(item).collect(),
        }))
    }
}

fn item(item: pb::undo_page::Item) -> UndoItem {
    let [now, after] = [item.now, item.after].map(|value| value.map_or(Value::Nil, Into::into));
    let conflict = item.conflict.map(|it| Conflict {
        reason: it.reason(),
        writer: text(&it.writer),
        user: text(&it.user),
        timestamp: Timestamp(it.timestamp),
    });
    let pb::undo_page::Item { key, r#type: kind, member, is_deadline, .. } = item;
    UndoItem { key, kind, member, is_deadline, now, after, conflict }
}
