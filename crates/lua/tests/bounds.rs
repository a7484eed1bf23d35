//! Checks that no script or function library can exceed its deadline or memory limit, or affect any
//! other.

use std::time::{Duration, Instant};

use asofkv_lua::{
    Failure, Halt, Host, Protocol, Script, Value, call_function, check, inspect_library, run,
    sha1_hex,
};
use bytes::Bytes;

/// A host that ends the script at `HALT`, and answers any other command with its number of words.
#[derive(Default)]
struct Counter {
    calls: usize,
}

impl Host for Counter {
    fn call(&mut self, words: Vec<Bytes>, _: Protocol) -> Result<Value, Halt> {
        self.calls += 1;
        if words[0] == "HALT" { Err(Halt) } else { Ok(Value::Integer(words.len() as i64)) }
    }

    fn permits(&mut self, words: Vec<Bytes>) -> Result<bool, String> {
        Ok(words[0] != "HALT")
    }
}

fn eval_on(host: &mut Counter, source: &str, time: Duration) -> Result<Value, Failure> {
    let script = Script { sha: &sha1_hex(source.as_bytes()), source: source.as_bytes() };
    run(script, &[], &[], Instant::now() + time, host)
}

fn eval(source: &str) -> Result<Value, Failure> {
    eval_on(&mut Counter::default(), source, Duration::from_secs(60))
}

#[track_caller]
fn assert_error(source: &str, part: &str) {
    let reply = eval(source);
    assert!(matches!(&reply, Ok(Value::Error(text)) if text.contains(part)), "{source}: {reply:?}");
}

/// Every way for a script to call a function `f` and catch its error.
const CATCHERS: [&str; 9] = [
    "f()",
    "pcall(f)",
    "pcall(pcall, f)",
    "xpcall(f, function() while true do end end)",
    "xpcall(error, f)",
    "coroutine.resume(coroutine.create(f))",
    "pcall(coroutine.wrap(f))",
    "pcall(string.gsub, 'a', 'a', f)",
    "pcall(table.sort, {1, 2}, f)",
];

#[test]
fn endless_work_ends_at_the_deadline() {
    for source in [
        "while true do end",
        "local function f() return f() end f()",
        "while true do redis.call('PING') end",
        "local function f(n) for i = 1, n > 0 and 2 or 0 do coroutine.wrap(f)(n - 1) end end f(60)",
        "string.find(('a'):rep(200), ('a*'):rep(40) .. 'b')",
        "string.match(('a'):rep(1e6), '.-.-b')",
        "string.gsub(('('):rep(1e6), '%b()', '')",
        "string.gsub(('a'):rep(1e5), '', ('%0'):rep(1e5))",
        "for _ in ('a'):rep(1e6):gmatch('[' .. ('b'):rep(1e6) .. ']') do end",
        "local s, t = ('a'):rep(1e6), {} for i = 1, 1e5 do t[i] = s end table.sort(t)",
        "table.sort({1, 2, 3}, function() while true do end end)",
        "table.insert({}, -2^31, 1)",
        "local s = ('a'):rep(1e7) while true do s:upper() end",
        "local s = ('a'):rep(1e7) local t = s .. 'b' while s < t do end",
        "while true do collectgarbage() end",
    ] {
        let start = Instant::now();
        let reply = eval_on(&mut Counter::default(), source, Duration::from_millis(40));
        assert_eq!(reply, Err(Failure::OutOfTime), "{source}");
        assert!(start.elapsed() < Duration::from_secs(3), "{source}: {:?}", start.elapsed());
    }
}

#[test]
fn nothing_catches_a_failure() {
    for (body, failure, milliseconds, calls) in [
        ("while true do end", Failure::OutOfTime, 10, 0),
        ("redis.pcall('HALT')", Failure::Halted, 60_000, 1),
        ("local s = ('a'):rep(1e9)", Failure::OutOfMemory, 60_000, 0),
        ("local s = ('a'):rep(1e6) s = s SPLICE", Failure::OutOfMemory, 60_000, 0),
    ] {
        let body = body.replace("SPLICE", &".. s ".repeat(150));
        for catcher in CATCHERS {
            let source = format!("local function f() {body} end {catcher} redis.call('PING')");
            let mut host = Counter::default();
            let reply = eval_on(&mut host, &source, Duration::from_millis(milliseconds));
            assert_eq!((reply.as_ref(), host.calls), (Err(&failure), calls), "{source}");
        }
    }
}

const ONE_STRING_MANY_TIMES: &str =
    "local s, t = ('a'):rep(1e6), {} for i = 1, 5000 do t[i] = s end";

#[test]
fn memory_is_bounded_on_both_sides() {
    for bomb in [
        "while true do s = s .. s end",
        "collectgarbage('stop') for i = 1, 1e9 do t[i] = s .. i end",
        "table.concat(t)",
        "cjson.encode(t)",
        "cmsgpack.pack(t)",
        "struct.pack(('s'):rep(5000), unpack(t))",
        "redis.call(unpack(t))",
        "s:gsub('.', s)",
        "local function f() ('x'):rep(9):gsub('()', function(i) return i < 9 and s or f() end) end f()",
    ] {
        let reply = eval(&format!("{ONE_STRING_MANY_TIMES} {bomb}"));
        assert_eq!(reply, Err(Failure::OutOfMemory), "{bomb}");
    }
    assert_error(&format!("{ONE_STRING_MANY_TIMES} return t"), "larger than 64 MiB");
    assert_error("local t = {} for i = 1, 40 do t = {t, t} end return t", "larger than 64 MiB");
    assert_eq!(eval("return #(''):rep(2^50)"), Ok(Value::Integer(0)));
}

#[test]
fn depth_is_bounded() {
    assert_error("local t = {} t[1] = t return t", "stack limit");
    assert_error("local function f() f() end f()", "stack overflow");
    assert_error("local function f() ('a'):gsub('a', f) end f()", "stack overflow");
    assert_error("local function f() table.sort({1, 2}, f) end f()", "stack overflow");
    assert_error("local function f() coroutine.wrap(f)() end f()", "stack overflow");
    assert_error("('a'):rep(1e5):find(('a?'):rep(1e5))", "too complex");
    assert_error("cmsgpack.unpack(('\\145'):rep(1e6))", "Too many nested");
    assert_error("cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e6))", "too many nested");
    assert_error("cjson.encode_max_depth(1e9) local t = {} t.t = t cjson.encode(t)", "nesting");
    assert_error("unpack({}, 0, 2^31 - 1)", "too many results");
    assert_error("unpack({}, -2^31)", "too many results");
}

#[test]
fn thousands_of_arguments_work_or_fail_cleanly() {
    let list = |length| format!("local t = {{}} for i = 1, {length} do t[i] = 'v' .. i end");
    let reply = eval(&format!("{} return redis.call('DEL', unpack(t))", list(7950)));
    assert_eq!(reply, Ok(Value::Integer(7951)));
    for length in 7960..8002 {
        let source = format!("{} pcall(function() rawset(_G, unpack(t)) end)", list(length));
        assert_eq!(eval(&source), Ok(Value::Nil));
    }
}

#[test]
fn a_script_leaves_nothing_for_the_next() {
    for shared in ["_G", "redis", "string", "cjson", "getmetatable('')", "getmetatable('').__index"]
    {
        for write in ["T.left = 1", "rawset(T, 'left', 1)", "table.insert(T, 1)"] {
            assert_error(&format!("local T = {shared} {write}"), "readonly table");
        }
        assert_error(&format!("setmetatable({shared}, nil)"), "protected metatable");
        assert_error(&format!("getmetatable({shared}).__index = nil"), "attempt to index");
    }
    assert_error("loadstring('left = 1')()", "readonly table");

    let observe = "return {cjson.encode(1 / 3), #KEYS, true}";
    let before = eval(observe);
    let change = "math.randomseed(7) cjson.encode_number_precision(2) KEYS[1] = 1 redis.setresp(3)";
    assert_eq!(eval(change), Ok(Value::Nil));
    assert_eq!(eval(observe), before);
    assert_eq!(std::thread::spawn(|| eval(observe)).join().unwrap(), before);
    let after_a_seed = || eval(change).and(eval("return math.random(1e15)"));
    assert_ne!(after_a_seed(), after_a_seed());
}

#[test]
fn there_are_no_files_no_system_and_no_bytecode() {
    for name in
        "io debug package require module dofile loadfile print newproxy setfenv getfenv".split(' ')
    {
        assert_error(&format!("return {name}"), "nonexistent global");
        assert_error(&format!("return loadstring('return {name}')()"), "nonexistent global");
    }
    assert_eq!(eval("return os.execute or os.exit or os.getenv or os.remove"), Ok(Value::Nil));
    assert_eq!(eval("local start = os.clock() return os.clock() >= start"), Ok(Value::Integer(1)));
    assert_eq!(eval("return string.dump or ('').dump"), Ok(Value::Nil));
    assert_error("assert(loadstring('\\27LuaQ'))", "binary chunk");
    assert!(matches!(check(b"\x1bLuaQ"), Err(Failure::Compile(text)) if text.contains("binary")));
}

#[test]
fn more_scripts_than_the_cache_holds() {
    for n in (0..1200).chain(0..10) {
        assert_eq!(eval(&format!("return {n}")), Ok(Value::Integer(n)));
    }
}

/// Builds a library that runs `setup` when it loads, and has a function `f` with this `body`.
fn library(setup: &str, body: &str) -> String {
    format!("#!lua name=lib\n{setup} redis.register_function('f', function() {body} end)")
}

fn fcall_within(source: &str, time: Duration) -> Result<Value, Failure> {
    let library = Script { sha: &sha1_hex(source.as_bytes()), source: source.as_bytes() };
    call_function(library, "f", &[], &[], Instant::now() + time, &mut Counter::default())
}

fn fcall(source: &str) -> Result<Value, Failure> {
    fcall_within(source, Duration::from_secs(60))
}

#[test]
fn libraries_are_bounded_while_loading_and_while_running() {
    for (code, failure, milliseconds) in [
        ("while true do end", Failure::OutOfTime, 40),
        ("local _ = ('a'):rep(200):find(('a*'):rep(40) .. 'b')", Failure::OutOfTime, 40),
        ("local s = 'a' while true do s = s .. s end", Failure::OutOfMemory, 60_000),
        ("local s = ('a'):rep(1e9)", Failure::OutOfMemory, 60_000),
    ] {
        let (time, failure) = (Duration::from_millis(milliseconds), Some(failure));
        let source = library(code, "");
        assert_eq!(inspect_library(source.as_bytes(), Instant::now() + time).err(), failure);
        assert_eq!(fcall_within(&source, time).err(), failure, "{code}");
        let caught = library("", &format!("pcall(function() {code} end)"));
        assert_eq!(fcall_within(&caught, time).err(), failure, "{code}");
        assert_eq!(eval("return #KEYS"), Ok(Value::Integer(0)));
    }
    assert_eq!(fcall(&library("", "pcall(redis.pcall, 'HALT')")), Err(Failure::Halted));
}

#[test]
fn registrations_count_against_the_memory_limit() {
    let inspect = |count: usize, description_bytes: usize| {
        let setup = format!(
            "local f, text = redis.log, ('a'):rep({description_bytes}) for i = 1, {count} do
                redis.register_function{{function_name = i, callback = f, description = text}}
            end"
        );
        let deadline = Instant::now() + Duration::from_secs(60);
        inspect_library(library(&setup, "").as_bytes(), deadline).map(|all| all.functions.len())
    };
    assert_eq!(inspect(20_000, 1), Ok(20_001));
    assert_eq!(inspect(5000, 1 << 20), Err(Failure::OutOfMemory));
}

#[test]
fn a_coroutine_from_an_earlier_call_ends_at_the_deadline() {
    let body =
        "resume = resume or coroutine.wrap(function() coroutine.yield() while true do end end)
        resume()";
    let source = library("local resume", body);
    assert_eq!(fcall(&source), Ok(Value::Nil));
    assert_eq!(fcall_within(&source, Duration::from_millis(40)), Err(Failure::OutOfTime));
}

#[test]
fn a_library_keeps_only_its_own_variables() {
    let counter = library("local n = 0", "n = n + 1 return n");
    assert_eq!(fcall(&counter), Ok(Value::Integer(1)));
    assert_eq!(fcall(&format!("{counter} ")), Ok(Value::Integer(1)));
    assert_eq!(fcall(&counter), Ok(Value::Integer(2)));
    assert_eq!(std::thread::spawn(move || fcall(&counter)).join().unwrap(), Ok(Value::Integer(1)));

    for shared in ["_G", "redis", "loading", "os", "string", "getmetatable('').__index"] {
        for write in ["T.left = 1", "rawset(T, 'left', 1)", "setmetatable(T, nil)"] {
            let source = library("local loading = redis", &format!("local T = {shared} {write}"));
            let Ok(Value::Error(text)) = fcall(&source) else { panic!("{source}") };
            assert!(text.contains("readonly table") || text.contains("protected"), "{text}");
        }
    }

    let observe = "return {cjson.encode(1 / 3), #KEYS, true, redis.replicate_commands()}";
    let before = eval(observe);
    let change = library("", "cjson.encode_number_precision(2) redis.setresp(3) error()");
    assert!(matches!(fcall(&change), Ok(Value::Error(_))));
    assert_eq!(eval(observe), before);
}

#[test]
fn a_script_and_a_library_can_have_the_same_source() {
    let source = library("", "return 1");
    for _ in 0..2 {
        assert_error(&source, "attempt to call field 'register_function'");
        assert_eq!(fcall(&source), Ok(Value::Integer(1)));
    }
}

#[test]
fn more_libraries_than_the_cache_holds() {
    for n in (0..1200).chain(0..10) {
        assert_eq!(fcall(&library("", &format!("return {n}"))), Ok(Value::Integer(n)));
    }
}

#[test]
fn an_unknown_function_is_an_error() {
    let source = "#!lua name=lib\nredis.register_function('F', function() end)";
    assert_eq!(fcall(source), Ok(Value::Error("ERR Function not found".into())));
}

#[test]
fn a_callback_can_be_written_in_rust() {
    let reply = fcall("#!lua name=lib\nredis.register_function('f', redis.log)");
    assert!(matches!(reply, Ok(Value::Error(text)) if text.contains("must be a number")));
}

#[test]
fn the_version_is_the_one_that_the_server_reports() {
    let versions = "return {redis.REDIS_VERSION, redis.REDIS_VERSION_NUM}";
    let expected = Ok(Value::Array(vec![Value::Bulk("7.4.0".into()), Value::Integer(0x07_04_00)]));
    assert_eq!(eval(versions), expected);
    assert_eq!(fcall(&library("", versions)), expected);
}
