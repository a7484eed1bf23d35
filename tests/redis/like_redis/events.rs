//! Compares keyspace notifications with those of Redis and Valkey.

use super::Pair;
use crate::harness::*;

#[rustfmt::skip]
const WRITES: &[&str] = &[
    "set a 1; set a 2 ex 100; set a 3 keepttl; setex a 100 4; setnx b 1; getset b 2; mset a 1 c 2; incr a; decrby a 2; incrbyfloat a 0.5; append a 0; setrange a 1 x",
    "set a 1; expire a 100; persist a; getex a px 5000; getex a persist; pexpireat a 1; set a 1; getdel a; setbit a 3 1; bitfield a set u8 0 7; bitop not b a; bitop and b none; pfadd p a; pfmerge q p; unlink a p",
    "set a 1; rename a b; set a 2; rename a b; copy b c; copy b c replace; move c 1; renamenx b d; multi; incr n; del d; incr n; exec; eval redis.call('incr','n')redis.call('del','n') 0",
    "rpush l a b c d e f; lpush l z; rpushx l y; lpop l; rpop l 2; linsert l before b x; lset l 0 q; lrem l 1 x; ltrim l 0 3; lmove l m left right; rpoplpush l l; lmpop 1 l right count 1; blpop l 0; brpop l 0; sort m alpha store s; rpoplpush m l; sort none store s",
    "hset h a 1 b 2; hsetnx h c 3; hmset h d 4; hincrby h a 1; hincrbyfloat h a 0.5; hdel h a; hdel h b c d",
    "sadd s a b c; srem s a; smove s t b; sunionstore u s t; sinterstore u s t; sdiffstore u s t; spop t; smove s t c",
    "zadd z 1 a 2 b 3 c 4 d 5 e 6 f 7 g; zadd z incr 1 a; zincrby z 1 a; zrem z b; zunionstore y 1 z; zrangestore y z 0 0; zinterstore y 2 z none; zpopmin z; bzpopmax z 0; zmpop 1 z min; zremrangebyscore z 4 4; zremrangebyrank z 0 -1",
    "geoadd g 1 1 a; georadius g 1 1 1 km store h; geosearchstore h g frommember a byradius 1 m",
    "xadd x 1 a b; xadd x maxlen 1 2 a b; xgroup create x g 0; xgroup createconsumer x g c; xreadgroup group g d streams x >; xack x g 2; xgroup setid x g 0; xgroup delconsumer x g c; xgroup destroy x g; xsetid x 5; xdel x 2; xadd x 6 a b; xtrim x maxlen 0",
];

const NEWER_WRITES: &[&str] = &[
    "hset h a 1 b 2 c 3; hexpire h 100 fields 1 a; hpersist h fields 1 a; hgetex h ex 100 fields 1 b; hgetex h persist fields 1 b; hsetex h ex 100 fields 1 d 4; hsetex h fields 1 d 4; hgetdel h fields 1 d; hexpire h 0 fields 3 a b c",
    "set a 1; set a 2 ifeq 1; delifeq a 2",
];

fn compare_events(mut pair: Pair, conversations: &[&str]) {
    let followers = pair.cluster.roles().1;
    let mut listeners = [pair.cluster[followers[1]].client(), pair._server.client()];
    pair.converse(&["config set notify-keyspace-events KEg$lshztn"]);
    listeners.iter_mut().for_each(|listener| _ = listener.call("PSUBSCRIBE __key*"));
    for conversation in conversations {
        let lines = format!("flushall; {conversation}; publish __key end");
        pair.compare(&Vec::from_iter(lines.split("; ").map(str::to_owned)));
        let [ours, theirs] = listeners.each_mut().map(|listener| {
            let messages = std::iter::repeat_with(|| listener.receive().unwrap().to_string());
            Vec::from_iter(messages.take_while(|message| !message.ends_with("__key end]")))
        });
        assert!(!ours.is_empty());
        assert_eq!(ours.join("\n"), theirs.join("\n"), "{conversation}");
    }
}

#[test]
fn writes_send_the_notifications_of_redis() {
    compare_events(Pair::start(), WRITES);
}

#[test]
fn newer_writes_send_the_notifications_of_valkey() {
    let Some(valkey) = Redis::valkey() else { return };
    compare_events(Pair::against(valkey, &[]), NEWER_WRITES);
}
