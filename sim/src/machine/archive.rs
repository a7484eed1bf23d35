//! One node's client for an object store in memory, which a fault can make slow or failing.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::environment::is_caller_blocked;

const USUAL_LATENCY: Duration = Duration::from_millis(20);

/// How the object store treats a client during a fault.
#[derive(Clone, Copy, Debug)]
pub struct Outage {
    /// The share of requests that are lost, and also of responses. A call whose response is lost
    /// fails although it has taken effect.
    pub loss: f64,
    /// The longest time that a request takes, and also a response.
    pub latency: Duration,
}

#[derive(Clone, Debug)]
pub struct ArchiveClient {
    objects: Arc<InMemory>,
    state: Arc<Mutex<State>>,
}

#[derive(Debug, Default)]
struct State {
    outage: Option<Outage>,
    affected_messages: u64,
}

impl ArchiveClient {
    pub fn new(objects: Arc<InMemory>) -> Self {
        Self { objects, state: Arc::default() }
    }

    /// Starts or ends an outage. Returns how many messages the previous one lost or clearly delayed.
    pub fn set_outage(&self, outage: Option<Outage>) -> u64 {
        let mut state = self.state.lock();
        state.outage = outage;
        std::mem::take(&mut state.affected_messages)
    }

    /// Carries a request or a response. For a blocked caller no time can pass, so a healthy store
    /// answers at once, and a slow one not at all.
    async fn transmit(&self) -> Result<()> {
        let outage = self.state.lock().outage;
        let latency = outage.map_or(USUAL_LATENCY, |it| it.latency).mul_f64(rand::random());
        let is_lost = outage.is_some_and(|outage| rand::random_bool(outage.loss));
        self.state.lock().affected_messages += u64::from(is_lost || latency > 10 * USUAL_LATENCY);
        if !is_caller_blocked() || latency > USUAL_LATENCY {
            sleep(latency).await;
        }
        match is_lost {
            true => Err(Error::Generic { store: "simulated", source: "503 Slow Down".into() }),
            false => Ok(()),
        }
    }

    async fn call<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        self.transmit().await?;
        let result = call.await;
        self.transmit().await.and(result)
    }
}

impl fmt::Display for ArchiveClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a simulated object store")
    }
}

#[async_trait]
impl ObjectStore for ArchiveClient {
    async fn put_opts(
        &self,
        at: &Path,
        data: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        self.call(self.objects.put_opts(at, data, options)).await
    }

    async fn put_multipart_opts(
        &self,
        at: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.call(self.objects.put_multipart_opts(at, options)).await
    }

    async fn get_opts(&self, at: &Path, options: GetOptions) -> Result<GetResult> {
        self.call(self.objects.get_opts(at, options)).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let client = self.clone();
        let delete = move |path: Path| {
            let client = client.clone();
            async move { client.call(client.objects.delete(&path)).await.map(|()| path) }
        };
        paths.and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (client, prefix) = (self.clone(), prefix.cloned());
        let listing =
            async move { client.call(async { Ok(client.objects.list(prefix.as_ref())) }).await };
        stream::once(listing).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.call(self.objects.list_with_delimiter(prefix)).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.call(self.objects.copy_opts(from, to, options)).await
    }
}
