//! Writes the lengths, strings and times of which every value is made.

use crate::format::{prefix, split_id};
use crate::packed::Element;

#[derive(Default)]
pub struct Writer(Vec<u8>);

impl Writer {
    pub fn finish(self) -> Vec<u8> {
        self.0
    }

    pub fn written_bytes(&self) -> usize {
        self.0.len()
    }

    pub fn raw(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn prefixed(&mut self, prefix: u8, bytes: &[u8]) {
        self.0.push(prefix);
        self.raw(bytes);
    }

    /// Writes the variable-length integer that the format uses for lengths, counts and more.
    pub fn length(&mut self, length: u64) {
        match length {
            ..0x40 => self.0.push(length as u8),
            0x40..0x4000 => self.raw(&(0x4000 | length as u16).to_be_bytes()),
            0x4000..=0xffff_ffff => self.prefixed(prefix::LENGTH_32, &length.to_be_bytes()[4..]),
            _ => self.prefixed(prefix::LENGTH_64, &length.to_be_bytes()),
        }
    }

    /// Writes a string as Redis does with `rdbcompression no`.
    pub fn string(&mut self, string: &[u8]) {
        let (prefix, integer, width) = match Element::of(string) {
            Element::Integer(integer @ -0x80..0x80) => (prefix::INTEGER_8, integer, 1),
            Element::Integer(integer @ -0x8000..0x8000) => (prefix::INTEGER_16, integer, 2),
            Element::Integer(integer @ -0x8000_0000..0x8000_0000) => {
                (prefix::INTEGER_32, integer, 4)
            }
            _ => {
                self.length(string.len() as u64);
                return self.raw(string);
            }
        };
        self.prefixed(prefix, &integer.to_le_bytes()[..width]);
    }

    /// Writes a time in Unix milliseconds.
    pub fn time(&mut self, milliseconds: i64) {
        self.raw(&milliseconds.to_le_bytes());
    }

    /// Writes a stream id as two lengths.
    pub fn id(&mut self, id: u128) {
        split_id(id).into_iter().for_each(|half| self.length(half));
    }

    /// Writes a count, and then the items.
    pub fn sequence<T>(&mut self, items: &[T], mut write: impl FnMut(&mut Self, &T)) {
        self.length(items.len() as u64);
        items.iter().for_each(|item| write(self, item));
    }
}
