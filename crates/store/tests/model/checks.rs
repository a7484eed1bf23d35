//! Compares a store's answers with the model's.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use asofkv_store::*;

use crate::naive::{MEMBERS, Members, Model, NAMES, keys, member_name};
use crate::world::{STEP, go_on};

#[track_caller]
fn assert_compacted<T>(result: Result<T>, watermark: Timestamp) {
    assert!(matches!(result, Err(Error::Compacted(named)) if named == watermark));
}

pub fn check_view(model: &Model, view: &View<'_>, is_pinned: bool) {
    let is_readable = |watermark| is_pinned || view.time() >= watermark;
    let mut cursor = view.history_cursor().unwrap();
    for key in keys() {
        let watermark = model.watermark(key.name);
        if is_readable(watermark) {
            check_key(model, view, key);
            let last = view.last_write_with_cursor(key, &mut cursor).unwrap();
            assert_eq!(last, view.last_write(key).unwrap());
            let found = view.version_with_cursor(key, &mut cursor).unwrap();
            assert_eq!(
                found.filter(|it| it.is_alive_at(view.time())),
                model.alive(key, view.time())
            );
            for version in
                model.visible(key, view.time()).into_iter().filter(|it| it.timestamp > watermark)
            {
                assert_eq!(
                    view.rewind(version.timestamp).version_with_cursor(key, &mut cursor).unwrap(),
                    Some(version)
                );
            }
        } else {
            assert_compacted(view.alive(key), watermark);
            assert_compacted(view.history(key, |_| go_on(|| ())), watermark);
            assert_compacted(view.count_versions(key), watermark);
        }
    }
    for (db, prefix) in Db::all().zip([NAMES[0], NAMES[3]]) {
        let under = NAMES.into_iter().filter(|name| name.starts_with(prefix));
        match under.map(|name| model.watermark(name)).max().unwrap() {
            watermark if is_readable(watermark) => {
                check_scan(model, view, db, prefix);
                if watermark < view.time() {
                    check_resumed_events(view, db, prefix, watermark);
                }
            }
            watermark => assert_compacted(view.scan(db, prefix, ScanPosition(0), 1), watermark),
        }
    }
}

fn check_key(model: &Model, view: &View<'_>, key: Key<'static>) {
    let (time, visible) = (view.time(), model.visible(key, view.time()));
    assert_eq!(view.alive(key).unwrap(), model.alive(key, time), "{key:?} at {time:?}");
    match view.rewind(time).non_blocking().alive(key) {
        Err(Error::WouldBlock(_)) => {}
        found => assert_eq!(found.unwrap(), model.alive(key, time)),
    }
    assert_eq!(view.count_versions(key).unwrap(), visible.len() as u64, "{key:?} at {time:?}");
    let mut seen = Vec::new();
    view.history(key, |v| go_on(|| seen.insert(0, v.borrowed().into_owned()))).unwrap();
    assert_eq!(seen, visible);
    for version in [visible.first(), visible.last()].into_iter().flatten() {
        check_members(model, view, key, version);
    }

    let last =
        model.all(key).iter().rfind(|version| version.timestamp <= time).map(LastWrite::from);
    match (view.last_write(key).unwrap(), last) {
        (None, Some(last)) if visible.is_empty() => {
            assert!(view.may_have_collected_since(key, last.dies_at.previous()).unwrap());
        }
        (found, last) => assert_eq!(found, last),
    }

    let floor = model.watermark(key.name).min(time);
    if floor < time {
        let mut events = Vec::new();
        let record_event = |event: Event<'_>| {
            let written = || view.version_of(&event).unwrap().timestamp;
            go_on(|| {
                events.extend(
                    (event.key == key)
                        .then(|| (event.time, event.expired_after.is_some(), written())),
                )
            })
        };
        view.events(Keys::Named(key.name), floor, record_event).unwrap();
        assert_eq!(events, model.events(key, floor, time));
    }
    for after in visible.iter().map(|version| version.timestamp).chain([floor]) {
        let mut seen = Vec::new();
        let walk = view.history_after(key, after, |v| go_on(|| seen.push(v.timestamp)));
        if after < floor {
            assert_compacted(walk, model.watermark(key.name));
        } else {
            walk.unwrap();
            assert!(visible.iter().map(|v| v.timestamp).filter(|&at| at > after).eq(seen));
        }
    }
}

/// Checks that reading three events at a time gives the same as reading them all.
fn check_resumed_events(view: &View<'_>, db: Db, prefix: &[u8], watermark: Timestamp) {
    let (keys, after) = (Keys::Under(prefix), watermark.max(view.time().minus(20 * STEP)));
    let wanted = |event: Event<'_>| {
        let is_wanted = event.key.db == db && keys.includes(event.key.name);
        is_wanted.then(|| (event.time, OwnedKey::from(event.key), event.expired_after))
    };
    let (mut all, mut paged) = (Vec::new(), Vec::new());
    view.events(keys, after, |event| go_on(|| all.extend(wanted(event)))).unwrap();
    assert!(all.is_sorted_by_key(|(time, ..)| *time));
    for start in (0..=all.len()).step_by(3) {
        let last = start.checked_sub(1).map(|last| all[last].0);
        let skip = all[..start].iter().filter(|(time, ..)| Some(*time) == last).count();
        let position = (last.map_or(after, Timestamp::previous), skip as u64);
        let take_three = |event: Event<'_>| match wanted(event) {
            Some(_) if paged.len() == start + 3 => ControlFlow::Break(()),
            event => go_on(|| paged.extend(event)),
        };
        view.events_in(db, keys, position, take_three).unwrap();
    }
    assert_eq!(paged, all);
}

pub fn check_members(model: &Model, view: &View<'_>, key: Key<'static>, version: &Version<'_>) {
    let Some(expected) = version.collection_header().map(|_| model.members(key, version)) else {
        return;
    };
    let pair = |member: &Member| (member.name().to_vec(), member.value().to_vec());
    let whole: Members = view.members(key, version).unwrap().iter().map(pair).collect();
    let singly = (0..MEMBERS).filter_map(|n| view.member(key, version, &member_name(n)).unwrap());
    let singly: Members = singly.map(|member| pair(&member)).collect();
    assert!(whole == *expected && singly == *expected, "{key:?} at {:?}", version.timestamp);
}

fn check_scan(model: &Model, view: &View<'_>, db: Db, prefix: &[u8]) {
    let wanted = keys().into_iter().filter(|key| key.db == db && key.name.starts_with(prefix));
    let alive: Vec<_> =
        wanted.filter_map(|key| Some((key, model.alive(key, view.time())?))).collect();
    let (mut met, mut next) = (BTreeSet::new(), Some(ScanPosition::default()));
    while let Some(from) = next {
        let page = view.scan(db, prefix, from, 2).unwrap();
        assert!(page.keys.into_iter().all(|key| met.insert(key)), "a key is met twice");
        next = page.next;
    }
    assert!(alive.iter().all(|(key, _)| met.contains(&OwnedKey::from(*key))));
    let (mut met_alive, mut next) = (Vec::new(), Some(ScanPosition::default()));
    while let Some(from) = next {
        let page = view.scan_alive(db, prefix, from, 2).unwrap();
        assert!(page.keys.len() <= 2);
        met_alive.extend(page.keys.into_iter().map(|it| it.key));
        next = page.next;
    }
    met_alive.sort();
    assert!(met_alive.iter().map(OwnedKey::as_key).eq(alive.iter().map(|(key, _)| *key)));
    let named: Vec<_> = view.names(db, prefix, b"").unwrap().map(Result::unwrap).collect();
    assert!(named.is_sorted_by(|one, next| one < next));
    assert!(alive.iter().all(|(key, _)| named.contains(&OwnedKey::from(*key))));
    assert!(met.iter().chain(&named).all(|key| key.as_key().name.starts_with(prefix)));
    for time in [view.time(), view.time().plus(3 * STEP)].into_iter().filter(|_| prefix.is_empty())
    {
        let expected = alive.iter().filter(|(_, version)| version.is_alive_at(time)).count();
        assert_eq!(view.count_alive_at(db, time).unwrap(), expected);
    }
}

pub fn check_counts(model: &Model, store: &Store) {
    for db in Db::all().take(2) {
        let own = keys().into_iter().filter(|key| key.db == db);
        let alive = Vec::from_iter(own.filter_map(|key| model.alive(key, store.time())));
        let expiring = alive.iter().filter(|version| version.deadline.is_some()).count();
        assert_eq!(store.alive_and_expiring(db), (alive.len(), expiring));
    }
}

/// Checks that each visible version has its hash and its index entry. Everything must have been
/// written behind.
pub fn check_what_is_stored(model: &Model, store: &Store, archive: &dyn Archive) {
    let view = store.view().with_archive(archive);
    let changes = view.stored_changes(Timestamp::ZERO).unwrap();
    assert!(changes.is_sorted_by_key(|(at, ..)| *at));

    let mut stored_versions = 0;
    for key in keys() {
        let hashes = model.all(key).iter().scan(Hash::default(), |hash, version| {
            *hash = hash.followed_by(key, model.stored(key, version).0);
            Some((version.timestamp, *hash))
        });
        let (hashes, stored): (Vec<_>, _) = (hashes.collect(), view.stored_hashes(key).unwrap());
        assert!(stored.iter().all(|hash| hashes.contains(hash)));
        stored_versions += stored.len() as u64;
        for Version { timestamp, .. } in model.visible(key, view.time()) {
            assert!(stored.iter().any(|(at, _)| *at == timestamp));
            assert!(
                timestamp <= model.watermark(key.name)
                    || changes.contains(&(timestamp, key.db, key.name.to_vec()))
            );
        }
    }
    let visible: usize = keys().into_iter().map(|key| model.visible(key, view.time()).len()).sum();
    assert!((visible as u64..=stored_versions).contains(&store.stats().unwrap().total_versions));
}
