//! Erasing keys with all their history.

use std::time::Duration;

use asofkv_proto::current as pb;
use asofkv_proto::current::call::Request;

use crate::types::bytes;
use crate::{Client, Error, Result, Timestamp};

const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// Selects the keys to erase.
///
/// ```no_run
/// use asofkv_client::Erase;
///
/// # async fn run(client: asofkv_client::Client) -> asofkv_client::Result<()> {
/// let erased = client.erase(&Erase::prefix("user:42:")).await?;
/// client.wait_for_erasure(erased.timestamp).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Erase(pb::EraseRequest);

impl Erase {
    /// Selects these keys, which are erased in one write.
    pub fn keys(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self(pb::EraseRequest { keys: keys.into_iter().map(bytes).collect(), ..Default::default() })
    }

    /// Selects every key with this prefix that has a value or any retained history. An empty
    /// prefix is refused.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        Self(pb::EraseRequest { prefix: Some(bytes(prefix)), ..Default::default() })
    }

    /// Selects every key of the client's database.
    pub fn all() -> Self {
        Self(pb::EraseRequest { all: true, ..Default::default() })
    }
}

/// The result of [`Client::erase`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Erased {
    /// How many keys had a value or any history.
    pub keys: u64,
    /// The time to pass to [`Client::wait_for_erasure`].
    pub timestamp: Timestamp,
}

impl Client {
    /// Deletes keys, and makes their history unreadable at once. The nodes then remove the values from
    /// their files in the background. If it fails for a prefix, call it again to erase the rest.
    pub async fn erase(&self, Erase(request): &Erase) -> Result<Erased> {
        self.erase_pages(pb::EraseRequest { apply: true, ..request.clone() }).await
    }

    /// Counts the keys that [`Client::erase`] would erase.
    pub async fn preview_erase(&self, Erase(request): &Erase) -> Result<u64> {
        Ok(self.erase_pages(request.clone()).await?.keys)
    }

    async fn erase_pages(&self, mut request: pb::EraseRequest) -> Result<Erased> {
        let mut keys = 0;
        request.db = self.db;
        loop {
            let page: pb::ErasePage = self.call(Request::Erase(request.clone())).await?;
            keys += page.keys;
            if page.cursor.is_empty() {
                return Ok(Erased { keys, timestamp: Timestamp(page.timestamp) });
            }
            request.cursor = page.cursor;
        }
    }

    /// Waits until no node and no archive has what was erased up to `time`. It has no timeout, and
    /// also waits for members that are down.
    pub async fn wait_for_erasure(&self, time: Timestamp) -> Result<()> {
        loop {
            match self.call::<pb::TimeResponse>(Request::ErasedThrough(pb::Empty {})).await {
                Ok(finished) if finished.timestamp >= time.0 => return Ok(()),
                Ok(_) | Err(Error::Unavailable(_)) => tokio::time::sleep(POLL_INTERVAL).await,
                Err(error) => return Err(error),
            }
        }
    }
}
