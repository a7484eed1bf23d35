//! Reading at one instant, across tiers.

mod changes;
mod cursor;
mod history;
mod members;
mod scan;
mod view;

pub use self::changes::{Event, Keys};
pub use self::cursor::HistoryCursor;
pub(crate) use self::members::Gathered;
pub use self::scan::Page;
pub use self::view::View;
