use std::collections::BTreeSet;

use crate::acl::{Rights, Scope};
use crate::eval::{Answer, Context};
use crate::settings::{affected_prefix, canonical_name, lowercase_name, setting_refused};
use crate::{Args, Refusal, Reply, glob_matches};

pub fn get(cx: &mut Context<'_>, patterns: Args<'_>) -> Answer {
    cx.now()?;
    // As it is written, a glob like `*User*` can match within a rule's prefix.
    let patterns: Vec<_> =
        patterns.0.iter().flat_map(|glob| [lowercase_name(glob), glob.to_vec()]).collect();
    let mut found = Vec::new();
    for (name, value) in cx.settings.all() {
        if patterns.iter().any(|glob| glob_matches(glob, &name)) {
            found.push((cx.bulk(&name)?, cx.bulk(&value)?));
        }
    }
    Ok(Reply::Map(found))
}

pub fn set(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let (pairs, []) = args.0.as_chunks() else { return Err(Refusal::SYNTAX.into()) };
    let mut settings = cx.settings.as_ref().clone();
    let mut seen = BTreeSet::new();
    for [name, value] in pairs {
        cx.require(Rights::ADMIN, Scope::Under(&affected_prefix(name)))?;
        settings.set(name, value)?;
        if !seen.insert(canonical_name(name)) {
            return Err(setting_refused(name, "duplicate parameter").into());
        }
    }
    settings.retention.check_growth(&cx.settings.retention, cx.view()?.watermarks())?;
    *cx.settings.to_mut() = settings;
    Ok(Reply::OK)
}
