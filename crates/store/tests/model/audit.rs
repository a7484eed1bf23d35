//! Checks that an audit of an intact store finds no flaw and lists what the model has, wherever its
//! pages end.

use std::collections::BTreeMap;

use asofkv_store::*;

use crate::naive::{Model, keys};

pub fn audit(
    store: &Store,
    archive: &dyn Archive,
    prefix: &[u8],
    time: Timestamp,
    page_steps: usize,
) -> Vec<Attested> {
    store.begin_write_behind().write(b"").unwrap();
    let audit = Audit { prefix, time, pin: &store.pin(), archive, page_steps };
    let (mut listed, mut cursor) = (Vec::new(), Vec::new());
    loop {
        let page = store.audit(&audit, &cursor).unwrap();
        assert_eq!(page.flaws, []);
        listed.extend(page.versions);
        cursor = page.cursor;
        if cursor.is_empty() {
            return listed;
        }
    }
}

/// Compares an audit up to `time` with the model. `now` is the store's log time.
pub fn check_audit(model: &Model, listed: &[Attested], prefix: &[u8], [time, now]: [Timestamp; 2]) {
    assert!(
        listed.is_sorted_by(
            |a, b| (&a.key, &a.member, a.timestamp) < (&b.key, &b.member, b.timestamp)
        )
    );
    let mut by_key = BTreeMap::<_, Vec<_>>::new();
    listed.iter().for_each(|version| by_key.entry(version.key.as_key()).or_default().push(version));
    for key in keys().into_iter().filter(|key| key.name.starts_with(prefix)) {
        let (own, members): (Vec<_>, Vec<&Attested>) = by_key
            .remove(&key)
            .unwrap_or_default()
            .into_iter()
            .partition(|it| it.member.is_empty());
        let (all, visible, mut hash) = (model.all(key), model.visible(key, now), Hash::default());
        let expected = all.iter().enumerate().filter_map(|(index, version)| {
            hash = hash.followed_by(key, model.stored(key, version).0);
            let next = all.get(index + 1).map_or(now.next(), |next| next.timestamp);
            let is_listed = version.timestamp <= time && visible.contains(version);
            is_listed.then(|| (version.timestamp, version.end_of_life().min(next), hash))
        });
        assert_eq!(
            Vec::from_iter(own.iter().map(|it| (it.timestamp, it.end, it.hash))),
            Vec::from_iter(expected)
        );

        // Members are listed even if every version up to `time` has been collected.
        let head = model.alive(key, now);
        let names: Vec<&[u8]> = match head.as_ref().map(|head| model.stored(key, head)) {
            Some((_, Some(chunks))) => chunks.iter().map(Member::name).collect(),
            Some((head, _)) if head.collection_header().is_some() => {
                model.members(key, head).keys().map(Vec::as_slice).collect()
            }
            _ => Vec::new(),
        };
        let writes = |name: &[u8], version| {
            let header = model.stored(key, version).0.members_header();
            header.is_some_and(|header| header.changes().any(|change| change.name == name))
        };
        let unchanged = names
            .iter()
            .filter(|name| !all.iter().any(|it| it.timestamp > time && writes(name, it)));
        assert_eq!(members.iter().filter(|it| it.end > now).count(), unchanged.count(), "{key:?}");

        for version in visible.iter().filter(|version| version.timestamp <= time) {
            let at = version.timestamp.max(model.watermark(key.name));
            let found =
                members.iter().filter(|it| it.timestamp <= version.timestamp && at < it.end);
            assert_eq!(
                found.count(),
                model.stored(key, version).0.members_header().map_or(0, |header| header.size),
                "{key:?} at {at:?}"
            );
        }
    }
    assert_eq!(by_key, BTreeMap::new());
}
