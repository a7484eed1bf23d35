//! Generates valid values that favour the boundaries between encodings.

use std::collections::BTreeSet;

use asofkv_rdb::{Consumer, Field, Group, Pending, Stream, Value};
use rand::prelude::*;

pub struct Random(StdRng);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed))
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.0).unwrap()
    }

    /// Returns a number that is near a power of two.
    fn number(&mut self) -> u64 {
        (1_u64 << self.0.random_range(0..64)).wrapping_add_signed(self.0.random_range(-2..=1))
    }

    fn time(&mut self) -> i64 {
        self.0.random_range(1..1 << 48)
    }

    pub fn short_string(&mut self) -> Vec<u8> {
        match self.0.random_range(0..5) {
            0 => self.number().to_string().into(),
            1 => format!("-{}", self.number()).into(),
            2 => self.pick(&["", "-", "-0", "+1", "01", "1 ", "1.0"]).into(),
            _ => (0..self.0.random_range(0..=20)).map(|_| self.0.random()).collect(),
        }
    }

    fn string(&mut self) -> Vec<u8> {
        if self.0.random_ratio(19, 20) {
            return self.short_string();
        }
        let length = self.pick(&[64, 126, 252, 4096, 16_378, 16_384]) - self.pick(&[0, 1]);
        let pattern: Vec<u8> = (0..self.pick(&[1, 3, 300])).map(|_| self.0.random()).collect();
        pattern.into_iter().cycle().take(length).collect()
    }

    /// Returns distinct strings in order. There is at least one.
    fn names(&mut self, most: usize) -> Vec<Vec<u8>> {
        let integers = self.0.random_ratio(1, 4);
        let name =
            |_| if integers { (self.number() >> 2).to_string().into() } else { self.string() };
        (0..most).map(name).collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn ids(&mut self, most: usize) -> BTreeSet<u128> {
        let id = |_| u128::from(self.number()) << 64 | u128::from(self.number().max(1));
        (0..most).map(id).collect()
    }

    fn score(&mut self) -> f64 {
        let scores = [f64::from_bits(self.0.random()), self.number() as f64, 0.1, f64::INFINITY];
        Some(self.pick(&scores) * self.pick(&[1.0, -1.0])).filter(|s| !s.is_nan()).unwrap_or(0.0)
    }

    pub fn value(&mut self, deadlines: bool) -> Value {
        let size = self.pick(&[1, 2, 5, 20, 250]);
        let names = self.names(size).into_iter();
        match self.0.random_range(0..6) {
            0 => Value::String(self.string()),
            1 => Value::List((0..size).map(|_| self.string()).collect()),
            2 => Value::Set(names.collect()),
            3 => Value::SortedSet(names.map(|name| (name, self.score())).collect()),
            4 => Value::Hash(names.map(|name| self.field(name, deadlines)).collect()),
            _ => Value::Stream(self.stream(size - 1)),
        }
    }

    fn field(&mut self, name: Vec<u8>, deadlines: bool) -> Field {
        let deadline_ms = (deadlines && self.0.random()).then(|| self.time());
        Field { name, value: self.string(), deadline_ms }
    }

    fn stream(&mut self, size: usize) -> Stream {
        let shapes = [self.names(1), self.names(3), self.names(3)];
        let mut entries = Vec::new();
        for id in self.ids(size) {
            let fields = shapes.choose(&mut self.0).unwrap().iter();
            entries.push((id, fields.flat_map(|field| [field.clone(), self.string()]).collect()));
        }
        let last_id = entries.last().map_or(9, |(id, _)| id.saturating_add(self.pick(&[0, 1])));
        Stream {
            entries_added: entries.len() as u64 + self.pick(&[3, 1 << 40]),
            entries,
            last_id,
            max_deleted_id: self.pick(&[0, last_id]),
            groups: self.names(2).into_iter().map(|name| self.group(name)).collect(),
        }
    }

    fn group(&mut self, name: Vec<u8>) -> Group {
        let mut consumers = Vec::new();
        for name in self.names(3) {
            let seen_ms = self.time();
            consumers.push(Consumer { name, seen_ms, active_ms: Some(seen_ms), pending: vec![] });
        }
        for id in self.ids(4) {
            let pending = Pending { id, delivered_ms: self.time(), deliveries: self.number() };
            consumers.choose_mut(&mut self.0).unwrap().pending.push(pending);
        }
        let entries_read = self.pick(&[None, Some(0), Some(3)]);
        Group { name, last_id: self.0.random(), entries_read, consumers }
    }
}
