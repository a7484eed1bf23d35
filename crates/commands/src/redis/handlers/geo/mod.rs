//! The geospatial commands. An index is a sorted set whose scores are geohashes.

pub mod search;

use asofkv_store::Kind::SortedSet;
use asofkv_store::Member;
use bytes::Bytes;

use super::{members, sorted_sets};
use crate::eval::{Answer, Context};
use crate::value::geohash::Position;
use crate::{Args, Refusal, Reply, Score};

fn parse_position(args: &mut Args<'_>) -> Result<Position, Refusal> {
    let [longitude, latitude] = [args.bytes()?, args.bytes()?].map(|text| Score::parse(text));
    let position @ Position { longitude, latitude } =
        Position { longitude: longitude?.number(), latitude: latitude?.number() };
    let invalid = || {
        Refusal::new(format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
    };
    position.is_valid().then_some(position).ok_or_else(invalid)
}

/// Returns how many meters the unit has.
fn parse_unit(args: &mut Args<'_>) -> Result<f64, Refusal> {
    let meters = args.choice(&[("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)]);
    meters.ok_or(Refusal::fixed("ERR unsupported unit provided. please use M, KM, FT, MI"))
}

fn position_of(member: &Member) -> Position {
    Position::of_score(Score::of(member).number())
}

fn position_reply(Position { longitude, latitude }: Position) -> Reply {
    let digits =
        |degrees| format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.').to_owned();
    Reply::Array([longitude, latitude].map(|degrees| Reply::Decimal(digits(degrees))).into())
}

fn distance_reply(distance: f64) -> Reply {
    Reply::bulk(format!("{distance:.4}"))
}

pub fn geoadd(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (all, _, mut conditions) = (args.0, args.bytes()?, [false; 3]);
    while let Some(option) = args.choice(&[("nx", 0), ("xx", 1), ("ch", 2)]) {
        conditions[option] = true;
    }
    if !args.0.len().is_multiple_of(3) || (conditions[0] && conditions[1]) {
        return Err(Refusal::SYNTAX.into());
    }
    let mut words = all[..all.len() - args.0.len()].to_vec();
    while !args.is_empty() {
        let score = parse_position(&mut args)?.score();
        words.extend([Bytes::from(score.to_string()), args.bytes()?.clone()]);
    }
    sorted_sets::zadd(cx, Args(&words))
}

pub fn geopos(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    const POSITION_BYTES: usize = 64;
    cx.get_of_kind(&args.0[0], SortedSet)?;
    members::look_up(cx, args, SortedSet, |member| {
        cx.charge_reply(POSITION_BYTES, "ask for fewer members at a time")?;
        Ok(member.map_or(Reply::NilArray, |member| position_reply(position_of(&member))))
    })
}

pub fn geohash(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    cx.get_of_kind(&args.0[0], SortedSet)?;
    members::look_up(cx, args, SortedSet, |member| {
        member.map_or(Ok(Reply::Nil), |member| cx.item(position_of(&member).text().as_bytes()))
    })
}

pub fn geodist(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, members) = (args.bytes()?, [args.bytes()?, args.bytes()?]);
    let unit = match args.0.len() {
        0 => 1.0,
        1 => parse_unit(&mut args)?,
        _ => return Err(Refusal::SYNTAX.into()),
    };
    let [one, other] = members.map(|member| cx.member(name, SortedSet, member));
    let (Some(one), Some(other)) = (one?, other?) else { return Ok(Reply::Nil) };
    Ok(distance_reply(position_of(&one).meters_to(position_of(&other)) / unit))
}
