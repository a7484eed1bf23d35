//! The switch for the deliberate bugs that the feature `planted-bugs` compiles in, to show that the
//! fault tests catch them. Each bug is a few lines in the place where a real one would be. It does
//! nothing unless `ASOFKV_PLANTED_BUG` names it.

use std::sync::LazyLock;

#[cfg(not(debug_assertions))]
compile_error!("a release build must not have the feature `planted-bugs`");

pub fn is_planted(bug: &str) -> bool {
    static CHOSEN: LazyLock<Option<String>> =
        LazyLock::new(|| std::env::var("ASOFKV_PLANTED_BUG").ok());
    CHOSEN.as_deref() == Some(bug)
}
