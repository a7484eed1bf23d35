//! Writes that are too slow for the proposer. The tests' runtime has one thread, so a background
//! write makes progress only while a test waits.

use super::*;

/// Both add one to the key `n`. Tabs stand for spaces.
const QUICK_SCRIPT: &str = "EVAL return\tredis.call('incr',KEYS[1]) 1 n";
const SLOW_SCRIPT: &str =
    "EVAL for\ti=1,20000\tdo\tredis.call('ping')\tend\treturn\tredis.call('incr',KEYS[1]) 1 n";

impl Bench {
    fn with_all_features() -> Self {
        let bench = Self::new();
        apply(&bench.replica, Proposal::RequireFeatures(Features::SUPPORTED));
        bench
    }

    /// Runs until a client has replies, and returns those. Each try adds `step` to the clock.
    async fn wait_for(&mut self, client: &mut Client, step: Duration) -> Vec<Option<i64>> {
        let give_up_at = testing::now() + Duration::from_secs(60);
        loop {
            self.run();
            let numbers = client.numbers();
            if !numbers.is_empty() {
                return numbers;
            }
            assert!(testing::now() < give_up_at, "session {} has no reply", client.session);
            self.env.advance(step);
            tokio::task::yield_now().await;
        }
    }

    /// Sends a node's first request, which is slow, and has it deferred behind a second.
    fn send_and_defer(&mut self, node: &mut Client) {
        self.send(node, 0, &[SLOW_SCRIPT]);
        // The proposer has received only the first when it begins the entry.
        self.evaluator.jobs.receive(&mut self.inbox.1);
        self.send(node, 1, &["INCR other"]);
        self.run();
        self.env.advance(Duration::from_millis(1));
        self.run();
        assert_eq!(node.numbers(), [None, Some(1)]);
    }
}

#[tokio::test]
async fn short_scripts_share_an_entry_like_other_writes() {
    let (mut bench, mut client) = (Bench::with_all_features(), Client::new(1));
    bench.send(&client, 0, &[QUICK_SCRIPT; 3]);
    assert!(bench.propose());
    bench.commit();
    assert_eq!(client.numbers(), [Some(1), Some(2), Some(3)]);
}

#[tokio::test]
async fn a_slow_write_keeps_its_turn_while_it_is_deferred() {
    let mut bench = Bench::with_all_features();
    let [mut first, mut node, mut last] = [1, 2, 3].map(Client::new);
    bench.send_batch(&first, batch(0, &[SLOW_SCRIPT]));
    bench.send_and_defer(&mut node);
    bench.send_batch(&last, batch(0, &[SLOW_SCRIPT]));

    assert_eq!(bench.wait_for(&mut first, Duration::ZERO).await, [Some(1)]);
    bench.send(&node, 2, &[SLOW_SCRIPT]);
    assert_eq!(bench.wait_for(&mut node, Duration::ZERO).await, [Some(2)]);
    assert_eq!(bench.wait_for(&mut last, Duration::ZERO).await, [Some(3)]);
}

#[tokio::test]
async fn a_write_whose_node_has_gone_away_has_no_effect_and_releases_its_keys() {
    let mut bench = Bench::with_all_features();
    let [mut node, mut other] = [1, 2].map(Client::new);
    bench.send_and_defer(&mut node);
    bench.send(&other, 0, &["INCR n"]);
    bench.run();
    assert!(other.numbers().is_empty(), "the key is locked");
    assert_eq!(bench.wait_for(&mut other, Duration::from_millis(1)).await, [Some(1)]);
}

#[tokio::test]
async fn a_slow_write_that_turns_out_to_be_a_barrier_runs_once_on_the_proposer() {
    let (mut bench, mut client) = (Bench::with_all_features(), Client::new(1));
    let flushing = SLOW_SCRIPT.replace("return", "redis.call('flushall')\treturn");
    bench.send(&client, 0, &["INCRBY n 10"]);
    bench.run();
    assert_eq!(client.numbers(), [Some(10)]);
    bench.send(&client, 1, &[&flushing, "INCR n"]);
    assert_eq!(bench.wait_for(&mut client, Duration::ZERO).await, [Some(1), Some(2)]);
}

#[tokio::test]
async fn a_write_that_waits_for_a_lock_goes_before_the_next_slow_write() {
    let mut bench = Bench::with_all_features();
    let [mut first, mut second, mut quick] = [1, 2, 3].map(Client::new);
    bench.send(&first, 0, &[SLOW_SCRIPT]);
    bench.send(&second, 0, &[SLOW_SCRIPT]);
    bench.send(&quick, 0, &["INCR n"]);

    assert_eq!(bench.wait_for(&mut first, Duration::ZERO).await, [Some(1)]);
    assert_eq!(bench.wait_for(&mut quick, Duration::ZERO).await, [Some(2)]);
    assert_eq!(bench.wait_for(&mut second, Duration::from_millis(1)).await, [Some(3)]);
}
