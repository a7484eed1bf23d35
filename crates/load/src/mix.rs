//! The workload mix, and the generator that draws random requests from it.

use std::time::Duration;

use anyhow::ensure;
use bytes::Bytes;
use rand::Rng;
use rand::distr::Alphanumeric;
use rand_distr::Zipf;

/// Values are slices of a random buffer of this size. It is larger than a compressor's window, so
/// repeated slices do not compress.
const NOISE_BYTES: usize = 8 << 20;

#[derive(Clone, Debug)]
pub struct Mix {
    /// The fraction of requests that are reads, from 0 to 1.
    pub share_of_reads: f64,
    pub keys: u64,
    /// The exponent of the Zipf distribution of keys. With 0, all keys are equally likely.
    pub skew: f64,
    pub prefix: String,
    /// The length of a key, including the prefix. The rest is the key's zero-padded number.
    pub key_bytes: usize,
    pub value_bytes: usize,
    pub ttl: Option<Duration>,
}

pub enum Request {
    Get { key: Bytes },
    Put { key: Bytes, value: Bytes, ttl: Option<Duration> },
}

pub(crate) struct Source {
    mix: Mix,
    ranks: Zipf<f64>,
    noise: Bytes,
}

impl Source {
    pub fn of(mix: &Mix) -> anyhow::Result<Self> {
        let needed = mix.prefix.len() + mix.keys.saturating_sub(1).to_string().len();
        ensure!(
            needed <= mix.key_bytes,
            "{} keys with that prefix need {needed} bytes each",
            mix.keys
        );
        ensure!((0.0..=1.0).contains(&mix.share_of_reads), "the share of reads is from 0 to 100%");
        ensure!((0.0..=10.0).contains(&mix.skew), "the skew is from 0 to 10");
        let noise = rand::rng().sample_iter(Alphanumeric).take(NOISE_BYTES + mix.value_bytes);
        Ok(Self {
            mix: mix.clone(),
            ranks: Zipf::new(mix.keys as f64, mix.skew)?,
            noise: noise.collect(),
        })
    }

    pub fn next(&self, rng: &mut impl Rng) -> Request {
        let number = match self.mix.skew {
            0.0 => rng.random_range(0..self.mix.keys),
            _ => rng.sample(self.ranks) as u64 - 1,
        };
        match rng.random_bool(self.mix.share_of_reads) {
            true => Request::Get { key: self.key(number) },
            false => self.put(number, rng),
        }
    }

    pub fn put(&self, number: u64, rng: &mut impl Rng) -> Request {
        let start = rng.random_range(0..NOISE_BYTES);
        let value = self.noise.slice(start..start + self.mix.value_bytes);
        Request::Put { key: self.key(number), value, ttl: self.mix.ttl }
    }

    fn key(&self, number: u64) -> Bytes {
        let (mut key, mut digits) = (vec![b'0'; self.mix.key_bytes], itoa::Buffer::new());
        let (prefix, digits) = (self.mix.prefix.as_bytes(), digits.format(number).as_bytes());
        key[..prefix.len()].copy_from_slice(prefix);
        key[self.mix.key_bytes - digits.len()..].copy_from_slice(digits);
        key.into()
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    #[test]
    fn requests_follow_the_share_of_reads_and_the_skew() {
        let prefix = "p:".to_owned();
        let mix = Mix {
            share_of_reads: 0.9,
            keys: 3,
            skew: 1.0,
            prefix,
            key_bytes: 5,
            value_bytes: 7,
            ttl: None,
        };
        let (source, mut rng) = (Source::of(&mix).unwrap(), StdRng::seed_from_u64(1));
        let requests: Vec<_> = (0..110_000).map(|_| source.next(&mut rng)).collect();
        let thousands_of_reads = ["p:000", "p:001", "p:002"].map(|wanted| {
            let reads =
                requests.iter().filter(|one| matches!(one, Request::Get { key } if key == wanted));
            (reads.count() + 500) / 1000
        });
        assert_eq!(thousands_of_reads, [54, 27, 18]);
    }
}
