//! Reading at one instant, across tiers.

mod changes;
mod collection_cache;
mod cursor;
mod history;
mod members;
mod scan;
mod view;

pub use self::changes::{Event, Keys};
pub(crate) use self::collection_cache::CollectionCache;
pub use self::cursor::HistoryCursor;
pub use self::scan::Page;
pub(crate) use self::view::ReadSources;
pub use self::view::View;
