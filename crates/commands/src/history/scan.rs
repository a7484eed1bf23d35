//! Lists the keys under a prefix that were alive at one instant, in the order of their names.

use bytes::Bytes;

use crate::acl::Scope;
use crate::eval::blanks::unless_erased;
use crate::eval::{Context, Stop};
use crate::limits;
use crate::pages::KeyPage;
use crate::time::TimeArg;

/// A page ends after this many names. Dead keys count, because they stay in the index of names for
/// as long as their history is kept.
const PAGE_NAMES: usize = 100_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scan {
    pub at: TimeArg,
    pub prefix: Bytes,
    /// The name at which this page starts.
    pub from: Bytes,
    pub limit: usize,
    /// Whether strings come with their values. Otherwise each version is only a header.
    pub with_values: bool,
}

impl Scan {
    pub(crate) fn run(&self, cx: &Context<'_>) -> Result<KeyPage, Stop> {
        cx.in_the_past(cx.resolve(&self.at)?, |past| self.list(past))
    }

    fn list(&self, cx: &Context<'_>) -> Result<KeyPage, Stop> {
        cx.require(cx.reading, Scope::Under(&self.prefix))?;
        let (view, mut entries, mut bytes, mut next) = (cx.view()?, Vec::new(), 0, None);
        for (examined, key) in view.names(cx.db, &self.prefix, &self.from)?.enumerate() {
            let key = key?;
            let (name, alive) = (
                || Bytes::copy_from_slice(key.as_key().name),
                unless_erased(cx.get_key(key.as_key()))?,
            );
            let is_full = entries.len() >= self.limit || bytes >= limits::PAGE_BYTES;
            if examined >= PAGE_NAMES || (is_full && alive.is_some()) {
                next = Some(name());
                break;
            } else if let Some(version) = alive {
                let version = if self.with_values && version.string_len().is_some() {
                    cx.with_value(key.as_key(), version)?.into_owned()
                } else {
                    version.header()
                };
                bytes += key.as_key().name.len() + version.record().len();
                entries.push((name(), version));
            }
        }
        Ok(KeyPage { at: cx.now()?, entries, next })
    }
}
