//! Turns a command's line of syntax into the tree of `COMMAND DOCS`, from which `redis-cli` makes
//! its hints.

use asofkv_commands::Reply;

pub fn arguments(syntax: &'static str) -> Reply {
    Reply::Array(sequence(&mut { syntax }).into_iter().map(Argument::into_reply).collect())
}

#[derive(Default)]
struct Argument {
    name: &'static str,
    kind: &'static str,
    token: Option<&'static str>,
    flags: Vec<&'static str>,
    children: Vec<Argument>,
}

/// Takes arguments up to the end of their group or alternative.
fn sequence(text: &mut &'static str) -> Vec<Argument> {
    let mut arguments: Vec<Argument> = Vec::new();
    loop {
        *text = text.trim_start();
        let (word, rest) =
            text.split_at(text.find([' ', '[', ']', '(', ')', '|']).unwrap_or(text.len()));
        *text = rest;
        match word {
            "" if rest.starts_with(['[', '(']) => arguments.push(group(text)),
            "" => return arguments,
            "..." => {
                arguments.iter_mut().rev().take(1).for_each(|last| last.flags.push("multiple"))
            }
            name => arguments.push(Argument::word(name)),
        }
    }
}

fn group(text: &mut &'static str) -> Argument {
    let is_optional = text.starts_with('[');
    let mut alternatives = Vec::new();
    while let Some(rest) = text.strip_prefix(['[', '(', '|']) {
        *text = rest;
        alternatives.push(Argument::parent("block", sequence(text)));
    }
    *text = text.strip_prefix([']', ')']).unwrap_or(text);
    let mut group = Argument::parent("oneof", alternatives);
    group.flags.extend(is_optional.then_some("optional"));
    group
}

impl Argument {
    fn word(name: &'static str) -> Self {
        let token = name.starts_with(char::is_uppercase).then_some(name);
        let kind = match token {
            Some(_) => "pure-token",
            None if name.starts_with("key") => "key",
            None => "string",
        };
        Self { name, kind, token, ..Self::default() }
    }

    /// Groups arguments. A group of one argument is just that argument.
    fn parent(kind: &'static str, children: Vec<Self>) -> Self {
        match <[Self; 1]>::try_from(children) {
            Ok([child]) => child,
            Err(children) => {
                let name = children.first().map_or(kind, |first| first.name);
                Self { name, kind, children, ..Self::default() }
            }
        }
    }

    fn into_reply(self) -> Reply {
        let Self { name, kind, token, flags, children } = self;
        let mut fields =
            vec![("name", Reply::bulk(name.to_lowercase())), ("type", Reply::bulk(kind))];
        fields.extend(token.map(|token| ("token", Reply::bulk(token))));
        if !flags.is_empty() {
            fields.push(("flags", Reply::Set(flags.into_iter().map(Reply::status).collect())));
        }
        if !children.is_empty() {
            fields.push((
                "arguments",
                Reply::Array(children.into_iter().map(Self::into_reply).collect()),
            ));
        }
        Reply::fields(fields)
    }
}
