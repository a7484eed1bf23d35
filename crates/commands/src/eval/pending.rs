use asofkv_store::{Collection, Key, Version, Watermarks};

/// The leader's effects that are on their way through the log.
pub trait Pending {
    fn newest(&self, key: Key<'_>) -> Option<&Version<'static>>;

    /// Those of [`Pending::newest`], if it is a collection.
    fn members(&self, key: Key<'_>) -> Option<&Collection>;

    fn watermarks(&self) -> Option<&Watermarks>;

    fn is_empty(&self) -> bool;
}

/// None are.
impl Pending for () {
    fn newest(&self, _: Key<'_>) -> Option<&Version<'static>> {
        None
    }

    fn members(&self, _: Key<'_>) -> Option<&Collection> {
        None
    }

    fn watermarks(&self) -> Option<&Watermarks> {
        None
    }

    fn is_empty(&self) -> bool {
        true
    }
}
