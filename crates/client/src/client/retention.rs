//! The calls that control how long history is kept: settings, watermarks and holds.

use std::time::Duration;

use asofkv_proto::current as pb;
use asofkv_proto::current::call::Request;
use bytes::Bytes;

use crate::types::{bytes, millis};
use crate::{Client, Hold, Result, Time, Timestamp};

impl Client {
    /// Returns a key's watermark: the oldest time at which it can be read.
    pub async fn watermark(&self, key: impl AsRef<[u8]>) -> Result<Timestamp> {
        let request = Request::Watermark(pb::WatermarkRequest { key: Some(bytes(key)) });
        Ok(Timestamp(self.call::<pb::TimeResponse>(request).await?.timestamp))
    }

    /// Returns the names and values of the settings that match a glob.
    pub async fn settings(&self, pattern: impl AsRef<[u8]>) -> Result<Vec<(Bytes, String)>> {
        let found: pb::Settings = self
            .call(Request::GetSettings(pb::GetSettingsRequest { pattern: bytes(pattern) }))
            .await?;
        Ok(found.settings.into_iter().map(|setting| (setting.name, setting.value)).collect())
    }

    /// Changes a setting on every node. The change survives restarts.
    pub async fn configure(&self, name: impl AsRef<[u8]>, value: impl Into<String>) -> Result<()> {
        let settings = vec![pb::settings::Setting { name: bytes(name), value: value.into() }];
        self.call::<pb::Empty>(Request::SetSettings(pb::Settings { settings })).await.map(drop)
    }

    /// Places a hold, which keeps the keys under `prefix` readable from the time `at` onwards. The
    /// hold ends when it is released, or after `lasts` if that is given.
    pub async fn hold(
        &self,
        name: impl AsRef<[u8]>,
        at: impl Into<Time>,
        prefix: impl AsRef<[u8]>,
        lasts: Option<Duration>,
    ) -> Result<()> {
        self.place_hold(name, at, prefix, lasts, false).await
    }

    /// Like [`Client::hold`], but succeeds even if some of the keys can no longer be read at that
    /// time.
    pub async fn hold_what_is_left(
        &self,
        name: impl AsRef<[u8]>,
        at: impl Into<Time>,
        prefix: impl AsRef<[u8]>,
        lasts: Option<Duration>,
    ) -> Result<()> {
        self.place_hold(name, at, prefix, lasts, true).await
    }

    async fn place_hold(
        &self,
        name: impl AsRef<[u8]>,
        at: impl Into<Time>,
        prefix: impl AsRef<[u8]>,
        lasts: Option<Duration>,
        skip_compacted: bool,
    ) -> Result<()> {
        let (name, at, prefix) = (bytes(name), Some(at.into().into()), bytes(prefix));
        let hold =
            pb::PlaceHoldRequest { name, at, prefix, for_ms: lasts.map(millis), skip_compacted };
        self.call::<pb::Empty>(Request::PlaceHold(hold)).await.map(drop)
    }

    /// Releases a hold. Returns whether it existed.
    pub async fn release(&self, name: impl AsRef<[u8]>) -> Result<bool> {
        let request = Request::ReleaseHold(pb::ReleaseHoldRequest { name: bytes(name) });
        Ok(self.call::<pb::ReleaseHoldResponse>(request).await?.released)
    }

    /// Lists the active holds.
    pub async fn holds(&self) -> Result<Vec<Hold>> {
        let pb::Holds { holds } = self.call(Request::ListHolds(pb::Empty {})).await?;
        let hold = |pb::holds::Hold { name, prefix, timestamp, expires_at_unix_ms }| Hold {
            name,
            prefix,
            timestamp: Timestamp(timestamp),
            expires_at_unix_ms,
        };
        Ok(holds.into_iter().map(hold).collect())
    }
}
