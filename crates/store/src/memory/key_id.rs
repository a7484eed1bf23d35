//! The number by which the store refers to a key in RAM.

/// Identifies a resident key, in a quarter of the space that a reference to its name would take.
///
/// Ids are dense, so they can index arrays. They mean nothing outside this process, and the id of
/// a key that has left RAM is given to a later key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyId(pub u32);

impl KeyId {
    /// No key has this id.
    pub const MAX: Self = Self(u32::MAX);

    /// Splits the id into a page number and an index in that page, for an array that has pages of
    /// this length.
    pub fn page_and_index(self, page_len: usize) -> (usize, usize) {
        (self.0 as usize / page_len, self.0 as usize % page_len)
    }
}
