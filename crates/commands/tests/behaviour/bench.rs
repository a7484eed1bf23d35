//! A store and a clock, and the least of a node that it takes to run requests on them.

use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::*;
use asofkv_store::{Db, Effect, Store, StoreOptions, Timestamp};
use bytes::Bytes;
use tempfile::TempDir;

/// 2026-01-01T00:00:00Z.
pub const START: Timestamp = Timestamp(1_767_225_600_000_000_000);

pub struct Bench {
    pub store: Store,
    pub clock: Timestamp,
    pub db: Db,
    pub author: Author,
    /// How many times a read had log time moved on.
    pub ticks: usize,

    pub settings: Settings,
    _dir: TempDir,
}

impl Bench {
    pub fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let options = StoreOptions::new(64 << 20).with_resident_bytes(0);
        let store = Store::open_with(dir.path(), options).unwrap();
        store.allow_eviction();
        let author = Author { writer: "test".into(), ..Author::default() };
        Self {
            store,
            clock: START,
            db: Db::default(),
            author,
            ticks: 0,

            settings: Settings { features: Features::SUPPORTED, ..Settings::default() },
            _dir: dir,
        }
    }

    pub fn command(&self, words: &[impl AsRef<[u8]>]) -> Result<Command, Refusal> {
        Command::new(
            self.db,
            words.iter().map(|word| Bytes::copy_from_slice(word.as_ref())).collect(),
        )
    }

    pub fn run(&mut self, body: Body) -> Reply {
        let request = Request { author: Arc::new(self.author.clone()), body };
        if request.writes() {
            return self.write(&request);
        }
        loop {
            let answer =
                read(&request, &self.store.view(), &self.settings, Moment::Now(self.clock));
            match answer {
                Ok(reply) => return reply,
                Err(Pause::Until(time)) => {
                    (self.clock, self.ticks) = (self.clock.max(time), self.ticks + 1);
                    self.write(&Request::tick());
                }
                Err(pause) => panic!("{pause:?}"),
            }
        }
    }

    fn write(&mut self, request: &Request) -> Reply {
        let stamp = self.clock.max(self.store.time().next());
        let outcome =
            write(request, &self.store.view(), &(), &self.settings, stamp).unwrap().unwrap();
        self.store.apply_mutations(stamp, outcome.mutations()).unwrap();
        self.settings = outcome.settings.unwrap_or(self.settings.clone());

        // A write's reply reaches its client by way of the log.
        let mut encoded = Vec::new();
        wire::encode_reply(&outcome.reply, wire::Encoding::Typed, &mut encoded);
        let reply = wire::decode_reply(&mut asofkv_store::encoding::Decoder(&encoded)).unwrap();
        match request.read_of_previous_value().filter(|_| reply == Reply::PreviousValue) {
            Some(get) => {
                read(&get, &self.store.view(), &self.settings, Moment::At(stamp.previous()))
                    .unwrap()
            }
            None => wire::version_1::typed_reply(request, reply),
        }
    }

    /// Moves everything out of RAM.
    pub fn demote(&self) {
        self.store.begin_write_behind().write(b"").unwrap();
        self.store.demote(Duration::ZERO).unwrap();
    }

    /// Moves the watermarks as a leader would now.
    pub fn raise_watermarks(&mut self) {
        let review =
            review_feeds(&self.store.view(), &self.settings, &FeedHolds::new(), self.clock)
                .unwrap();
        if !review.compactions.is_empty() {
            let upkeep = operations::Upkeep::CompactFeeds(review.compactions);
            self.write(&Request::upkeep(upkeep)).into_result().unwrap();
        }
        let now = self.clock.max(self.store.time().next());
        let raised =
            self.settings.raise_watermarks(self.store.pin().watermarks(), now, now, &review.holds);
        self.store.apply(now, [Effect::Watermarks(raised)]).unwrap();
    }

    /// Deletes all that the watermarks have hidden.
    pub fn collect(&self) {
        self.demote();
        while self.store.collect_garbage().unwrap() {}
    }
}
