//! Listings of versions, which are fetched one page at a time.

use asofkv_proto::current as pb;
use asofkv_proto::current::call::Request;

use crate::types::bytes;
use crate::{Client, Result, Time, Version};

/// A sequence of versions, fetched a page at a time as it is consumed. After an error, calling
/// [`Listing::next`] again continues from the same position.
#[must_use = "nothing is fetched until it is asked for"]
pub struct Listing {
    client: Client,
    /// The request for the next page, or `None` after the last page.
    request: Option<Request>,
    page: std::vec::IntoIter<pb::Version>,
}

impl Listing {
    pub(crate) fn new(client: &Client, request: Request) -> Self {
        Self { client: client.clone(), request: Some(request), page: Default::default() }
    }

    /// Sets how many versions to fetch at a time. The default is 1,000.
    pub fn page_size(mut self, versions: u32) -> Self {
        self.paging().into_iter().for_each(|(limit, _)| *limit = versions);
        self
    }

    /// Returns the next version, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Version>> {
        while self.page.len() == 0
            && let Some(request) = &self.request
        {
            let pb::Page { mut versions, cursor, .. } = self.client.call(request.clone()).await?;
            // A node of release 0.1.0 ignores these two filters.
            if let Request::Changes(pb::ChangesRequest { user, exact, prefix, .. }) = request {
                versions.retain(|it| {
                    user.iter().all(|user| it.user == *user) && (!exact || it.key == prefix)
                });
            }
            self.page = versions.into_iter();
            match self.paging() {
                Some((_, next)) if !cursor.is_empty() => *next = cursor,
                _ => self.request = None,
            }
        }
        Ok(self.page.next().map(Into::into))
    }

    /// Fetches all the remaining versions.
    pub async fn collect(mut self) -> Result<Vec<Version>> {
        let mut versions = Vec::new();
        while let Some(version) = self.next().await? {
            versions.push(version);
        }
        Ok(versions)
    }

    fn paging(&mut self) -> Option<(&mut u32, &mut String)> {
        match self.request.as_mut()? {
            Request::Scan(pb::ScanRequest { limit, cursor, .. })
            | Request::History(pb::HistoryRequest { limit, cursor, .. })
            | Request::Diff(pb::DiffRequest { limit, cursor, .. })
            | Request::Changes(pb::ChangesRequest { limit, cursor, .. }) => Some((limit, cursor)),
            _ => None,
        }
    }
}

/// A filter that selects the versions that [`Client::changes`] lists.
#[derive(Clone, Debug)]
#[must_use]
pub struct Changes(pub(crate) pb::ChangesRequest);

impl Changes {
    /// Selects the versions that are later than `time`, up to the present.
    pub fn after(time: impl Into<Time>) -> Self {
        Self(pb::ChangesRequest { after: Some(time.into().into()), ..Default::default() })
    }

    /// Leaves out the versions that are later than `time`.
    pub fn through(self, time: impl Into<Time>) -> Self {
        Self(pb::ChangesRequest { through: Some(time.into().into()), ..self.0 })
    }

    /// Selects only the keys that start with this prefix.
    pub fn prefix(self, prefix: impl AsRef<[u8]>) -> Self {
        Self(pb::ChangesRequest { prefix: bytes(prefix), exact: false, ..self.0 })
    }

    /// Selects only this key.
    pub fn key(self, key: impl AsRef<[u8]>) -> Self {
        Self(pb::ChangesRequest { prefix: bytes(key), exact: true, ..self.0 })
    }

    /// Selects only the versions by this authenticated user.
    pub fn user(self, user: impl AsRef<[u8]>) -> Self {
        Self(pb::ChangesRequest { user: Some(bytes(user)), ..self.0 })
    }

    /// Selects only the versions by this writer.
    pub fn writer(self, writer: impl AsRef<[u8]>) -> Self {
        Self(pb::ChangesRequest { writer: Some(bytes(writer)), ..self.0 })
    }
}
