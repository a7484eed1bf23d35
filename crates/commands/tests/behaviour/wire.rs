//! Every typed update and result survives both encodings, and version 1 is what release 0.1.0 wrote.

use std::sync::Arc;

use asofkv_commands::operations::*;
use asofkv_commands::pages::{RevertAction, RevertChange, RevertPage};
use asofkv_commands::time::{TimeArg, TimeSpec};
use asofkv_commands::wire::version_1::{self, Words};
use asofkv_commands::wire::{self, Encoding};
use asofkv_commands::*;
use asofkv_store::encoding::Decoder;
use asofkv_store::{Db, Fields, Timestamp, Version};
use bytes::Bytes;

use crate::bench::{Bench, START};

const ENCODINGS: [Encoding; 2] = [Encoding::Version1, Encoding::Typed];

fn db() -> Db {
    Db::new(3).unwrap()
}

fn time(text: &'static str) -> TimeArg {
    TimeArg::Text(text.into())
}

fn write(write: Write) -> Step {
    Step::Write(db(), "k".into(), write)
}

fn get(at: Option<TimeArg>) -> Step {
    Step::Get(db(), Get { key: "k".into(), at })
}

fn command(line: &'static str) -> Step {
    Step::Command(Command::new(db(), line.split(' ').map(Bytes::from).collect()).unwrap())
}

fn txn(then: Vec<Step>) -> Update {
    Update::Txn(Txn { then, ..Txn::default() })
}

fn revert_prefix(writer: Option<Bytes>, has_flags: bool) -> Update {
    let revert = RevertPrefix {
        at: time("-1h"),
        as_of: TimeArg::NOW,
        user: None,
        prefix: "p".into(),
        from: "p1".into(),
        unfinished_at: Timestamp(7),
        limit: 9,
        writer,
        is_exact: has_flags,
        skips_compacted: has_flags,
    };
    Update::RevertPrefix(db(), revert)
}

fn hold(for_millis: Option<u64>, skips_compacted: bool) -> Update {
    Update::PlaceHold(PlaceHold {
        name: "h".into(),
        at: TimeArg::NOW,
        prefix: "p".into(),
        for_millis,
        skips_compacted,
    })
}

fn counts(is_complete: bool) -> Update {
    let counts = vec![(Topic::Channel, "c".into(), 2), (Topic::Pattern, "c*".into(), 0)];
    Update::CountSubscribers(SubscriberCounts { node: "0a".into(), is_complete, counts })
}

/// Each kind of update, with the commands that release 0.1.0 sends for it.
fn updates() -> Vec<(Update, &'static str)> {
    let put = |ttl, must_exist| txn(vec![write(Write::Put { value: "v".into(), ttl, must_exist })]);
    let cas = |expected| txn(vec![write(Write::CompareAndSwap { expected, value: "v".into() })]);
    let one = |only| txn(vec![write(only)]);
    let compare = |relation, operand| Comparison { db: db(), key: "k".into(), relation, operand };
    let branching = Txn {
        comparisons: vec![
            compare(Relation::Equal, Operand::Version(u64::MAX)),
            compare(Relation::NotEqual, Operand::Timestamp(Timestamp(2))),
            compare(Relation::Less, Operand::CreatedAt(Timestamp(3))),
            compare(Relation::Greater, Operand::Value("v".into())),
        ],
        then: vec![command("set k v"), get(None), write(Write::Delete)],
        otherwise: vec![get(Some(time("-5m"))), command("asof -5m get entry")],
    };
    vec![
        (put(Ttl::Clear, None), "set k v; header k"),
        (put(Ttl::Keep, Some(false)), "set k v keepttl nx; header k"),
        (put(Ttl::Set(Expiry::AfterMillis(5)), Some(true)), "set k v px 5 xx; header k"),
        (
            put(Ttl::Set(Expiry::At(time("2030-01-01"))), Some(false)),
            "setuntil k v 2030-01-01 nx; header k",
        ),
        (one(Write::Delete), "del k; header k"),
        (
            one(Write::Expire(Expiry::AfterMillis(u64::MAX))),
            "pexpire k 18446744073709551615; header k",
        ),
        (one(Write::Expire(Expiry::At(time("2030-01-01")))), "expireby k 2030-01-01; header k"),
        (one(Write::Persist), "persist k; header k"),
        (one(Write::Increment(i64::MIN)), "incrby k -9223372036854775808; header k"),
        (cas(Expected::Number(4)), "cas k 4 v; header k"),
        (cas(Expected::Timestamp(Timestamp(4))), "casat k 4 v; header k"),
        (one(Write::Revert(time("-5m"))), "revert k at -5m; header k"),
        (
            Update::Txn(branching),
            "compare k version = 18446744073709551615; compare k timestamp != 2; \
             compare k created < 3; compare k value > v; set k v; entry k; del k; header k; \
             asof -5m entry k; asof -5m get entry",
        ),
        (revert_prefix(None, false), "revertprefix -1h now p p1 7 9"),
        (
            revert_prefix(Some("exact".into()), true),
            "revertprefix -1h now p p1 7 9 writer exact exact skipcompacted",
        ),
        (
            Update::SetSettings(vec![("clock.max_offset".into(), "1s".into())]),
            "config set clock.max_offset 1s",
        ),
        (hold(None, false), "temporal hold h at now prefix p"),
        (hold(Some(50), true), "temporal hold h at now prefix p skipcompacted for 50ms"),
        (Update::ReleaseHold { name: "h".into() }, "temporal release h"),
        (counts(true), "subscribed 0a all channel c 2 pattern c* 0"),
        (counts(false), "subscribed 0a some channel c 2 pattern c* 0"),
    ]
}

fn from_words(Words { mut commands, branches }: Words) -> Body {
    match branches {
        Some(branches) => version_1::txn_from_words(&commands, branches).unwrap(),
        None => commands
            .pop()
            .map(|(db, words)| version_1::single_from_words(db, words))
            .unwrap()
            .unwrap(),
    }
}

fn through_the_log(update: &Update, reply: &Reply, encoding: Encoding) -> Reply {
    let mut encoded = Vec::new();
    wire::encode_reply(reply, encoding, &mut encoded);
    let mut input = Decoder(&encoded);
    let decoded = wire::decode_reply(&mut input).unwrap();
    assert!(input.is_empty());
    version_1::typed_reply(&Request::update(Arc::default(), update.clone()), decoded)
}

#[test]
fn every_update_survives_the_typed_encoding_and_no_part_of_one_is_accepted() {
    let exact = txn(vec![write(Write::Revert(TimeArg::Exact(START)))]);
    for update in updates().into_iter().map(|(update, _)| update).chain([exact]) {
        let encoded = wire::encode_update(&update);
        assert_eq!(wire::decode_update(&encoded), Ok(update));
        assert!((0..encoded.len()).all(|len| wire::decode_update(&encoded[..len]).is_err()));
    }
}

#[test]
fn every_update_has_the_words_of_the_first_release_and_is_read_back_from_them() {
    for (update, expected) in updates() {
        let words = version_1::update_to_words(&update);
        let lines = words.commands.iter().map(|(_, words)| words.join(&b' '));
        assert_eq!(str::from_utf8(&Vec::from_iter(lines).join(&b"; "[..])), Ok(expected));
        match from_words(words) {
            Body::Update(read) => assert_eq!(*read, update),
            // Settings and holds come back as Redis commands, which must do the same.
            command => {
                let (mut typed, mut redis) = (Bench::new(), Bench::new());
                let reply = redis.run(command);
                assert!(!matches!(reply, Reply::Error(_)), "{reply:?}");
                let reply = through_the_log(&update, &reply, Encoding::Version1);
                assert_eq!(reply, typed.run(Body::Update(update.into())));
                assert_eq!(redis.settings, typed.settings);
            }
        }
    }
}

#[test]
fn an_exact_time_keeps_its_nanoseconds_as_a_word() {
    for instant in [Timestamp::ZERO, Timestamp(5), START.next(), Timestamp::NEVER] {
        let update = txn(vec![write(Write::Revert(TimeArg::Exact(instant)))]);
        let word = &version_1::update_to_words(&update).commands[0].1[3];
        assert_eq!(TimeSpec::parse(word), Ok(TimeSpec::Absolute(instant)));
    }
}

#[test]
fn every_result_survives_both_encodings() {
    let version = Some(Version::new(START, Fields { value: Some(b"v"), ..Fields::default() }));
    let (steps, results): (Vec<_>, Vec<_>) = [
        (get(None), StepResult::Read(None)),
        (get(None), StepResult::Read(version.clone())),
        (write(Write::Delete), StepResult::Written { applied: false, version: None }),
        (write(Write::Persist), StepResult::Written { applied: true, version: version.clone() }),
        (
            write(Write::Increment(1)),
            StepResult::Incremented { value: 0, version: version.clone() },
        ),
        (
            command("mget k k"),
            StepResult::Command(Reply::Array(vec![Reply::Nil, Reply::bulk("v")])),
        ),
    ]
    .into_iter()
    .unzip();
    let ran = |succeeded| UpdateResult::Txn(TxnResult { succeeded, results: results.clone() });
    let change = |action| RevertChange {
        action,
        key: "k".into(),
        newest: version.clone(),
        target: None,
        other_writers: Vec::new(),
    };
    let page = |next| {
        UpdateResult::Revert(RevertPage {
            at: START,
            as_of: START.next(),
            next,
            unfinished_at: Timestamp(7),
            compacted: vec!["old".into()],
            changes: RevertAction::ALL.map(change).into(),
        })
    };
    let release = || Update::ReleaseHold { name: "h".into() };
    let cases = [
        (txn(steps.clone()), ran(true)),
        (Update::Txn(Txn { otherwise: steps, ..Txn::default() }), ran(false)),
        (revert_prefix(None, false), page(None)),
        (revert_prefix(None, false), page(Some("p2".into()))),
        (Update::SetSettings(Vec::new()), UpdateResult::Done),
        (hold(None, false), UpdateResult::Done),
        (release(), UpdateResult::Released(true)),
        (release(), UpdateResult::Released(false)),
        (counts(true), UpdateResult::Subscriptions(2)),
    ];
    for (update, result) in cases {
        let reply = Reply::from(result);
        for encoding in ENCODINGS {
            assert_eq!(through_the_log(&update, &reply, encoding), reply, "{encoding:?}");
        }
    }
}

#[test]
fn a_reply_that_the_first_release_cached_is_read_and_one_that_does_not_fit_is_an_error() {
    let put = || write(Write::Put { value: "v".into(), ttl: Ttl::Clear, must_exist: Some(true) });
    let update = txn(vec![put(), put()]);
    let cached =
        Reply::Array(vec![Reply::flag(true), Reply::OK, Reply::Nil, Reply::Nil, Reply::Nil]);
    let results =
        [true, false].map(|applied| StepResult::Written { applied, version: None }).into();
    let expected = UpdateResult::Txn(TxnResult { succeeded: true, results });
    assert_eq!(through_the_log(&update, &cached, Encoding::Version1), expected.into());
    assert_eq!(through_the_log(&update, &Reply::OK, Encoding::Version1), Refusal::BUG.into());
}

#[test]
fn every_kind_of_error_survives_both_encodings() {
    for kind in RefusalKind::ALL {
        let text = match kind {
            RefusalKind::Invalid => "WRONGTYPE no",
            RefusalKind::Unauthenticated => "NOAUTH no",
            RefusalKind::PermissionDenied => "NOPERM no",
            RefusalKind::NotFound => "NOTFOUND no",
            RefusalKind::WrongCluster => "WRONGCLUSTER no",
            RefusalKind::Conflict => "CONFLICT no",
            RefusalKind::Compacted => "COMPACTED no",
            RefusalKind::Erased => "ERASED no",
            RefusalKind::Sampled => "SAMPLED no",
            RefusalKind::Full => "OOM no",
            RefusalKind::Unavailable => "CLUSTERDOWN no",
            RefusalKind::Uncertain => "UNCERTAIN no",
            RefusalKind::ArchiveDown => "ERR the archive is unavailable: no",
            RefusalKind::ArchiveDamaged => "ERR the archive's segment 1 is missing",
            RefusalKind::Internal => "ERR the command hit a bug and changed nothing; see the log",
        };
        let survives = |text, encoding| {
            let reply = Reply::from(Refusal::fixed_with_kind(kind, text));
            assert_eq!(through_the_log(&counts(true), &reply, encoding), reply);
        };
        survives(text, Encoding::Version1);
        survives("any text at all", Encoding::Typed);
    }
}

#[test]
fn the_hidden_commands_of_the_first_release_are_unknown_to_clients() {
    for line in ["header k", "entry k", "asof now entry k", "subscribed 0a all", "administer"] {
        let refusal = Command::new(db(), line.split(' ').map(Bytes::from).collect()).unwrap_err();
        assert!(refusal.text.starts_with("ERR unknown command"), "{line}");
    }
}

#[test]
fn the_typed_bodies_do_not_make_redis_requests_larger() {
    assert!(size_of::<Command>() <= 40 && size_of::<Request>() <= 64 && size_of::<Reply>() <= 48);
}
