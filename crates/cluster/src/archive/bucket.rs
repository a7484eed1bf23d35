//! Reads and writes this cluster's segments in the object store.
//!
//! Every call has a time limit, and a panic in the object store's client becomes an error like any
//! other outage.

use std::any::Any;
use std::io::ErrorKind;
use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use asofkv_replication::StoreDirectory;
use asofkv_store::{Error, Result, SegmentId};
use bytes::Bytes;
use futures_util::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::sync::Semaphore;

use super::ArchiveUrl;
use crate::data_dir::DataDir;

/// The time limit for transferring a whole segment, or one page of the listing.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(30);
/// How many calls to a directory archive may run at once.
const DIRECTORY_CALLS: usize = 32;
const MAX_ERROR_CHARS: usize = 400;

/// A client for an object store, and the archive's place in it.
#[derive(Clone)]
pub struct ObjectClient {
    pub objects: Arc<dyn ObjectStore>,
    pub root: Path,
    /// The archive's path, if it is a directory rather than an object store.
    pub directory: Option<PathBuf>,
}

impl ObjectClient {
    /// Creates the client. It makes no request.
    pub(crate) fn to(url: &ArchiveUrl) -> Result<Self> {
        let (objects, root) = url.connect().map_err(down)?;
        let directory =
            if let ArchiveUrl::Directory(path) = url { Some(path.clone()) } else { None };
        Ok(Self { objects, root, directory })
    }
}

/// The folder that holds this cluster's segments.
#[derive(Clone)]
pub struct Bucket {
    client: ObjectClient,
    data_dir: Arc<DataDir>,
    calls: Arc<Semaphore>,
}

impl Bucket {
    /// A missing directory is created only if `is_new` is true.
    pub fn open(client: ObjectClient, data_dir: Arc<DataDir>, is_new: bool) -> Self {
        let new_directory = client.directory.as_ref().filter(|_| is_new);
        if let Some(Err(cause)) = new_directory.map(std::fs::create_dir_all) {
            tracing::warn!("cannot make the archive's directory: {cause}");
        }
        Self { client, data_dir, calls: Semaphore::new(DIRECTORY_CALLS).into() }
    }

    fn cluster(&self) -> String {
        format!("{:016x}", self.data_dir.cluster_id().unwrap_or(0))
    }

    fn folder(&self) -> Path {
        self.client.root.clone().join(self.cluster())
    }

    fn path(&self, id: SegmentId) -> Path {
        self.folder().join(id.to_string())
    }

    /// Runs a call with a time limit. A call to a directory that hangs cannot be cancelled, and
    /// blocks a thread from the node's shared pool. Such calls therefore need a permit, which they
    /// keep until they have really ended.
    async fn call<T, F>(&self, time_limit: Duration, call: impl FnOnce(Self) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let call = AssertUnwindSafe(call(self.clone())).catch_unwind();
        let call = call.map(|outcome| outcome.map_err(panicked)?);
        let limited = async {
            if self.client.directory.is_none() {
                return call.await;
            }
            let permit = self.calls.clone().acquire_owned().await.map_err(down)?;
            tokio::spawn(async move { (call.await, permit).0 }).await.map_err(down)?
        };
        let timed_out = |_| down(format!("no answer within {:.1} s", time_limit.as_secs_f32()));
        tokio::time::timeout(time_limit, limited).await.map_err(timed_out)?
    }

    /// Fails if the archive's directory is gone or no longer mounted. An upload would otherwise
    /// create it again, on the wrong disk.
    async fn check_directory(&self, has_segments: bool) -> Result<()> {
        let Some(root) = &self.client.directory else { return Ok(()) };
        let needed = if has_segments { root.join(self.cluster()) } else { root.clone() };
        let found = tokio::fs::metadata(&needed).await;
        found.map(drop).map_err(|cause| down(format!("{}: {cause}", needed.display())))
    }

    /// Checks that the archive answers.
    pub async fn probe(&self, has_segments: bool, time_limit: Duration) -> Result<()> {
        let probe = async move |bucket: Self| {
            bucket.check_directory(has_segments).await?;
            unless_not_found(bucket.client.objects.head(&bucket.path(SegmentId::default())).await)
        };
        self.call(time_limit, probe).await
    }

    pub async fn put(&self, id: SegmentId, bytes: Vec<u8>, has_segments: bool) -> Result<()> {
        let put = async move |bucket: Self| {
            bucket.check_directory(has_segments).await?;
            bucket.client.objects.put(&bucket.path(id), bytes.into()).await.map(drop).map_err(down)
        };
        self.call(TRANSFER_TIMEOUT, put).await
    }

    /// Reads a whole segment, which should have `len` bytes.
    pub async fn get(&self, id: SegmentId, len: u64) -> Result<Bytes> {
        self.get_range(id, 0..len, TRANSFER_TIMEOUT).await
    }

    pub async fn get_range(
        &self,
        id: SegmentId,
        range: Range<u64>,
        time_limit: Duration,
    ) -> Result<Bytes> {
        let get = async move |bucket: Self| {
            let (path, end) = (bucket.path(id), range.end);
            match bucket.client.objects.get_range(&path, range).await {
                Ok(bytes) => Ok(bytes),
                Err(object_store::Error::NotFound { .. }) => {
                    bucket.check_directory(true).await?;
                    Err(Error::Segment(id, "is missing".to_owned()))
                }
                // A range past the end fails in a different way on each kind of server.
                Err(cause) => Err(match bucket.client.objects.head(&path).await {
                    Ok(found) if found.size < end => {
                        Error::Segment(id, "is damaged: it is cut short".into())
                    }
                    _ => down(cause),
                }),
            }
        };
        self.call(time_limit, get).await
    }

    pub async fn delete(&self, id: SegmentId) -> Result<()> {
        let delete = async move |bucket: Self| {
            unless_not_found(bucket.client.objects.delete(&bucket.path(id)).await)
        };
        self.call(TRANSFER_TIMEOUT, delete).await
    }

    /// Lists this cluster's segments, a page at a time. Other files are ignored.
    pub fn list(&self) -> impl Stream<Item = Result<Vec<SegmentId>>> + Send + use<> {
        const PAGE_OBJECTS: usize = 1000;
        let bucket = self.clone();
        let objects =
            stream::once(async move { bucket.client.objects.list(Some(&bucket.folder())) });
        let objects = AssertUnwindSafe(objects.flatten()).catch_unwind();
        let objects = objects.map(|object| object.map_err(panicked)?.map_err(down));
        let pages = objects.try_ready_chunks(PAGE_OBJECTS);
        let folder = self.folder();
        tokio_stream::StreamExt::timeout(pages, TRANSFER_TIMEOUT).map(move |page| {
            let objects = page.map_err(down)?.map_err(|failed| failed.1)?.into_iter();
            let own = objects.filter(|object| object.location.parent().as_ref() == Some(&folder));
            Ok(own
                .filter_map(|object| SegmentId::from_file_name(object.location.filename()?))
                .collect())
        })
    }

    /// Deletes the partial files of uploads to a directory that were killed before `term`.
    /// `object_store` names each after its segment, plus `#` and a number, and does not list them.
    pub async fn delete_partial_uploads(&self, term: u64) -> Result<()> {
        let Some(folder) = self.client.directory.as_ref().map(|root| root.join(self.cluster()))
        else {
            return Ok(());
        };
        let delete = move || {
            for file in std::fs::read_dir(folder)? {
                let (name, path) = file.map(|file| (file.file_name(), file.path()))?;
                let id = name
                    .to_str()
                    .and_then(|name| SegmentId::from_file_name(name.split_once('#')?.0));
                if id.is_some_and(|id| id.term < term) {
                    std::fs::remove_file(path)?;
                }
            }
            std::io::Result::Ok(())
        };
        let delete = async move |_| tokio::task::spawn_blocking(delete).await.map_err(down);
        match self.call(TRANSFER_TIMEOUT, delete).await? {
            Err(cause) if cause.kind() != ErrorKind::NotFound => Err(down(cause)),
            _ => Ok(()),
        }
    }
}

fn unless_not_found<T>(result: object_store::Result<T>) -> Result<()> {
    match result {
        Ok(_) | Err(object_store::Error::NotFound { .. }) => Ok(()),
        Err(cause) => Err(down(cause)),
    }
}

fn panicked(panic: Box<dyn Any + Send>) -> Error {
    let message = panic.downcast_ref::<String>().map(String::as_str);
    let message = message.or_else(|| panic.downcast_ref::<&str>().copied()).unwrap_or_default();
    down(format!("the object store's client panicked: {message}"))
}

/// Builds the error for an unavailable archive. It appears in replies and logs, so it is reduced to
/// one short line. A server's XML can quote the access key, so only its error code is kept.
pub fn down(cause: impl ToString) -> Error {
    let text = cause.to_string();
    let (summary, body) = text.split_once('<').unwrap_or((&text, ""));
    let code = body.split_once("Code>").and_then(|(_, rest)| rest.split('<').next());
    let line =
        summary.chars().take(MAX_ERROR_CHARS).chain(code.unwrap_or_default().chars().take(40));
    Error::ArchiveDown(line.map(|c| if c.is_control() { ' ' } else { c }).collect())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_servers_error_is_one_line_without_the_access_key() {
        let body =
            "<?xml?>\n<Error><Code>InvalidAccessKeyId</Code><AWSAccessKeyId>AKIA1</AWSAccessKeyId>";
        let error = super::down(format!("403\r\nForbidden: {body}")).to_string();
        assert_eq!(error, "the archive is unavailable: 403  Forbidden: InvalidAccessKeyId");
    }
}
