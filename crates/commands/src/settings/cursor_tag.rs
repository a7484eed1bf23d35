//! Ties a page cursor to the cluster that gave it out.
//!
//! A cluster that is restored from a backup has a new id and a different history from the backup on.
//! A listing that went on there would silently mix the two histories.

use crate::{Refusal, RefusalKind};

const SEPARATOR: char = '~';

const OTHER_CLUSTER: Refusal = Refusal::fixed(
    "ERR the cursor is from another cluster, such as the one that this was restored from; start \
     the listing again",
);

#[derive(Clone, Copy)]
pub struct CursorTag {
    pub(crate) cluster_id: u64,
    /// Release 0.1.0 cannot read a tagged cursor, and a client may send the next call to any node.
    pub(crate) is_attached: bool,
}

impl CursorTag {
    /// An empty cursor ends a listing, and stays empty.
    pub fn attach(self, cursor: &mut String) {
        if self.is_attached && !cursor.is_empty() {
            *cursor += &format!("{SEPARATOR}{:x}", self.cluster_id);
        }
    }

    /// Checks and removes a cursor's tag. A cursor without a tag is accepted unchanged.
    pub fn strip(self, cursor: &str) -> Result<&str, Refusal> {
        let Some((cursor, tag)) = cursor.rsplit_once(SEPARATOR) else { return Ok(cursor) };
        match u64::from_str_radix(tag, 16) {
            Ok(id) if id == self.cluster_id => Ok(cursor),
            Ok(_) if self.cluster_id == 0 => Err(Refusal::fixed_with_kind(
                RefusalKind::Unavailable,
                "CLUSTERDOWN this node has not joined a cluster yet",
            )),
            Ok(_) => Err(OTHER_CLUSTER),
            Err(_) => Err(Refusal::INVALID_CURSOR),
        }
    }
}
