//! `FUNCTION` and `FCALL`. The libraries are stored in two hashes of the system database: one has
//! each library's source, and the other says what each function is and which library has it.

use asofkv_lua::{Failure, Script, inspect_library, sha1_hex};
use asofkv_store::Kind::Hash;
use asofkv_store::encoding::{Decoder, put_bytes};
use asofkv_store::{Collection, Member};

use super::{check_limits, run_lua, split_keys, stop_for};
use crate::acl::{Rights, Scope};
use crate::eval::{Answer, Context, Edit, Stop};
use crate::redis::handlers::dump::refusal_for;
use crate::{Args, Refusal, Reply, glob_matches, limits, parse_integer, printable};

const LIBRARIES: &[u8] = b"libraries";
/// A function's name is in lower case here, because `FCALL` ignores its case.
const FUNCTIONS: &[u8] = b"functions";

/// A member of the hash of functions.
struct Function<'a> {
    library: &'a [u8],
    library_sha: &'a [u8],
    name: &'a [u8],
    /// The flags, separated by spaces.
    flags: &'a [u8],
    description: Option<&'a [u8]>,
}

impl<'a> Function<'a> {
    fn of(member: &'a Member) -> Self {
        let mut fields = Decoder(member.value());
        let [library, library_sha, name, flags] =
            [(); 4].map(|()| fields.bytes().unwrap_or_default());
        Self { library, library_sha, name, flags, description: fields.bytes().ok() }
    }

    fn member(&self) -> Member {
        let (fields, mut value) =
            ([self.library, self.library_sha, self.name, self.flags], Vec::new());
        fields.into_iter().chain(self.description).for_each(|field| put_bytes(&mut value, field));
        Member::new(&self.name.to_ascii_lowercase(), 0, &value)
    }

    fn flags(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.flags.split(|&byte| byte == b' ').filter(|flag| !flag.is_empty())
    }
}

/// A private copy of all the libraries.
struct Libraries {
    sources: Edit,
    functions: Edit,
}

impl Libraries {
    /// Other users run these functions with their own rights, so changing them takes the right to
    /// write every key.
    fn edit(cx: &mut Context<'_>) -> Result<Self, Stop> {
        cx.require(Rights::WRITE, Scope::Under(b""))?;
        cx.in_system_db(|cx| {
            Ok(Self { sources: cx.edit(LIBRARIES, Hash)?, functions: cx.edit(FUNCTIONS, Hash)? })
        })
    }

    fn save(self, cx: &mut Context<'_>) -> Result<(), Stop> {
        if self.sources.member_bytes() + self.functions.member_bytes()
            > limits::LOADED_SCRIPTS_BYTES
        {
            return Err(Refusal::fixed("ERR all libraries together are limited to 32 MiB").into());
        }
        cx.in_system_db(|cx| {
            cx.save(LIBRARIES, self.sources).and_then(|()| cx.save(FUNCTIONS, self.functions))
        })
    }

    fn clear(&mut self) {
        [self.sources, self.functions] = [(); 2].map(|()| Edit::replacing(Collection::new(Hash)));
    }

    /// Returns whether there was such a library.
    fn remove(&mut self, library: &[u8]) -> bool {
        let all = self.functions.clone();
        let own = all.iter().filter(|member| Function::of(member).library == library);
        own.for_each(|member| _ = self.functions.remove(member.name()));
        self.sources.remove(library).is_some()
    }

    /// Returns the library's name. Redis quotes that name in one command's error, but not in the
    /// other's.
    fn add(
        &mut self,
        cx: &Context<'_>,
        source: &[u8],
        replaces: bool,
        quote: &str,
    ) -> Result<String, Stop> {
        let library =
            inspect_library(source, check_limits(cx, source)?).map_err(
                |failure| match failure {
                    Failure::OutOfTime => {
                        Refusal::fixed("ERR Error registering functions: ERR FUNCTION LOAD timeout")
                            .into()
                    }
                    failure => stop_for(failure),
                },
            )?;
        let (name, sha) = (library.name, sha1_hex(source));
        if self.remove(name.as_bytes()) && !replaces {
            return Err(
                Refusal::new(format!("ERR Library {quote}{name}{quote} already exists")).into()
            );
        }
        for function in &library.functions {
            let flags = function.flags.join(" ");
            let stored = Function {
                library: name.as_bytes(),
                library_sha: sha.as_bytes(),
                name: function.name.as_bytes(),
                flags: flags.as_bytes(),
                description: function.description.as_deref(),
            };
            if !self.functions.put(stored.member()) {
                return Err(
                    Refusal::new(format!("ERR Function {} already exists", function.name)).into()
                );
            }
        }
        self.sources.put(Member::new(name.as_bytes(), 0, source));
        Ok(name)
    }
}

fn stored(cx: &mut Context<'_>, key: &[u8]) -> Result<Collection, Stop> {
    cx.in_system_db(|cx| cx.members(key, Hash))
}

/// Returns each library's name and source.
pub fn sources(cx: &mut Context<'_>) -> Result<Collection, Stop> {
    stored(cx, LIBRARIES)
}

pub fn fcall(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    call(cx, args, false)
}

pub fn fcall_ro(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    call(cx, args, true)
}

fn call(cx: &mut Context<'_>, mut args: Args<'_>, is_read_only: bool) -> Answer {
    let name = args.bytes()?.to_ascii_lowercase();
    let member = cx.in_system_db(|cx| cx.member(FUNCTIONS, Hash, &name))?;
    let member = member.ok_or(Refusal::fixed("ERR Function not found"))?;
    let function = Function::of(&member);
    parse_integer(&args.0[0]).ok_or(Refusal::fixed("ERR Bad number of keys provided"))?;
    let (keys, args) = split_keys(args)?;

    let source =
        cx.in_system_db(|cx| cx.member(LIBRARIES, Hash, function.library))?.ok_or(Refusal::BUG)?;
    let [sha, name] = [function.library_sha, function.name].map(String::from_utf8_lossy);
    let library = Script { sha: &sha, source: source.value() };
    let writes = function.flags().all(|flag| flag != b"no-writes");
    run_lua(cx, library.source, is_read_only, Some(writes), |deadline, host| {
        asofkv_lua::call_function(library, &name, keys, args, deadline, host)
    })
}

pub fn load(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let (source, options) = args.0.split_last().ok_or(Refusal::SYNTAX)?;
    if let Some(unknown) = options.iter().find(|word| !word.eq_ignore_ascii_case(b"replace")) {
        return Err(
            Refusal::new(format!("ERR Unknown option given: {}", printable(unknown))).into()
        );
    }
    let mut libraries = Libraries::edit(cx)?;
    let name = libraries.add(cx, source, !options.is_empty(), "'")?;
    libraries.save(cx).map(|()| Reply::bulk(name))
}

pub fn delete(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let mut libraries = Libraries::edit(cx)?;
    if !libraries.remove(args.bytes()?) {
        return Err(Refusal::fixed("ERR Library not found").into());
    }
    libraries.save(cx).map(|()| Reply::OK)
}

pub fn flush(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    if args.0.len() > 1 {
        return Err(Refusal::subcommand_syntax("function", b"FLUSH").into());
    }
    args.choice(&[("async", ()), ("sync", ())]);
    args.end().map_err(|_| Refusal::fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"))?;
    let mut libraries = Libraries::edit(cx)?;
    libraries.clear();
    libraries.save(cx).map(|()| Reply::OK)
}

pub fn dump(cx: &mut Context<'_>, _: Args<'_>) -> Answer {
    let sources = sources(cx)?;
    cx.bulk(&asofkv_rdb::dump_libraries(sources.iter().map(Member::value)))
}

pub fn restore(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let payload = args.bytes()?;
    if args.0.len() > 1 {
        return Err(Refusal::subcommand_syntax("function", b"RESTORE").into());
    }
    let policies =
        [("append", (false, false)), ("replace", (true, false)), ("flush", (false, true))];
    let (replaces, flushes) = args.choice(&policies).unwrap_or_default();
    args.end().map_err(|_| {
        Refusal::fixed(
            "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
        )
    })?;
    let sources = asofkv_rdb::restore_libraries(payload, limits::LOADED_SCRIPTS_BYTES)
        .map_err(refusal_for)?;
    let mut libraries = Libraries::edit(cx)?;
    if flushes {
        libraries.clear();
    }
    sources.iter().try_for_each(|source| libraries.add(cx, source, replaces, "").map(drop))?;
    libraries.save(cx).map(|()| Reply::OK)
}

pub fn list(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (mut with_code, mut pattern) = (false, None);
    while let Some(word) = args.0.first() {
        if !with_code && args.keyword("withcode") {
            with_code = true;
        } else if pattern.is_none() && args.keyword("libraryname") {
            let given = args
                .bytes()
                .map_err(|_| Refusal::fixed("ERR library name argument was not given"))?;
            pattern = Some(given.to_ascii_lowercase());
        } else {
            return Err(Refusal::new(format!("ERR Unknown argument {}", printable(word))).into());
        }
    }
    let (sources, functions) = (sources(cx)?, stored(cx, FUNCTIONS)?);
    let pattern = pattern.unwrap_or(b"*".into());
    cx.before_matching(&pattern, sources.iter().map(|source| source.name().len()).sum())?;
    cx.check_work(sources.len() * functions.len())?;
    let matching =
        sources.iter().filter(|it| glob_matches(&pattern, &it.name().to_ascii_lowercase()));
    let described = cx.each(matching, |source| {
        let own = functions.iter().map(Function::of).filter(|it| it.library == source.name());
        let fields = [
            ("library_name", cx.bulk(source.name())?),
            ("engine", Reply::bulk("LUA")),
            ("functions", Reply::Array(cx.each(own, |function| describe(cx, &function))?)),
        ];
        let code = with_code.then(|| cx.bulk(source.value())).transpose()?;
        Ok(Reply::fields(fields.into_iter().chain(code.map(|code| ("library_code", code)))))
    });
    described.map(Reply::Array)
}

fn describe(cx: &Context<'_>, function: &Function<'_>) -> Answer {
    let flags = function.flags().map(|flag| Reply::Status(printable(flag).into()));
    Ok(Reply::fields([
        ("name", cx.bulk(function.name)?),
        ("description", function.description.map_or(Ok(Reply::Nil), |text| cx.bulk(text))?),
        ("flags", Reply::Set(flags.collect())),
    ]))
}

pub fn stats(cx: &mut Context<'_>, _: Args<'_>) -> Answer {
    let [libraries, functions] =
        [LIBRARIES, FUNCTIONS].map(|key| cx.in_system_db(|cx| cx.size(key, Hash)));
    let counts = [
        ("libraries_count", Reply::count(libraries?)),
        ("functions_count", Reply::count(functions?)),
    ];
    let engines = Reply::fields([("LUA", Reply::fields(counts))]);
    Ok(Reply::fields([("running_script", Reply::Nil), ("engines", engines)]))
}
