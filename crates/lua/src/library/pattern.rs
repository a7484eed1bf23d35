//! A backtracking matcher for Lua's patterns. Unlike Lua's own, it checks the deadline and limits
//! its recursion depth.

use std::ops::Range;

use mlua::Result;

use crate::call::Call;

const DEPTH: usize = 400;
const CAPTURES: usize = 32;
/// Roughly how many bytes are examined between two checks of the deadline.
const STRIDE: usize = 4096;

#[derive(Clone)]
pub enum Capture {
    Open(usize),
    Text(Range<usize>),
    Position(usize),
}

/// A character class: a pattern item that matches one byte.
#[derive(Clone, Copy)]
enum Class<'a> {
    Any,
    Byte(u8),
    Escaped(u8),
    /// The text between `[` and `]`.
    Set(&'a [u8]),
}

impl Class<'_> {
    fn contains(self, byte: u8) -> bool {
        match self {
            Self::Any => true,
            Self::Byte(wanted) => byte == wanted,
            Self::Escaped(letter) => in_named_class(letter, byte),
            Self::Set([b'^', members @ ..]) => !in_set(members, byte),
            Self::Set(members) => in_set(members, byte),
        }
    }

    fn cost(self) -> usize {
        if let Self::Set(members) = self { members.len() } else { 1 }
    }
}

fn in_named_class(letter: u8, byte: u8) -> bool {
    let member = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == letter,
    };
    member != letter.is_ascii_uppercase()
}

fn in_set(mut members: &[u8], byte: u8) -> bool {
    loop {
        let found;
        (found, members) = match members {
            [] => return false,
            [b'%', letter, rest @ ..] => (in_named_class(*letter, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [member, rest @ ..] => (*member == byte, rest),
        };
        if found {
            return true;
        }
    }
}

pub struct Matcher<'a> {
    call: &'a Call<'a>,
    pub text: &'a [u8],
    pattern: &'a [u8],
    pub anchored: bool,
    /// The captures of the most recent match.
    pub captures: Vec<Capture>,
    work: usize,
}

impl<'a> Matcher<'a> {
    /// Creates a matcher. `gmatch` passes false for `may_anchor`, which makes `^` an ordinary byte.
    pub fn new(call: &'a Call<'a>, text: &'a [u8], pattern: &'a [u8], may_anchor: bool) -> Self {
        // In Lua 5.1 a zero byte ends a pattern.
        let end = memchr::memchr(0, pattern).unwrap_or(pattern.len());
        let anchored = may_anchor && pattern.starts_with(b"^");
        let pattern = &pattern[anchored.into()..end];
        Self { call, text, pattern, anchored, captures: Vec::new(), work: 0 }
    }

    /// Finds the first match that starts at `from` or later.
    pub fn search(&mut self, from: usize) -> Result<Option<Range<usize>>> {
        for start in from..=if self.anchored { from } else { self.text.len() } {
            self.captures.clear();
            if let Some(end) = self.follow(self.pattern, start, 0)? {
                return Ok(Some(start..end));
            }
        }
        Ok(None)
    }

    /// Matches `pattern` at the offset `at`, and returns where the match ends. It recurses only
    /// where it may have to backtrack.
    fn follow(&mut self, mut pattern: &[u8], mut at: usize, depth: usize) -> Result<Option<usize>> {
        if depth == DEPTH {
            return Err(self.call.error("pattern too complex"));
        }
        loop {
            self.spend(1)?;
            let next;
            (next, pattern) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.text.len()).then_some(at)),
                [b'(', b')', rest @ ..] => {
                    return self.open(Capture::Position(at), rest, at, depth);
                }
                [b'(', rest @ ..] => return self.open(Capture::Open(at), rest, at, depth),
                [b')', rest @ ..] => return self.close(rest, at, depth),
                [b'%', b'b', left, right, rest @ ..] => (self.balanced(*left, *right, at)?, rest),
                [b'%', b'b', ..] => return Err(self.call.error("unbalanced pattern")),
                [b'%', b'f', rest @ ..] => self.frontier(rest, at)?,
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.same_as(*digit, at)?, rest),
                _ => match self.class(pattern)? {
                    (class, [quantifier @ (b'?' | b'*' | b'+' | b'-'), rest @ ..]) => {
                        return self.repeat(class, *quantifier, rest, at, depth + 1);
                    }
                    (class, rest) => (self.accepts(class, at)?.then_some(at + 1), rest),
                },
            };
            let Some(next) = next else { return Ok(None) };
            at = next;
        }
    }

    /// Splits a class off the front of `pattern`.
    fn class<'p>(&mut self, pattern: &'p [u8]) -> Result<(Class<'p>, &'p [u8])> {
        match pattern {
            [] | [b'%'] => Err(self.call.error("malformed pattern (ends with '%')")),
            [b'.', rest @ ..] => Ok((Class::Any, rest)),
            [b'%', letter, rest @ ..] => Ok((Class::Escaped(*letter), rest)),
            [b'[', rest @ ..] => {
                // The first member may be `]`.
                let first = usize::from(rest.starts_with(b"^"));
                let mut end = first;
                while let Some(&byte) = rest.get(end) {
                    if byte == b']' && end > first {
                        self.spend(end)?;
                        return Ok((Class::Set(&rest[..end]), &rest[end + 1..]));
                    }
                    end += if byte == b'%' { 2 } else { 1 };
                }
                Err(self.call.error("malformed pattern (missing ']')"))
            }
            [byte, rest @ ..] => Ok((Class::Byte(*byte), rest)),
        }
    }

    fn accepts(&mut self, class: Class<'_>, at: usize) -> Result<bool> {
        self.spend(class.cost())?;
        Ok(self.text.get(at).is_some_and(|byte| class.contains(*byte)))
    }

    fn repeat(
        &mut self,
        class: Class<'_>,
        quantifier: u8,
        rest: &[u8],
        at: usize,
        depth: usize,
    ) -> Result<Option<usize>> {
        let limit = if quantifier == b'?' { at + 1 } else { usize::MAX };
        let mut reach = at;
        loop {
            if quantifier == b'-'
                && let Some(end) = self.follow(rest, reach, depth)?
            {
                return Ok(Some(end));
            }
            if reach == limit || !self.accepts(class, reach)? {
                break;
            }
            reach += 1;
        }
        if quantifier != b'-' {
            for from in (at + usize::from(quantifier == b'+')..=reach).rev() {
                if let Some(end) = self.follow(rest, from, depth)? {
                    return Ok(Some(end));
                }
            }
        }
        Ok(None)
    }

    fn open(
        &mut self,
        new: Capture,
        rest: &[u8],
        at: usize,
        depth: usize,
    ) -> Result<Option<usize>> {
        if self.captures.len() == CAPTURES {
            return Err(self.call.error("too many captures"));
        }
        self.captures.push(new);
        let end = self.follow(rest, at, depth + 1)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(&mut self, rest: &[u8], at: usize, depth: usize) -> Result<Option<usize>> {
        let innermost = self.captures.iter().enumerate().rev().find_map(|(index, capture)| {
            if let Capture::Open(start) = capture { Some((index, *start)) } else { None }
        });
        let (index, start) = innermost.ok_or_else(|| self.call.error("invalid pattern capture"))?;
        self.captures[index] = Capture::Text(start..at);
        let end = self.follow(rest, at, depth + 1)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    fn balanced(&mut self, left: u8, right: u8, at: usize) -> Result<Option<usize>> {
        let Some(inside) = self.text[at..].strip_prefix(&[left]) else { return Ok(None) };
        let mut unclosed = 1;
        let length = inside.iter().position(|&byte| {
            unclosed += if byte == right { -1 } else { i64::from(byte == left) };
            unclosed == 0
        });
        self.spend(length.unwrap_or(inside.len()))?;
        Ok(length.map(|length| at + length + 2))
    }

    fn frontier<'p>(&mut self, pattern: &'p [u8], at: usize) -> Result<(Option<usize>, &'p [u8])> {
        if !pattern.starts_with(b"[") {
            return Err(self.call.error("missing '[' after '%f' in pattern"));
        }
        let (class, rest) = self.class(pattern)?;
        let inside = |at: usize| class.contains(self.text.get(at).copied().unwrap_or(0));
        Ok(((!inside(at.wrapping_sub(1)) && inside(at)).then_some(at), rest))
    }

    fn same_as(&mut self, digit: u8, at: usize) -> Result<Option<usize>> {
        let earlier = match self.captures.get(usize::from(digit.wrapping_sub(b'1'))) {
            Some(Capture::Text(range)) => &self.text[range.clone()],
            Some(Capture::Position(_)) => return Ok(None),
            _ => return Err(self.call.error("invalid capture index")),
        };
        self.spend(earlier.len())?;
        Ok(self.text[at..].starts_with(earlier).then_some(at + earlier.len()))
    }

    pub fn spend(&mut self, work: usize) -> Result<()> {
        self.work += work;
        if self.work < STRIDE {
            return Ok(());
        }
        self.work = 0;
        self.call.check_time()
    }
}
