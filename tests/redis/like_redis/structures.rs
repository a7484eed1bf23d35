//! Differential tests against Redis for the types other than strings, and for scripts and pub/sub.

use rand::prelude::*;

use super::{Pair, fill};

/// Command templates, which are filled in from [`choices`]. No reply depends on chance or on the
/// time.
#[rustfmt::skip]
pub const TEMPLATES: &[&str] = &[
    "HSET %h %m %V", "HSET %h %m %V %m %V %m %V", "HSET %h %m %V %m", "HMSET %h %m %V", "HSETNX %h %m %V", "HDEL %h %m %m",
    "HGET %h %m", "HMGET %h %m %m", "HGETALL %h", "HKEYS %h", "HVALS %h", "HLEN %h", "HEXISTS %h %m", "HSTRLEN %h %m",
    "HINCRBY %h %m %I", "HINCRBYFLOAT %h %m %f", "HRANDFIELD %h %c", "HRANDFIELD %h %c WITHVALUES", "HRANDFIELD %h 9 x",
    "HSCAN %h 0", "HSCAN %h 0 MATCH %G COUNT %i", "HSCAN %h x", "HSCAN %h 0 TYPE hash",

    "LPUSH %l %m %m", "RPUSH %l %m %m %m", "RPUSH %l %m %m %m", "LPUSHX %l %m", "RPUSHX %l %m %m", "LPOP %l", "RPOP %l", "LPOP %l %i",
    "RPOP %l %i", "LPOP %l 1 2", "LLEN %l", "LINDEX %l %I", "LRANGE %l %I %I", "LRANGE %l 0 -1", "LSET %l %i %m", "LINSERT %l %b %m %m",
    "LREM %l %i %m", "LTRIM %l %i %i", "LPOS %l %m", "LPOS %l %m %p", "LPOS %l %m %p %p %p", "LMOVE %l %l %e %e", "RPOPLPUSH %l %l",
    "LMPOP %n %l %l %e", "LMPOP 2 %l %l %e COUNT %i",

    "SADD %s %m", "SADD %s %m %m %m", "SADD %s 3 -1 20", "SREM %s %m %m", "SCARD %s", "SMEMBERS %s", "SISMEMBER %s %m", "SMISMEMBER %s %m %m",
    "SMOVE %s %s %m", "SPOP %s %c", "SPOP %s 1 2", "SRANDMEMBER %s %c", "SRANDMEMBER %s 1 2", "SSCAN %s 0 COUNT 100 MATCH %G",
    "SUNION %s %s", "SINTER %s %s", "SDIFF %s %s %s", "SUNIONSTORE %s %s %s", "SINTERSTORE %s %s %s", "SDIFFSTORE %s %s %s",
    "SINTERCARD %n %s %s", "SINTERCARD 2 %s %s LIMIT %i",

    "ZADD %z %f %m", "ZADD %z %f %m %f %m", "ZADD %z 1 a 2 b 2 c 5 7", "ZADD %z %o %f %m", "ZADD %z %o %o %f %m", "ZADD %z %o %o %f %m %f %m",
    "ZINCRBY %z %f %m", "ZREM %z %m %m", "ZCARD %z", "ZSCORE %z %m", "ZMSCORE %z %m %m", "ZRANK %z %m", "ZREVRANK %z %m", "ZCOUNT %z %r %r",
    "ZRANGE %z %I %I", "ZRANGE %z 0 -1 WITHSCORES", "ZRANGE %z %i %i %w %w", "ZRANGE %z %r %r BYSCORE %w %w", "ZREVRANGE %z %i %i %w",
    "ZRANGEBYSCORE %z %r %r", "ZRANGEBYSCORE %z -inf %r %w %w", "ZREVRANGEBYSCORE %z +inf %r %w", "ZRANGESTORE %z %z %i %i",
    "ZRANGESTORE %z %z %r %r BYSCORE %w", "ZREMRANGEBYRANK %z %i %i", "ZREMRANGEBYSCORE %z %r %r", "ZPOPMIN %z", "ZPOPMAX %z %i", "ZPOPMIN %z 1 2",
    "ZMPOP %n %z %z MIN", "ZMPOP 2 %z %z max COUNT %i", "ZRANDMEMBER %z %c", "ZRANDMEMBER %z %c WITHSCORES", "ZSCAN %z 0 MATCH %G",
    "ZUNION %n %u %u WITHSCORES", "ZUNION 2 %u %u %g WITHSCORES", "ZINTER 2 %u %u %g %g WITHSCORES", "ZDIFF 2 %u %u WITHSCORES", "ZDIFF %n %u %u %g",
    "ZUNIONSTORE %z 2 %u %u %g", "ZINTERSTORE %z %n %u %u", "ZDIFFSTORE %z 2 %u %u", "ZINTERCARD %n %u %u", "ZINTERCARD 2 %u %u LIMIT %i",
    "ZADD lex 0 %m 0 %m 0 %m", "ZRANGEBYLEX lex %x %x", "ZRANGE lex %x %x BYLEX %w %w", "ZREVRANGEBYLEX lex %x %x %w", "ZLEXCOUNT lex %x %x",
    "ZREMRANGEBYLEX lex %x %x", "ZRANGESTORE %z lex %x %x BYLEX",

    "SORT %u %t", "SORT %l %t %t", "SORT %l ALPHA %t %t", "SORT_RO %z ALPHA %t", "SORT %s ALPHA STORE %l", "RPUSH l3 %m %m", "SORT l3 BY nosort %t", "SORT lex BY nosort %t %t",
    "SORT %u BY w* %t", "SORT %l BY h*->a %t", "SORT_RO %l STORE a", "MSET wa 3 wb 1 w7 2.5",

    "XADD %y %d %m %V", "XADD %y %j-* %m %V %m %V", "XADD %y %j-* a b", "XADD %y %q %j-* a b", "XADD %y %q %q %d a b", "XADD %y 9-* a b c", "XLEN %y",
    "XRANGE %y - +", "XRANGE %y %d %d", "XREVRANGE %y %d %d COUNT %i", "XRANGE %y - + COUNT", "XDEL %y %d %d", "XTRIM %y %q", "XTRIM %y %q %q",
    "XREAD STREAMS %y %y %Q %Q", "XREAD COUNT %i STREAMS %y 0", "XREAD STREAMS %y %y 0", "XREAD COUNT 1 %y 0", "XSETID %y 9-99",

    "SETBIT %a %k %v", "GETBIT %a %k", "BITCOUNT %a", "BITCOUNT %a %I %I", "BITCOUNT %a %i %k %U", "BITCOUNT %a 1", "BITPOS %a %v", "BITPOS %a %v %i",
    "BITPOS %a %v %i %I", "BITPOS %a %v %i %k %U", "BITOP %B %a %a", "BITOP %B %a %a %a", "SET %a %V", "GET %a",
    "BITFIELD %a %W", "BITFIELD %a %W %W %W", "BITFIELD %a %W %W %W", "BITFIELD_RO %a %W",
    "PFADD %H %m %j", "PFADD %H %N %N %N %N", "PFADD %H", "PFCOUNT %H", "PFCOUNT %H %H", "PFMERGE %H %H %H",

    "TYPE %E", "DEL %E", "RENAME %E %E", "COPY %E %E REPLACE", "EXPIRE %E %T", "TTL %E", "TTL %E", "PERSIST %E", "MGET a %E", "STRLEN %E",
    "APPEND %E x", "INCR %E", "GETDEL %E", "SET %E 1 GET", "GETEX %E", "LCS %E a", "SCAN 0 COUNT 100 TYPE %Y", "PUBLISH %m %V",
];

/// These are used only in a transaction or a script, where they do not block.
#[rustfmt::skip]
const BLOCKING: &[&str] = &[
    "BLPOP %l %l %S", "BRPOP %l %S", "BLMOVE %l %l %e %e %S", "BRPOPLPUSH %l %l %S", "BLMPOP %S %n %l %l %e",
    "BZPOPMIN %z %z %S", "BZPOPMAX %z %S", "BZMPOP %S 1 %z MIN COUNT %i", "XREAD BLOCK %i STREAMS %y %Q",
];

#[rustfmt::skip]
pub fn choices(placeholder: char) -> &'static [&'static str] {
    match placeholder {
        // Keys. Most lists include one of another type, to provoke `WRONGTYPE`.
        'a' => &["a", "a", "a", "b", "b", "b", "l"],
        'h' => &["h", "h", "h", "ha", "ha", "h7", "a"],
        'l' => &["l", "l", "l", "l", "l2", "l2", "l2", "h"],
        's' => &["s", "s", "s", "s", "s2", "s2", "s2", "z"],
        'z' => &["z", "z", "z", "z", "z2", "z2", "z2", "s"],
        'u' => &["z", "z", "z2", "z2", "s", "s2", "none", "l"],
        'y' => &["x", "x", "x", "x", "x2", "x2", "l"],
        'H' => &["p", "p", "p", "q", "q"],
        'E' => &["a", "h", "l", "s", "z", "x", "none"],

        'm' => &["a", "b", "c", "ab", "7", "-2", "10", "", "é\0"],
        'i' => &["0", "1", "1", "2", "3", "-1", "-1", "-2", "-100", "100", "x"],
        'c' => &["0", "100", "100", "x", "-9223372036854775808"],
        'n' => &["1", "2", "2", "2", "3", "0", "-1", "x"],
        'f' => &["1", "2", "-3", "0", "0.1", "2.5", "1e3", "-1.5e-7", "1e22", "123456789.123456789", "inf", "-inf", "0x10", "nan", "x", ""],
        'r' => &["0", "1", "(1", "2", "(2", "2.5", "-inf", "+inf", "+inf", "(inf", "(", "x"],
        'x' => &["-", "-", "+", "+", "[a", "(a", "[b", "(c", "[", "[7", "a", "+a"],
        'o' => &["NX", "XX", "gt", "LT", "CH", "INCR"],
        'w' => &["WITHSCORES", "WITHSCORES", "REV", "LIMIT %i %i", "LIMIT 1 2", "LIMIT 1", "x"],
        'g' => &["WEIGHTS %f %f", "WEIGHTS 2 -1", "WEIGHTS 1", "AGGREGATE min", "AGGREGATE MAX", "AGGREGATE SUM", "AGGREGATE x"],
        'b' => &["BEFORE", "after", "BEFORE", "AFTER", "x"],
        'e' => &["LEFT", "right", "LEFT", "RIGHT", "x"],
        'p' => &["RANK %i", "COUNT %i", "MAXLEN %i", "RANK -1", "COUNT 0", "RANK"],
        't' => &["DESC", "ASC", "LIMIT %i %i", "GET #", "GET w*", "GET h*->a", "GET none", "STORE l2", "GET"],
        'S' => &["0", "0.5", "1", "1", "-1", "x"],
        'j' => &["0", "1", "2", "3", "4", "5", "6", "7", "8"],
        // Redis 7.0 has no `XREAD` from `+`.
        'Q' => &["%j", "%j", "%j-%j", "%j-%j", "%j-0", "(%j", "(%j-0", "-", "$", "x", "1-x"],
        'd' => &["%j", "%j", "%j-%j", "%j-%j", "%j-0", "(%j", "(%j-0", "-", "+", "$", "x", "1-x"],
        'q' => &["MAXLEN %i", "MAXLEN = 2", "MAXLEN ~ 1", "MINID %d", "NOMKSTREAM", "LIMIT %i"],
        'k' => &["0", "1", "7", "8", "13", "31", "70", "-1", "-9", "4294967296", "x"],
        'v' => &["0", "1", "0", "1", "1", "2"],
        'U' => &["BIT", "bit", "BYTE", "x"],
        'B' => &["AND", "or", "XOR", "NOT", "x"],
        'W' => &["GET %X %J", "GET %X %J", "SET %X %J %I", "INCRBY %X %J %I", "INCRBY %X %J 100", "OVERFLOW SAT", "OVERFLOW fail", "OVERFLOW WRAP", "OVERFLOW x", "GET i8"],
        'X' => &["u1", "i1", "u4", "i5", "u8", "i8", "i16", "u63", "i64", "u64", "x"],
        'J' => &["0", "3", "8", "#1", "#2", "61", "-1"],
        'N' => &["%j%j%j", "%j%j%j%j%j%j%j%j%j"],
        other => panic!("no choices for %{other}"),
    }
}

#[rustfmt::skip]
const CONVERSATIONS: &[&str] = &[
    "blpop l 0.01; rpush l a b; blpop none l 0; blmove l l2 left left 1; blmove l l2 left left 0.01; bzpopmin z 0.01; bzmpop 0.01 1 z min; xread block 10 streams x $",
    "sadd s 1; spop s; spop s; srandmember s; srandmember s -3; hset h a 1; hrandfield h; hrandfield h -2 withvalues; zadd z 1 a; zrandmember z; zrandmember z -2 withscores",
    "xadd x 18446744073709551615-18446744073709551615 a b; xadd x * a b; xadd y 0-0 a b; xadd y 0-* a b; xadd y maxlen 0 * ; xread streams y >; xsetid none 1; xsetid y 0",
    "hset h a 1; watch h; hset h a 1; multi; hlen h; exec; sadd s a; watch s; sadd s a; srem s b; multi; scard s; exec; zadd z 1 a; watch z; zadd z 1 a; multi; zcard z; exec",
    "hset h a 1; move h 1; select 1; hgetall h; copy h h db 0; flushdb; select 0; hset h b 2; hgetall h; expire h 100; hset h c 3; ttl h; hdel h a b c; hset h a 1; ttl h",
    "zadd z 1e999 a; zadd z 1e-999 a; zadd z 1 a; zcount z 0 1e999; pfadd z a; set a 1; pfcount a; pfmerge p a; set a HYLL\u{1}00000000000x; pfcount a p",
    "command getkeys zunionstore d 2 a b weights 1 2; command getkeys xread count 1 streams a b 0 0; command getkeys eval x 1 k a; command getkeys sort a by store store b; command getkeys blpop a b 0",
    "eval return(1) -1; eval return(1) 2 a; eval return(1) x; eval return( 0; evalsha abc 0; script load return(7); script exists x; script flush x; script kill; script x",
    "eval return{1,2.9,'a',true,false,{ok='fine'},{err='NO'},nil,3} 0; eval return{double=1.5} 0; eval return{map={a=1}} 0; eval return{set={a=true}} 0; eval return{big_number='12'} 0; eval redis.setresp(3)return(true) 0",
    "eval redis.call('set','a',1)redis.call('lpush','a',1) 0; get a; eval return(redis.call('nonsense')) 0; eval return(redis.call('get')) 0; eval return(redis.call('multi')) 0; eval return(redis.call('eval','',0)) 0",
    "eval_ro return(redis.call('set','a',1)) 0; eval_ro return(redis.call('get','a')) 0; eval redis.call('select',1)return(redis.call('set','a',1)) 0; get a; eval return{redis.call('ping'),redis.call('echo','a'),#redis.call('time')} 0",
    "eval #!lua\nreturn(1) 0; eval #!x\nreturn(1) 0; eval #!lua 0; eval_ro #!lua\nreturn(1) 0; eval #!lua\tflags=no-writes\nreturn(redis.call('del','a')) 0; eval #!lua\tflags=x\nreturn(1) 0; eval #!lua\tx\nreturn(1) 0",
    "eval return(1) 0; evalsha 930269f31393d0be681588b6ab08dccee7d6bb67 0; flushall; eval_ro return(2) 0; script flush; multi; eval return(redis.call('incr','a')) 0; eval return(redis.call('keys','*')) 0; exec",
    "unsubscribe; punsubscribe a; subscribe a; psubscribe a*; ping; ping x; subscribe a; unsubscribe; punsubscribe; get a; pubsub channels; pubsub numsub a; pubsub numpat; pubsub x",
    "eval return(redis.call('info','REPLICATION'):match('role:%a+')) 0; eval return(redis.call('info'):match('redis_version:%d')) 0; eval return(redis.call('info','x')) 0",
    "sunsubscribe; ssubscribe a; subscribe a; ssubscribe b; sunsubscribe a; unsubscribe; sunsubscribe; pubsub shardchannels; pubsub shardnumsub a; spublish a 1",
    "function flush; function load #!lua\tname=a; function load x y; function load #!lua\tname=lib\nredis.register_function('f',function(k,a)return{redis.call('incr',k[1]),a[1]}end); fcall f 1 a x; fcall F 1 a; fcall_ro f 1 a; fcall f x; fcall f -1; fcall f 2 a; fcall g 0; function list; function list withcode libraryname L*; function list x; function stats; function kill",
    "function load #!lua\tname=lib\nredis.register_function('g',function()end); function load #!lua\tname=two\nredis.register_function('F',function()end); function load replace #!lua\tname=lib\nredis.register_function{function_name='g',flags={'no-writes'},description='d',callback=function(k)return(redis.call('del',k[1]))end}; fcall f 0; fcall g 1 a; fcall_ro g 1 a; function list; function delete x; function flush x; function restore x; function restore x y; function load replace #!lua\tname=lib\nredis.register_function('f',function()end)",
    "subscribe a; get a; multi; discard; reset; get a; pubsub numsub a b",
];

/// Wrapper scripts that pass their arguments on to `redis.pcall`.
const SCRIPTS: [&str; 2] =
    ["return(redis.pcall(unpack(ARGV)))", "redis.setresp(3)return(redis.pcall(unpack(ARGV)))"];

#[test]
fn every_type_gets_the_replies_of_redis_alone_in_a_transaction_and_in_a_script() {
    let mut pair = Pair::start();
    let (random, not_waiting) = (&mut StdRng::seed_from_u64(1), [TEMPLATES, BLOCKING].concat());
    for _ in 0..4000 {
        let setting = random.random_range(0..20);
        let templates = if setting < 10 { &not_waiting } else { TEMPLATES };
        let mut lines: Vec<_> = (0..random.random_range(1..30))
            .map(|_| fill(templates.choose(random).unwrap(), random))
            .collect();
        match setting {
            0..5 => lines = [vec!["MULTI".to_owned()], lines, vec!["EXEC".to_owned()]].concat(),
            5..10 => lines.iter_mut().for_each(|line| {
                *line = format!("EVAL {} 0 {line}", SCRIPTS.choose(random).unwrap());
            }),
            10 => lines.push(format!("HELLO {}", random.random_range(2..=3))),
            11 if random.random_bool(0.5) => lines.push("FLUSHALL".to_owned()),
            _ => {}
        }
        pair.compare(&lines);
    }
}

#[test]
fn timeouts_scripts_and_subscriptions_read_as_in_redis() {
    Pair::start().converse(CONVERSATIONS);
}

#[test]
fn large_collections_and_hyperloglogs_are_as_in_redis() {
    let mut pair = Pair::start();
    for batch in 0..60 {
        let members =
            (0..batch * 20 + 1).map(|member| format!("{} m{batch}.{member}", member % 97));
        let members = members.collect::<Vec<_>>().join(" ");
        let lines =
            ["PFADD p", "ZADD z", "RPUSH l", "SADD s"].map(|add| format!("{add} {members}"));
        pair.compare(&[&lines[..], &["PFCOUNT p".into(), format!("ZRANK z m{batch}.0")]].concat());
    }
    let reads = "ZRANGE z (5 7 BYSCORE LIMIT 100 300 WITHSCORES; LRANGE l 30000 30100; SMEMBERS s; \
        LTRIM l 7 -70000; LRANGE l 0 -1; ZREMRANGEBYSCORE z 1 95; ZRANGE z 0 -1; SORT s ALPHA LIMIT 900 9";
    pair.compare(&reads.split("; ").map(str::to_owned).collect::<Vec<_>>());

    // Each server must be able to read the other's HyperLogLogs, both sparse and dense.
    pair.compare(&["PFADD few a b c".to_owned()]);
    for key in ["p", "few"] {
        let values =
            [&mut pair.redis, &mut pair.ours].map(|client| client.call(&format!("GET {key}")));
        for (client, value) in [&mut pair.ours, &mut pair.redis].into_iter().zip(values) {
            let crate::harness::Value::Bulk(_, bytes) = value else { panic!("{value}") };
            client.call_words(&[b"SET", key.as_bytes(), &bytes]);
        }
        pair.compare(&[
            format!("PFCOUNT {key}"),
            format!("PFADD {key} x y z"),
            format!("PFCOUNT {key}"),
        ]);
    }
}
