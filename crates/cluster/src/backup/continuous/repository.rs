//! Reads and writes the objects in one cluster's folder of the backup storage.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use asofkv_replication::{Error, Result};
use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::path::Path;
use object_store::{GetOptions, GetRange, ObjectStoreExt, PutMode};

use super::names::{CHANGES, FileId, Name};
use crate::object_storage::{ObjectStorage, Unavailable, unless_not_found};

#[derive(Clone)]
pub struct Repository {
    storage: ObjectStorage,
    /// The folder's path below the URL. It is the cluster's id, or empty if the URL names the folder.
    pub cluster: String,
    /// Whether an object has been stored. If a directory lacks the folder after that, it is not mounted.
    has_stored: Arc<AtomicBool>,
}

impl From<Unavailable> for Error {
    fn from(Unavailable(cause): Unavailable) -> Self {
        Self::stopped(format!("the backup storage is unavailable: {cause}"))
    }
}

impl Repository {
    pub fn new(storage: ObjectStorage, cluster: &str) -> Self {
        Self { storage, cluster: cluster.to_owned(), has_stored: Arc::default() }
    }

    fn path(&self, below: &str) -> Path {
        let parts = self.cluster.split('/').chain(below.split('/')).filter(|it| !it.is_empty());
        parts.fold(self.storage.client.root.clone(), Path::join)
    }

    /// Stores an object. Returns false, and changes nothing, if one of that name exists.
    pub async fn create(&self, name: Name, bytes: Bytes) -> Result<bool> {
        let (storage, path) = (self.storage.clone(), self.path(&name.to_string()));
        let folder = self.has_stored.load(Relaxed).then(|| self.cluster.clone());
        let create = async move {
            storage.check_directory(folder.as_deref()).await?;
            match storage.client.objects.put_opts(&path, bytes.into(), PutMode::Create.into()).await
            {
                Ok(_) => Ok(true),
                Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
                Err(cause) => Err(Unavailable::new(cause).into()),
            }
        };
        let created = self.storage.call(ObjectStorage::TRANSFER_TIMEOUT, create).await;
        created.inspect(|_| self.has_stored.store(true, Relaxed))
    }

    pub async fn exists(&self, name: Name) -> Result<bool> {
        let (objects, path) = (self.storage.client.objects.clone(), self.path(&name.to_string()));
        let head = async move { Ok(unless_not_found(objects.head(&path).await)?.is_some()) };
        self.storage.call(ObjectStorage::TRANSFER_TIMEOUT, head).await
    }

    /// Reads an object, or only its first bytes. Returns `None` if it does not exist.
    pub async fn get(&self, name: Name, first_bytes: Option<u64>) -> Result<Option<Bytes>> {
        let (objects, path) = (self.storage.client.objects.clone(), self.path(&name.to_string()));
        let range = first_bytes.map(|len| GetRange::Bounded(0..len));
        let get = async move {
            let get = async {
                objects
                    .get_opts(&path, GetOptions { range, ..Default::default() })
                    .await?
                    .bytes()
                    .await
            };
            match get.await {
                // Servers refuse a range of an empty object.
                Err(_) if objects.head(&path).await.is_ok_and(|found| found.size == 0) => {
                    Ok(Some(Bytes::new()))
                }
                found => Ok(unless_not_found(found)?),
            }
        };
        self.storage.call(ObjectStorage::TRANSFER_TIMEOUT, get).await
    }

    pub async fn delete(&self, name: Name) -> Result<()> {
        let (objects, path) = (self.storage.client.objects.clone(), self.path(&name.to_string()));
        let delete = async move { Ok(unless_not_found(objects.delete(&path).await).map(drop)?) };
        self.storage.call(ObjectStorage::TRANSFER_TIMEOUT, delete).await
    }

    /// Deletes the partial files that killed uploads have left in a directory.
    pub async fn delete_partial_uploads(
        &self,
        folder: &'static str,
        is_abandoned: impl Fn(Name) -> bool + Send + 'static,
    ) -> Result<()> {
        let is_abandoned = move |file: &str| Name::parse(folder, file).is_some_and(&is_abandoned);
        Ok(self
            .storage
            .delete_partial_uploads(&format!("{}/{folder}", self.cluster), is_abandoned)
            .await?)
    }

    /// Visits every object of a backup under this folder, with the folder that it is in and its size.
    pub async fn list(&self, mut visit: impl FnMut(&str, Name, u64)) -> Result<()> {
        let mut pages = Box::pin(self.storage.list(self.path(""), None));
        while let Some(page) = pages.try_next().await? {
            for object in page {
                if let Some((cluster, name)) = self.parse(&object.location) {
                    visit(&cluster, name, object.size);
                }
            }
        }
        Ok(())
    }

    /// Whether any change file has a higher id than `last`.
    pub async fn has_file_after(&self, last: Option<FileId>) -> Result<bool> {
        let after = last.map(|id| self.path(&Name::Changes(id).to_string()));
        let mut pages = Box::pin(self.storage.list(self.path(CHANGES), after));
        while let Some(page) = pages.try_next().await? {
            let mut names = page.iter().filter_map(|object| self.parse(&object.location));
            if names.any(|(_, name)| matches!(name, Name::Changes(id) if Some(id) > last)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn parse(&self, path: &Path) -> Option<(String, Name)> {
        let parts: Vec<_> = path.prefix_match(&self.storage.client.root)?.collect();
        match &Vec::from_iter(parts.iter().map(AsRef::<str>::as_ref))[..] {
            [folder, file] => Some((String::new(), Name::parse(folder, file)?)),
            [cluster, folder, file] => Some(((*cluster).to_owned(), Name::parse(folder, file)?)),
            _ => None,
        }
    }
}
