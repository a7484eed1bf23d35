use std::collections::BTreeSet;

use crate::context::{Answer, Context};
use crate::settings::setting_refused;
use crate::{Args, Refusal, Reply, glob_matches};

pub fn get(cx: &mut Context<'_>, patterns: Args<'_>) -> Answer {
    cx.now()?;
    let patterns: Vec<_> = patterns.0.iter().map(|glob| glob.to_ascii_lowercase()).collect();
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
        settings.set(name, value)?;
        if !seen.insert(name.to_ascii_lowercase()) {
            return Err(setting_refused(name, "duplicate parameter").into());
        }
    }
    *cx.settings.to_mut() = settings;
    Ok(Reply::OK)
}
