//! What a version records about the write that made it, besides the result.
//!
//! Release 0.1.0 cannot read a version that has any of these marks.

/// A random number that is hashed with a version. Erasure destroys it, so the hash that remains does
/// not confirm a guess of the value.
///
/// All the versions of one generation of a collection must have the same salt, or none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Salt(pub [u8; 8]);

/// How a version's value follows from the previous one. The discriminants are part of the stored
/// format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Method {
    /// The version is older than these marks.
    #[default]
    Unknown = 0,
    /// The value does not depend on the previous one, as with `SET` or `DEL`.
    Replace = 1,
    /// A part has changed, as with `APPEND` or `HSET`. For a tombstone, the last members were removed.
    Edit = 2,
    /// A number was added to a string.
    Increment = 3,
    /// Like `Edit`, for a list whose new elements belong right after the start or an existing element.
    Prepend = 4,
    /// Earlier versions were taken back. [`Marks::note`] says which.
    Undo = 5,
    /// This tombstone records that the key's earlier versions are erased.
    Erasure = 6,
    /// The version's value and authorship are gone, because it was erased or dropped by sampling.
    Blank = 7,
}

/// The further input to [`Version::marked`](crate::Version::marked).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marks<'a> {
    pub method: Method,
    /// Whether the write chose the deadline, or the lack of one, instead of keeping the key's.
    pub sets_deadline: bool,
    pub salt: Option<Salt>,
    /// Bytes that the store does not interpret. They are kept only for [`Method::Undo`].
    pub note: &'a [u8],
}

/// The marks share a byte with the operation, which has the three lowest bits.
pub(super) const OP_BITS: u8 = 0b111;
const METHOD_SHIFT: u8 = 3;
const SETS_DEADLINE: u8 = 1 << 6;
pub(super) const HAS_SALT: u8 = 1 << 7;

impl Method {
    #[inline]
    pub(super) fn in_bits(bits: u8) -> Self {
        use Method::{Blank, Edit, Erasure, Increment, Prepend, Replace, Undo, Unknown};
        [Unknown, Replace, Edit, Increment, Prepend, Undo, Erasure, Blank]
            [usize::from(bits >> METHOD_SHIFT & 0b111)]
    }
}

impl<'a> Marks<'a> {
    pub(super) fn bits(&self) -> u8 {
        (self.method as u8) << METHOD_SHIFT
            | if self.sets_deadline { SETS_DEADLINE } else { 0 }
            | if self.salt.is_some() { HAS_SALT } else { 0 }
    }

    pub(super) fn from_bits(bits: u8, salt: Option<Salt>, note: &'a [u8]) -> Self {
        Self { method: Method::in_bits(bits), sets_deadline: bits & SETS_DEADLINE != 0, salt, note }
    }
}
