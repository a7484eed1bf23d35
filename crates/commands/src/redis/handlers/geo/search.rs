//! `GEOSEARCH` and the older `GEORADIUS` commands, which find the members within an area.

use asofkv_store::Kind::SortedSet;
use asofkv_store::{Collection, Member};

use super::{distance_reply, parse_position, parse_unit, position_of, position_reply};
use crate::eval::{Answer, Context, Edit, Stop};
use crate::value::geohash::{Area, Position, Shape};
use crate::{Args, Refusal, Reply, Score};

/// Which options a command accepts.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    Radius { may_store: bool },
    Search,
    SearchStore,
}

#[derive(Default)]
struct Search<'a> {
    centre: Option<Position>,
    /// The shape, and how many meters the unit of its sizes has.
    shape: Option<(Shape, f64)>,
    with_distance: bool,
    with_hash: bool,
    with_position: bool,
    is_descending: Option<bool>,
    count: Option<usize>,
    /// Whether any `count` members will do, instead of the nearest.
    takes_any: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

fn parse_size(args: &mut Args<'_>, what: &str) -> Result<f64, Refusal> {
    let size =
        Score::parse(args.bytes()?).map_err(|_| Refusal::new(format!("ERR need numeric {what}")));
    size.map(Score::number)
}

fn parse_circle(args: &mut Args<'_>) -> Result<(Shape, f64), Refusal> {
    let radius = parse_size(args, "radius")?;
    if radius < 0.0 {
        return Err(Refusal::fixed("ERR radius cannot be negative"));
    }
    parse_unit(args).map(|unit| (Shape::Circle { radius: radius * unit }, unit))
}

fn parse_box(args: &mut Args<'_>) -> Result<(Shape, f64), Refusal> {
    let (width, height) = (parse_size(args, "width")?, parse_size(args, "height")?);
    if width < 0.0 || height < 0.0 {
        return Err(Refusal::fixed("ERR height or width cannot be negative"));
    }
    parse_unit(args).map(|unit| (Shape::Box { width: width * unit, height: height * unit }, unit))
}

/// In a missing key there is nothing to find, so any centre will do.
fn parse_member(args: &mut Args<'_>, set: &Collection) -> Result<Position, Refusal> {
    match set.get(args.bytes()?) {
        Some(member) => Ok(position_of(member)),
        None if set.is_empty() => Ok(Position { longitude: 0.0, latitude: 0.0 }),
        None => Err(Refusal::fixed("ERR could not decode requested zset member")),
    }
}

impl<'a> Search<'a> {
    fn parse_options(
        &mut self,
        mut args: Args<'a>,
        form: Form,
        set: &Collection,
    ) -> Result<(), Refusal> {
        let is_search = !matches!(form, Form::Radius { .. });
        // An option may be repeated, but not combined with its alternative.
        let (mut is_from_member, mut is_box) = (None, None);
        while !args.is_empty() {
            let left = args.0.len() - 1;
            let may_store = left >= 1 && form == Form::Radius { may_store: true };
            if let Some(is_descending) = args.choice(&[("asc", false), ("desc", true)]) {
                self.is_descending = Some(is_descending);
            } else if args.keyword("withdist") {
                self.with_distance = true;
            } else if args.keyword("withhash") {
                self.with_hash = true;
            } else if args.keyword("withcoord") {
                self.with_position = true;
            } else if args.keyword("any") {
                self.takes_any = true;
            } else if left >= 1 && args.keyword("count") {
                let count = usize::try_from(args.integer()?).ok().filter(|&count| count > 0);
                self.count = Some(count.ok_or(Refusal::fixed("ERR COUNT must be > 0"))?);
            } else if may_store
                && let Some(distance) = args.choice(&[("store", false), ("storedist", true)])
            {
                (self.destination, self.stores_distance) = (Some(&args.bytes()?[..]), distance);
            } else if form == Form::SearchStore && args.keyword("storedist") {
                self.stores_distance = true;
            } else if is_search
                && left >= 1
                && is_from_member != Some(false)
                && args.keyword("frommember")
            {
                (self.centre, is_from_member) = (Some(parse_member(&mut args, set)?), Some(true));
            } else if is_search
                && left >= 2
                && is_from_member != Some(true)
                && args.keyword("fromlonlat")
            {
                (self.centre, is_from_member) = (Some(parse_position(&mut args)?), Some(false));
            } else if is_search && left >= 2 && is_box != Some(true) && args.keyword("byradius") {
                (self.shape, is_box) = (Some(parse_circle(&mut args)?), Some(false));
            } else if is_search && left >= 3 && is_box != Some(false) && args.keyword("bybox") {
                (self.shape, is_box) = (Some(parse_box(&mut args)?), Some(true));
            } else {
                return Err(Refusal::SYNTAX);
            }
        }
        Ok(())
    }

    fn has_details(&self) -> bool {
        self.with_distance || self.with_hash || self.with_position
    }

    /// Returns the area, and how many meters the unit has.
    fn check(&self, form: Form) -> Result<(Area, f64), Refusal> {
        let command = if form == Form::SearchStore { "GEOSEARCHSTORE" } else { "GEOSEARCH" };
        let needs = |options| {
            Refusal::new(format!("ERR exactly one of {options} can be specified for {command}"))
        };
        if self.destination.is_some() && self.has_details() {
            let what =
                if form == Form::SearchStore { command } else { "STORE option in GEORADIUS" };
            let message = format!(
                "ERR {what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            );
            return Err(Refusal::new(message));
        }
        let centre = self.centre.ok_or_else(|| needs("FROMMEMBER or FROMLONLAT"))?;
        let (shape, unit) = self.shape.ok_or_else(|| needs("BYRADIUS and BYBOX"))?;
        if self.takes_any && self.count.is_none() {
            return Err(Refusal::fixed("ERR the ANY argument requires COUNT argument"));
        }
        Ok((Area { centre, shape }, unit))
    }

    /// Returns the members that are found, each with its distance in meters.
    fn find<'s>(
        &self,
        cx: &Context<'_>,
        set: &'s Collection,
        area: Area,
    ) -> Result<Vec<(&'s Member, f64)>, Stop> {
        let rank =
            |score: u64| set.partition_point(|member| Score::of(member).number() < score as f64);
        let cells =
            area.score_ranges().into_iter().map(|scores| rank(scores.start)..rank(scores.end));
        let cells = Vec::from_iter(cells);
        cx.check_work(cells.iter().map(ExactSizeIterator::len).sum())?;
        let candidates = cells.into_iter().flat_map(|ranks| set.range(ranks, false));
        let inside =
            candidates.filter_map(|member| Some((member, area.meters_to(position_of(member))?)));

        let count = self.count.unwrap_or(usize::MAX);
        let mut found =
            Vec::from_iter(inside.take(if self.takes_any { count } else { usize::MAX }));
        match self.is_descending.or((self.count.is_some() && !self.takes_any).then_some(false)) {
            Some(false) => found.sort_by(|(_, one), (_, other)| one.total_cmp(other)),
            Some(true) => found.sort_by(|(_, one), (_, other)| other.total_cmp(one)),
            None => {}
        }
        found.truncate(count);
        Ok(found)
    }

    fn run(
        mut self,
        cx: &mut Context<'_>,
        options: Args<'a>,
        form: Form,
        set: &Collection,
    ) -> Answer {
        self.parse_options(options, form, set)?;
        let (area, unit) = self.check(form)?;
        let found =
            self.find(cx, set, area)?.into_iter().map(|(member, meters)| (member, meters / unit));
        let Some(destination) = self.destination else {
            return cx
                .each(found, |(member, distance)| self.describe(cx, member, distance))
                .map(Reply::Array);
        };
        let mut stored = Collection::new(SortedSet);
        for (member, distance) in found {
            let score = if self.stores_distance { Score::new(distance) } else { Score::of(member) };
            stored.insert(score.member(member.name()));
        }
        let count = Reply::count(stored.len());
        cx.save(destination, Edit::replacing(stored)).map(|()| count)
    }

    fn describe(&self, cx: &Context<'_>, member: &Member, distance: f64) -> Answer {
        const DETAILS_BYTES: usize = 128;
        if !self.has_details() {
            return cx.item(member.name());
        }
        cx.charge_reply(DETAILS_BYTES, "use a COUNT")?;
        let details = [
            Some(cx.item(member.name())?),
            self.with_distance.then(|| distance_reply(distance)),
            self.with_hash.then(|| Reply::Integer(Score::of(member).number() as i64)),
            self.with_position.then(|| position_reply(position_of(member))),
        ];
        Ok(Reply::Array(details.into_iter().flatten().collect()))
    }
}

pub fn geosearch(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let set = cx.members(args.bytes()?, SortedSet)?;
    Search::default().run(cx, args, Form::Search, &set)
}

pub fn geosearchstore(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (destination, set) = (Some(&args.bytes()?[..]), cx.members(args.bytes()?, SortedSet)?);
    Search { destination, ..Search::default() }.run(cx, args, Form::SearchStore, &set)
}

pub fn georadius(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    within_radius(cx, args, false, true)
}

pub fn georadius_ro(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    within_radius(cx, args, false, false)
}

pub fn georadiusbymember(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    within_radius(cx, args, true, true)
}

pub fn georadiusbymember_ro(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    within_radius(cx, args, true, false)
}

fn within_radius(
    cx: &mut Context<'_>,
    mut args: Args<'_>,
    is_by_member: bool,
    may_store: bool,
) -> Answer {
    let set = cx.members(args.bytes()?, SortedSet)?;
    let centre =
        if is_by_member { parse_member(&mut args, &set)? } else { parse_position(&mut args)? };
    let shape = if is_by_member && set.is_empty() {
        // Redis does not look at the radius and the unit in this case.
        args.0 = &args.0[2..];
        (Shape::Circle { radius: 0.0 }, 1.0)
    } else {
        parse_circle(&mut args)?
    };
    let search = Search { centre: Some(centre), shape: Some(shape), ..Search::default() };
    search.run(cx, args, Form::Radius { may_store }, &set)
}
