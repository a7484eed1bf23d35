//! A closed-loop load generator. Each [`Caller`] sends its next requests only once the previous
//! ones are answered. A slow server therefore gets less load, and the latencies leave out the
//! queueing that a fixed request rate would cause.

mod mix;
mod resp;
mod run;

use asofkv_client::{Client, Put};

pub use self::mix::{Mix, Request};
pub use self::resp::Resp;
pub use self::run::{Report, fill, run};

/// One client of a benchmark run.
pub trait Caller: Send + 'static {
    /// Sends the requests and waits for their replies. Returns how many reads found no key.
    fn call(&mut self, requests: &[Request]) -> impl Future<Output = anyhow::Result<u64>> + Send;
}

impl Caller for Client {
    async fn call(&mut self, requests: &[Request]) -> anyhow::Result<u64> {
        let mut misses = 0;
        for request in requests {
            match request {
                Request::Get { key } => misses += u64::from(self.get(key).await?.is_none()),
                Request::Put { key, value, ttl } => {
                    _ = self.write(ttl.iter().copied().fold(Put::new(key, value), Put::ttl)).await?
                }
            }
        }
        Ok(misses)
    }
}
