//! `LCS`: the longest common subsequence of two values.

use super::strings::bytes_of;
use crate::eval::{Answer, Context};
use crate::{Args, Refusal, Reply};

/// This limits the table of lengths to 64 MiB.
const MAX_CELLS: usize = 32 << 20;
const QUICK_CELLS: usize = 16 << 10;

/// A run of `len` equal bytes, which starts at `a` in the first value and at `b` in the second.
struct Match {
    a: usize,
    b: usize,
    len: usize,
}

pub fn lcs(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let get = |name| cx.get(name)?.map(|version| cx.with_value(cx.key(name), version)).transpose();
    let (a, b) = (get(args.bytes()?)?, get(args.bytes()?)?);
    if a.iter().chain(&b).any(|version| version.value().is_none()) {
        return Err(Refusal::fixed("ERR The specified keys must contain string values").into());
    }
    let (a, b) = (bytes_of(&a), bytes_of(&b));
    let (mut only_length, mut positions, mut with_lengths, mut min_length) =
        (false, false, false, 0);
    while !args.is_empty() {
        match () {
            () if args.keyword("len") => only_length = true,
            () if args.keyword("idx") => positions = true,
            () if args.keyword("withmatchlen") => with_lengths = true,
            () if args.keyword("minmatchlen") => min_length = args.integer()?,
            () => return Err(Refusal::SYNTAX.into()),
        }
    }
    if only_length && positions {
        let message = "ERR If you want both the length and indexes, please just use IDX.";
        return Err(Refusal::fixed(message).into());
    }
    let cells = (a.len() + 1).saturating_mul(b.len() + 1);
    if cells > MAX_CELLS {
        let message =
            "ERR Insufficient memory, transient memory for LCS exceeds the limit of 64 MiB";
        return Err(Refusal::fixed(message).into());
    } else if cells > QUICK_CELLS {
        cx.view()?.allow_slow_work()?;
    }

    let matches = matches_from_the_end(a, b);
    let length = Reply::count(matches.iter().map(|found| found.len).sum());
    if only_length {
        Ok(length)
    } else if positions {
        let listed = matches.iter().filter(|found| found.len as i64 >= min_length);
        let listed = listed.map(|found| found.reply(with_lengths)).collect();
        Ok(Reply::fields([("matches", Reply::Array(listed)), ("len", length)]))
    } else {
        let parts: Vec<_> = matches.iter().rev().map(|found| &a[found.a..][..found.len]).collect();
        cx.bulk(&parts.concat())
    }
}

impl Match {
    fn reply(&self, with_length: bool) -> Reply {
        let range =
            |at: usize| Reply::Array(vec![Reply::count(at), Reply::count(at + self.len - 1)]);
        let length = with_length.then(|| Reply::count(self.len));
        Reply::Array([range(self.a), range(self.b)].into_iter().chain(length).collect())
    }
}

fn matches_from_the_end(a: &[u8], b: &[u8]) -> Vec<Match> {
    // The shorter value is under 6,000 bytes, given MAX_CELLS, so a length fits 16 bits.
    let cell = |i: usize, j: usize| i * (b.len() + 1) + j;
    let mut lengths = vec![0u16; cell(a.len(), b.len()) + 1];
    for i in 0..a.len() {
        for j in 0..b.len() {
            lengths[cell(i + 1, j + 1)] = if a[i] == b[j] {
                lengths[cell(i, j)] + 1
            } else {
                lengths[cell(i, j + 1)].max(lengths[cell(i + 1, j)])
            };
        }
    }

    let (mut i, mut j, mut matches) = (a.len(), b.len(), Vec::<Match>::new());
    while i > 0 && j > 0 {
        if a[i - 1] == b[j - 1] {
            let longer = matches.pop_if(|last| (last.a, last.b) == (i, j));
            (i, j) = (i - 1, j - 1);
            matches.push(Match { a: i, b: j, len: 1 + longer.map_or(0, |last| last.len) });
        } else if lengths[cell(i - 1, j)] > lengths[cell(i, j - 1)] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    matches
}
