//! Long answers, fetched a page at a time.

use asofkv_proto::api as pb;
use asofkv_proto::api::call::Request;

use crate::types::bytes;
use crate::{Client, Result, Time, Version};

/// Versions that are fetched as they are taken. After an error it goes on where it was.
#[must_use = "nothing is fetched until it is asked for"]
pub struct Listing {
    client: Client,
    /// For the next page, if there is one.
    request: Option<Request>,
    page: std::vec::IntoIter<pb::Version>,
}

impl Listing {
    pub(crate) fn new(client: &Client, request: Request) -> Self {
        Self { client: client.clone(), request: Some(request), page: Default::default() }
    }

    /// How many versions to fetch at a time; 1,000 by default.
    pub fn page_size(mut self, versions: u32) -> Self {
        self.paging().into_iter().for_each(|(limit, _)| *limit = versions);
        self
    }

    /// The next version, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Version>> {
        while self.page.len() == 0
            && let Some(request) = &self.request
        {
            let pb::Page { versions, cursor, .. } = self.client.call(request.clone()).await?;
            self.page = versions.into_iter();
            match self.paging() {
                Some((_, next)) if !cursor.is_empty() => *next = cursor,
                _ => self.request = None,
            }
        }
        Ok(self.page.next().map(Into::into))
    }

    /// All the rest.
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

/// Which versions [`Client::changes`] lists.
#[derive(Clone, Debug)]
#[must_use]
pub struct Changes(pub(crate) pb::ChangesRequest);

impl Changes {
    /// Those later than this, up to the present.
    pub fn after(time: impl Into<Time>) -> Self {
        Self(pb::ChangesRequest { after: Some(time.into().into()), ..Default::default() })
    }

    /// Only up to and including this time.
    pub fn through(self, time: impl Into<Time>) -> Self {
        Self(pb::ChangesRequest { through: Some(time.into().into()), ..self.0 })
    }

    /// Only of keys that start with this.
    pub fn prefix(self, prefix: impl AsRef<[u8]>) -> Self {
        Self(pb::ChangesRequest { prefix: bytes(prefix), ..self.0 })
    }

    /// Only by this writer.
    pub fn writer(self, writer: impl AsRef<[u8]>) -> Self {
        Self(pb::ChangesRequest { writer: Some(bytes(writer)), ..self.0 })
    }
}
