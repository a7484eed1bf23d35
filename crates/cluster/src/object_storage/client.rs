//! Calls an object store. Every call has a time limit, and a panic in the store's client becomes an
//! error like any other outage.

use std::any::Any;
use std::io::ErrorKind;
use std::panic::AssertUnwindSafe;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore};
use tokio::sync::Semaphore;

use super::StorageUrl;

/// How many calls to a directory may run at once.
const DIRECTORY_CALLS: usize = 32;
const PAGE_OBJECTS: usize = 1000;
const MAX_ERROR_CHARS: usize = 400;

/// A client for an object store, and the place in it that a [`StorageUrl`] names.
#[derive(Clone)]
pub struct ObjectClient {
    pub objects: Arc<dyn ObjectStore>,
    pub root: Path,
    /// The path, if the URL names a directory rather than an object store.
    pub directory: Option<PathBuf>,
}

impl ObjectClient {
    /// Creates the client. It makes no request.
    pub(crate) fn to(url: &StorageUrl) -> Result<Self, Unavailable> {
        let (objects, root) = url.connect().map_err(Unavailable::new)?;
        let directory =
            if let StorageUrl::Directory(path) = url { Some(path.clone()) } else { None };
        Ok(Self { objects, root, directory })
    }
}

/// An [`ObjectClient`] whose calls are limited in time and number.
#[derive(Clone)]
pub struct ObjectStorage {
    pub client: ObjectClient,
    calls: Arc<Semaphore>,
    /// Whether every attempt to create the directory has failed.
    needs_creating: Arc<AtomicBool>,
}

impl ObjectStorage {
    /// The time limit for transferring one object, or one page of a listing.
    pub const TRANSFER_TIMEOUT: Duration = Duration::from_secs(30);

    pub fn new(client: ObjectClient) -> Self {
        let calls = Semaphore::new(DIRECTORY_CALLS).into();
        Self { client, calls, needs_creating: Arc::default() }
    }

    /// Creates the directory, if the URL names one. If that fails, [`Self::check_directory`] tries again.
    pub fn create_directory(&self) {
        if let Some(path) = &self.client.directory
            && let Err(cause) = std::fs::create_dir_all(path)
        {
            tracing::warn!("cannot create {}: {cause}", path.display());
            self.needs_creating.store(true, Relaxed);
        }
    }

    /// Runs a call with a time limit. A call to a directory that hangs cannot be cancelled, and
    /// blocks a thread from the node's shared pool. Such calls therefore need a permit, which they
    /// keep until they have really ended.
    pub async fn call<T, E>(
        &self,
        time_limit: Duration,
        call: impl Future<Output = Result<T, E>> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<Unavailable> + Send + 'static,
    {
        let call = AssertUnwindSafe(call).catch_unwind();
        let call = call.map(|outcome| outcome.map_err(panicked)?);
        let limited = async {
            if self.client.directory.is_none() {
                return call.await;
            }
            let permit = self.calls.clone().acquire_owned().await.map_err(Unavailable::new)?;
            tokio::spawn(async move { (call.await, permit).0 }).await.map_err(Unavailable::new)?
        };
        let timed_out =
            |_| Unavailable(format!("no answer within {:.1} s", time_limit.as_secs_f32()));
        tokio::time::timeout(time_limit, limited).await.map_err(timed_out)?
    }

    /// Fails if a folder of the directory is gone or no longer mounted. An upload would otherwise
    /// create it again, on the wrong disk. It must run within [`Self::call`].
    pub async fn check_directory(&self, folder: Option<&str>) -> Result<(), Unavailable> {
        let Some(root) = &self.client.directory else { return Ok(()) };
        if folder.is_none() && self.needs_creating.load(Relaxed) {
            tokio::fs::create_dir_all(root).await.map_err(|cause| {
                Unavailable::new(format!("cannot create {}: {cause}", root.display()))
            })?;
            self.needs_creating.store(false, Relaxed);
        }
        let needed = folder.map_or(root.clone(), |folder| root.join(folder));
        let found = tokio::fs::metadata(&needed).await;
        found.map(drop).map_err(|cause| Unavailable::new(format!("{}: {cause}", needed.display())))
    }

    /// Lists the objects under a folder whose paths sort after `after`. The pages come in no
    /// particular order.
    pub fn list(
        &self,
        folder: Path,
        after: Option<Path>,
    ) -> impl Stream<Item = Result<Vec<ObjectMeta>, Unavailable>> + Send + use<> {
        let objects = self.client.objects.clone();
        let objects = stream::once(async move {
            match after {
                Some(after) => objects.list_with_offset(Some(&folder), &after),
                None => objects.list(Some(&folder)),
            }
        });
        let objects = AssertUnwindSafe(objects.flatten()).catch_unwind();
        let objects = objects.map(|object| object.map_err(panicked)?.map_err(Unavailable::new));
        let pages = objects.try_ready_chunks(PAGE_OBJECTS);
        tokio_stream::StreamExt::timeout(pages, Self::TRANSFER_TIMEOUT)
            .map(|page| page.map_err(Unavailable::new)?.map_err(|failed| failed.1))
    }

    /// Deletes the partial files that killed uploads have left in a folder of the directory.
    /// `object_store` names each after its object, plus `#` and a number, and does not list them.
    pub async fn delete_partial_uploads(
        &self,
        folder: &str,
        is_abandoned: impl Fn(&str) -> bool + Send + 'static,
    ) -> Result<(), Unavailable> {
        let Some(folder) = self.client.directory.as_ref().map(|root| root.join(folder)) else {
            return Ok(());
        };
        let delete = move || {
            for file in std::fs::read_dir(folder)? {
                let (name, path) = file.map(|file| (file.file_name(), file.path()))?;
                let object = name.to_str().and_then(|name| name.split_once('#'));
                if object.is_some_and(|(object, _)| is_abandoned(object)) {
                    std::fs::remove_file(path)?;
                }
            }
            std::io::Result::Ok(())
        };
        let delete = async { tokio::task::spawn_blocking(delete).await.map_err(Unavailable::new) };
        match self.call(Self::TRANSFER_TIMEOUT, delete).await? {
            Err(cause) if cause.kind() != ErrorKind::NotFound => Err(Unavailable::new(cause)),
            _ => Ok(()),
        }
    }
}

/// Why a call has failed.
#[derive(Debug)]
pub struct Unavailable(pub String);

impl Unavailable {
    /// The cause appears in replies and logs, so it is reduced to one short line. A server's XML
    /// can quote the access key, so only its error code is kept.
    pub fn new(cause: impl ToString) -> Self {
        let text = cause.to_string();
        let (summary, body) = text.split_once('<').unwrap_or((&text, ""));
        let code = body.split_once("Code>").and_then(|(_, rest)| rest.split('<').next());
        let line =
            summary.chars().take(MAX_ERROR_CHARS).chain(code.unwrap_or_default().chars().take(40));
        Self(line.map(|c| if c.is_control() { ' ' } else { c }).collect())
    }
}

impl From<Unavailable> for asofkv_store::Error {
    fn from(Unavailable(cause): Unavailable) -> Self {
        Self::ArchiveDown(cause)
    }
}

pub fn unless_not_found<T>(result: object_store::Result<T>) -> Result<Option<T>, Unavailable> {
    match result {
        Ok(found) => Ok(Some(found)),
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        Err(cause) => Err(Unavailable::new(cause)),
    }
}

fn panicked(panic: Box<dyn Any + Send>) -> Unavailable {
    let message = panic.downcast_ref::<String>().map(String::as_str);
    let message = message.or_else(|| panic.downcast_ref::<&str>().copied()).unwrap_or_default();
    Unavailable::new(format!("the object store's client panicked: {message}"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_servers_error_is_one_line_without_the_access_key() {
        let body =
            "<?xml?>\n<Error><Code>InvalidAccessKeyId</Code><AWSAccessKeyId>AKIA1</AWSAccessKeyId>";
        let error = super::Unavailable::new(format!("403\r\nForbidden: {body}"));
        assert_eq!(error.0, "403  Forbidden: InvalidAccessKeyId");
    }
}
