//! The options with which `XADD` and `XTRIM` remove the oldest entries of a stream.

use crate::eval::{Context, Edit, Stop};
use crate::value::stream_entry::Id;
use crate::{Args, Refusal};

/// A trim with `~` removes entries in multiples of this number, as Redis does by default.
const TRIM_STEP: usize = 100;

#[derive(Clone, Copy)]
enum Keep {
    Newest(usize),
    From(Id),
}

/// The options of `XADD` and `XTRIM`.
#[derive(Default)]
pub struct Trim {
    keep: Option<Keep>,
    is_approximate: bool,
    limit: Option<usize>,
}

impl Trim {
    /// Parses the next option, and returns whether there was one.
    pub fn parse_one(&mut self, args: &mut Args<'_>) -> Result<bool, Refusal> {
        if args.0.len() < 2 {
            return Ok(false);
        } else if args.keyword("limit") {
            self.limit = Some(not_negative(args, "ERR The LIMIT argument must be >= 0.")?);
            return Ok(true);
        }
        let Some(is_length) = args.choice(&[("maxlen", true), ("minid", false)]) else {
            return Ok(false);
        };
        if self.keep.is_some() {
            return Err(Refusal::fixed(
                "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
            ));
        }
        self.is_approximate =
            args.0.len() > 1 && args.choice(&[("~", true), ("=", false)]) == Some(true);
        self.keep = Some(match is_length {
            true => Keep::Newest(not_negative(args, "ERR The MAXLEN argument must be >= 0.")?),
            false => Keep::From(Id::parse(args.bytes()?, 0)?),
        });
        Ok(true)
    }

    pub fn check(&self, is_needed: bool) -> Result<(), Refusal> {
        Err(Refusal::fixed(match (self.keep, self.limit) {
            (None, Some(1..)) => {
                "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy"
            }
            (None, _) if is_needed => {
                "ERR syntax error, XTRIM must be called with a trimming strategy"
            }
            (_, Some(_)) if !self.is_approximate => {
                "ERR syntax error, LIMIT cannot be used without the special ~ option"
            }
            _ => return Ok(()),
        }))
    }

    pub fn apply(&self, cx: &Context<'_>, stream: &mut Edit) -> Result<usize, Stop> {
        let mut excess = match self.keep {
            None => 0,
            Some(Keep::Newest(count)) => stream.len().saturating_sub(count),
            Some(Keep::From(id)) => id.rank_in(stream),
        };
        if self.is_approximate {
            let limit = Some(self.limit.unwrap_or(100 * TRIM_STEP)).filter(|&limit| limit > 0);
            excess = excess.min(limit.unwrap_or(usize::MAX));
            excess -= if excess < stream.len() { excess % TRIM_STEP } else { 0 };
        }
        cx.before_visiting(excess)?;
        Ok(stream.pop(excess, false).len())
    }
}

fn not_negative(args: &mut Args<'_>, problem: &'static str) -> Result<usize, Refusal> {
    usize::try_from(args.integer()?).map_err(|_| Refusal::fixed(problem))
}
