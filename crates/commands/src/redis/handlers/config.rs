//! `CONFIG GET` and `CONFIG SET`, which read and change the replicated settings.

use std::collections::BTreeSet;

use bytes::Bytes;

use crate::acl::{Rights, Scope};
use crate::eval::{Answer, Context, Stop};
use crate::settings::{
    affected_prefix, canonical_name, lowercase_name, required_feature, setting_refused,
};
use crate::{Args, EventClass, Feature, Refusal, Reply, Settings, glob_matches, printable};

pub fn get(cx: &mut Context<'_>, patterns: Args<'_>) -> Answer {
    let pair = |(name, value): (Bytes, Bytes)| Ok((cx.bulk(&name)?, cx.bulk(&value)?));
    matching(cx, patterns.0)?.into_iter().map(pair).collect::<Result<_, _>>().map(Reply::Map)
}

/// The names and values of the settings that match any of the globs.
pub fn matching(cx: &Context<'_>, globs: &[Bytes]) -> Result<Vec<(Bytes, Bytes)>, Stop> {
    // This waits for ReadIndex, so that the settings are current.
    cx.now()?;
    // Each glob is also tried in its original case, so that `*User*` matches a rule's key prefix.
    let globs: Vec<_> =
        globs.iter().flat_map(|glob| [lowercase_name(glob), glob.to_vec()]).collect();
    let all = cx.settings.all().into_iter();
    Ok(all.filter(|(name, _)| globs.iter().any(|glob| glob_matches(glob, name))).collect())
}

pub fn set(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let (pairs, []) = args.0.as_chunks() else { return Err(Refusal::SYNTAX.into()) };
    change(cx, pairs.iter().map(|[name, value]| (name, value))).map(|()| Reply::OK)
}

/// Changes all of the settings, or none if one of them is refused.
pub fn change<'a>(
    cx: &mut Context<'_>,
    pairs: impl Iterator<Item = (&'a Bytes, &'a Bytes)>,
) -> Result<(), Stop> {
    let mut settings = cx.settings.as_ref().clone();
    let mut seen = BTreeSet::new();
    for (name, value) in pairs {
        cx.require(Rights::ADMIN, Scope::Under(&affected_prefix(name)))?;
        settings.set(name, value)?;
        if let Some(feature) = required_feature(name) {
            settings.features.require(feature, &printable(name))?;
        }
        if (settings.notifications, settings.diagnostics) != Default::default() {
            settings.features.require(Feature::Redis74, &printable(name))?;
        }
        if !seen.insert(canonical_name(name)) {
            return Err(setting_refused(name, "duplicate parameter").into());
        }
    }
    settings.retention.check_growth(&cx.settings.retention, cx.view()?.watermarks())?;
    let sends_expiries = |it: &Settings| it.notifications.sends(EventClass::Expired);
    if sends_expiries(&settings) && !sends_expiries(&cx.settings) {
        cx.set_expiries_announced_through(cx.now()?)?;
    }
    *cx.settings.to_mut() = settings;
    Ok(())
}
