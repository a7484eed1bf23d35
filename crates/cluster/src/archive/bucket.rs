//! Reads and writes this cluster's segments in the object store, and encrypts them if the node has
//! keys. Ranges and hashes always refer to a segment's plaintext.

use std::io::Write;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use asofkv_replication::StoreDirectory;
use asofkv_store::{Error, Result, SegmentId};
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use object_store::ObjectStoreExt;
use object_store::path::Path;
use quick_cache::sync::Cache;

use crate::data_dir::DataDir;
use crate::encryption::{
    DecryptionError, Encryptor, FileCipher, HEADER_BYTES, Keyring, is_encrypted,
};
use crate::object_storage::{ObjectClient, ObjectStorage, Unavailable, unless_not_found};

const CACHED_HEADERS: usize = 8192;

/// The folder that holds this cluster's segments.
#[derive(Clone)]
pub struct Bucket {
    storage: ObjectStorage,
    data_dir: Arc<DataDir>,
    keys: Keyring,
    /// The first bytes of recently read segments, which say whether and how each is encrypted.
    headers: Arc<Cache<SegmentId, Box<[u8]>, quick_cache::UnitWeighter, ahash::RandomState>>,
}

impl Bucket {
    /// A missing directory is created only if `is_new` is true.
    pub fn open(client: ObjectClient, data_dir: Arc<DataDir>, keys: Keyring, is_new: bool) -> Self {
        let storage = ObjectStorage::new(client);
        if is_new {
            storage.create_directory();
        }
        let (weighter, hasher, lifecycle) =
            (quick_cache::UnitWeighter, Default::default(), Default::default());
        let headers =
            Cache::with(CACHED_HEADERS, CACHED_HEADERS as u64, weighter, hasher, lifecycle);
        Self { storage, data_dir, keys, headers: headers.into() }
    }

    pub fn encrypts(&self) -> bool {
        !self.keys.is_empty()
    }

    /// Makes later reads fetch the segments' headers again, in case a cached one was damaged.
    pub fn forget_headers(&self) {
        self.headers.clear();
    }

    fn cluster(&self) -> String {
        format!("{:016x}", self.data_dir.cluster_id().unwrap_or(0))
    }

    fn folder(&self) -> Path {
        self.storage.client.root.clone().join(self.cluster())
    }

    fn path(&self, id: SegmentId) -> Path {
        self.folder().join(id.to_string())
    }

    async fn call<T, F>(&self, time_limit: Duration, call: impl FnOnce(Self) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        self.storage.call(time_limit, call(self.clone())).await
    }

    async fn check_directory(&self, has_segments: bool) -> Result<()> {
        Ok(self.storage.check_directory(has_segments.then_some(&self.cluster())).await?)
    }

    /// Checks that the archive answers.
    pub async fn probe(&self, has_segments: bool, time_limit: Duration) -> Result<()> {
        let probe = async move |bucket: Self| {
            bucket.check_directory(has_segments).await?;
            let path = bucket.path(SegmentId::default());
            Ok(unless_not_found(bucket.storage.client.objects.head(&path).await).map(drop)?)
        };
        self.call(time_limit, probe).await
    }

    pub async fn put(&self, id: SegmentId, bytes: Vec<u8>, has_segments: bool) -> Result<()> {
        let put = async move |bucket: Self| {
            bucket.check_directory(has_segments).await?;
            let bytes =
                if bucket.encrypts() { bucket.encrypt(id, &bytes).map_err(down)? } else { bytes };
            let stored = bucket.storage.client.objects.put(&bucket.path(id), bytes.into()).await;
            stored.map(drop).map_err(down)
        };
        self.call(ObjectStorage::TRANSFER_TIMEOUT, put).await
    }

    fn encrypt(&self, id: SegmentId, plain: &[u8]) -> std::io::Result<Vec<u8>> {
        let mut encryptor = Encryptor::start(&self.keys, id.to_string().as_bytes(), Vec::new())?;
        encryptor.write_all(plain).and_then(|()| encryptor.finish())
    }

    /// Reads a whole segment, which should have `len` bytes.
    pub async fn get(&self, id: SegmentId, len: u64) -> Result<Bytes> {
        self.headers.remove(&id);
        self.get_range(id, 0..len, ObjectStorage::TRANSFER_TIMEOUT).await
    }

    pub async fn get_range(
        &self,
        id: SegmentId,
        range: Range<u64>,
        time_limit: Duration,
    ) -> Result<Bytes> {
        let read = self.call(time_limit, async move |bucket| bucket.plain_range(id, range).await);
        read.await.inspect_err(|_| drop(self.headers.remove(&id)))
    }

    /// A segment that is not encrypted is accepted, because it may be older than the first key.
    async fn plain_range(&self, id: SegmentId, range: Range<u64>) -> Result<Bytes> {
        let header = match self.headers.get(&id) {
            Some(header) => header,
            None => {
                let header = Box::from(&*self.stored_range(id, 0..HEADER_BYTES as u64).await?);
                self.headers.insert(id, Box::clone(&header));
                header
            }
        };
        if !is_encrypted(&header) {
            return self.stored_range(id, range).await;
        }
        let refused = |problem| match problem {
            // A missing key is no sign of tampering, so an audit must not report it as a finding.
            DecryptionError::NoKeys | DecryptionError::UnknownKey(_) => {
                down(format!("the segment {id} {problem}"))
            }
            _ => Error::Segment(id, problem.to_string()),
        };
        let cipher =
            FileCipher::open(&self.keys, &header, id.to_string().as_bytes()).map_err(refused)?;
        let stored = self.stored_range(id, FileCipher::stored_range(&range)).await?;
        cipher.decrypt_range(&range, &stored).map(Bytes::from).map_err(refused)
    }

    /// Reads bytes of a segment's file. The result is shorter if the file ends within the range.
    async fn stored_range(&self, id: SegmentId, range: Range<u64>) -> Result<Bytes> {
        let (objects, path, end) = (&self.storage.client.objects, self.path(id), range.end);
        match objects.get_range(&path, range).await {
            Ok(bytes) => Ok(bytes),
            Err(object_store::Error::NotFound { .. }) => {
                self.check_directory(true).await?;
                Err(Error::Segment(id, "is missing".to_owned()))
            }
            // A range past the end fails in a different way on each kind of server.
            Err(cause) => Err(match objects.head(&path).await {
                Ok(found) if found.size < end => {
                    Error::Segment(id, "is damaged: it is cut short".into())
                }
                _ => down(cause),
            }),
        }
    }

    pub async fn delete(&self, id: SegmentId) -> Result<()> {
        let delete = async move |bucket: Self| {
            let deleted = bucket.storage.client.objects.delete(&bucket.path(id)).await;
            Ok(unless_not_found(deleted).map(drop)?)
        };
        self.call(ObjectStorage::TRANSFER_TIMEOUT, delete).await
    }

    /// Lists this cluster's segments, a page at a time. Other files are ignored.
    pub fn list(&self) -> impl Stream<Item = Result<Vec<SegmentId>>> + Send + use<> {
        let folder = self.folder();
        self.storage.list(folder.clone(), None).map(move |page| {
            let objects = page?.into_iter();
            let own = objects.filter(|object| object.location.parent().as_ref() == Some(&folder));
            Ok(own
                .filter_map(|object| SegmentId::from_file_name(object.location.filename()?))
                .collect())
        })
    }

    /// Deletes the partial files of uploads to a directory that were killed before `term`.
    pub async fn delete_partial_uploads(&self, term: u64) -> Result<()> {
        let is_abandoned =
            move |name: &str| SegmentId::from_file_name(name).is_some_and(|id| id.term < term);
        Ok(self.storage.delete_partial_uploads(&self.cluster(), is_abandoned).await?)
    }
}

/// Builds the error for an unavailable archive.
pub fn down(cause: impl ToString) -> Error {
    Unavailable::new(cause).into()
}
