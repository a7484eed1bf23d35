//! Positions on the Earth, and the geohashes under which a sorted set stores them.
//!
//! A geohash numbers the cells of a grid by interleaving the bits of their row and column, so the
//! cells within a larger cell have consecutive numbers. The grid, the Earth's radius and the choice
//! of cells for a search are those of Redis, so scores, distances and the order of results agree.

use std::ops::Range;

const MAX_LONGITUDE: f64 = 180.0;
/// The limit of the Web Mercator projection.
const MAX_LATITUDE: f64 = 85.051_128_78;
const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;
/// Half the width of that projection.
const MERCATOR_METERS: f64 = 20_037_726.37;
/// How many bits a score has for each of the two coordinates.
const BITS: u32 = 26;

/// A position, in degrees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Position {
    pub longitude: f64,
    pub latitude: f64,
}

/// A cell of the grid that has `2^bits` columns and as many rows.
#[derive(Clone, Copy, PartialEq)]
struct Cell {
    column: u32,
    row: u32,
    bits: u32,
}

impl Position {
    pub fn is_valid(self) -> bool {
        self.longitude.abs() <= MAX_LONGITUDE && self.latitude.abs() <= MAX_LATITUDE
    }

    /// Returns the centre of the cell that a score stands for.
    pub fn of_score(score: f64) -> Self {
        let take = |offset| {
            (0..32).map(|bit| (((score as u64) >> (2 * bit + offset)) as u32 & 1) << bit).sum()
        };
        let cell = Cell { column: take(1), row: take(0), bits: BITS };
        let centre = |span: Range<f64>, max: f64| ((span.start + span.end) / 2.0).clamp(-max, max);
        Self {
            longitude: centre(cell.longitudes(), MAX_LONGITUDE),
            latitude: centre(cell.latitudes(), MAX_LATITUDE),
        }
    }

    pub fn score(self) -> u64 {
        self.cell(BITS, MAX_LATITUDE).number()
    }

    fn cell(self, bits: u32, max_latitude: f64) -> Cell {
        let index =
            |degrees: f64, max: f64| ((degrees + max) / (2.0 * max) * f64::from(1 << bits)) as u32;
        Cell {
            column: index(self.longitude, MAX_LONGITUDE),
            row: index(self.latitude, max_latitude),
            bits,
        }
    }

    /// Returns the usual geohash text, whose grid reaches the poles. A score has too few bits for its
    /// last letter.
    pub fn text(self) -> String {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let number = self.cell(BITS, 90.0).number();
        let letters =
            (1..=10).map(|letter| ALPHABET[(number >> (2 * BITS - 5 * letter)) as usize % 32]);
        letters.chain([b'0']).map(char::from).collect()
    }

    /// Returns the great-circle distance, by the haversine formula.
    pub fn meters_to(self, other: Self) -> f64 {
        let [from, to] = [self, other].map(|it| it.latitude.to_radians());
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS_METERS * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        2.0 * EARTH_RADIUS_METERS
            * (along * along + from.cos() * to.cos() * across * across).sqrt().asin()
    }
}

impl Cell {
    fn number(self) -> u64 {
        let spread =
            |index: u32| (0..32).map(|bit| u64::from(index >> bit & 1) << (2 * bit)).sum::<u64>();
        spread(self.column) << 1 | spread(self.row)
    }

    fn span(self, index: u32, max: f64) -> Range<f64> {
        let edge = |index: f64| -max + index / f64::from(1 << self.bits) * (2.0 * max);
        edge(index.into())..edge(f64::from(index) + 1.0)
    }

    fn longitudes(self) -> Range<f64> {
        self.span(self.column, MAX_LONGITUDE)
    }

    fn latitudes(self) -> Range<f64> {
        self.span(self.row, MAX_LATITUDE)
    }

    /// The grid wraps around at its edges.
    fn neighbour(self, [east, north]: [i32; 2]) -> Self {
        let moved = |index: u32, by: i32| match by {
            0 => index,
            _ => index.wrapping_add_signed(by) % (1 << self.bits),
        };
        Self { column: moved(self.column, east), row: moved(self.row, north), ..self }
    }

    fn scores(self) -> Range<u64> {
        let shift = 2 * (BITS - self.bits);
        self.number() << shift..(self.number() + 1) << shift
    }
}

/// The sizes are in meters.
#[derive(Clone, Copy)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

/// The area that a search covers.
#[derive(Clone, Copy)]
pub struct Area {
    pub centre: Position,
    pub shape: Shape,
}

impl Area {
    /// Returns a position's distance from the centre, if it is inside.
    pub fn meters_to(self, position: Position) -> Option<f64> {
        let meters = self.centre.meters_to(position);
        let is_inside = match self.shape {
            Shape::Circle { radius } => meters <= radius,
            Shape::Box { width, height } => {
                let corner = Position { longitude: self.centre.longitude, ..position };
                corner.meters_to(self.centre) <= height / 2.0
                    && position.meters_to(corner) <= width / 2.0
            }
        };
        is_inside.then_some(meters)
    }

    /// Returns ranges of scores that together have every position in the area. They are the cell of
    /// the centre and its neighbours, in a grid that is just coarse enough.
    pub fn score_ranges(self) -> Vec<Range<u64>> {
        const NEIGHBOURS: [[i32; 2]; 9] =
            [[0, 0], [0, 1], [0, -1], [1, 0], [-1, 0], [1, 1], [-1, 1], [1, -1], [-1, -1]];
        let (longitudes, latitudes) = self.bounds();
        let mut cell = self.centre.cell(self.estimate_bits(), MAX_LATITUDE);
        let is_too_fine = cell.neighbour([0, 1]).latitudes().end < latitudes.end
            || cell.neighbour([0, -1]).latitudes().start > latitudes.start
            || cell.neighbour([1, 0]).longitudes().end < longitudes.end
            || cell.neighbour([-1, 0]).longitudes().start > longitudes.start;
        if is_too_fine && cell.bits > 1 {
            cell = self.centre.cell(cell.bits - 1, MAX_LATITUDE);
        }

        let reaches = |step: i32, own: Range<f64>, wanted: &Range<f64>| match step {
            _ if cell.bits == 1 => true,
            -1 => own.start >= wanted.start,
            1 => own.end <= wanted.end,
            _ => true,
        };
        let mut ranges = Vec::new();
        for steps @ [east, north] in NEIGHBOURS {
            let scores = cell.neighbour(steps).scores();
            let is_needed = reaches(east, cell.longitudes(), &longitudes)
                && reaches(north, cell.latitudes(), &latitudes);
            if is_needed && !ranges.contains(&scores) {
                ranges.push(scores);
            }
        }
        ranges
    }

    fn half_sizes(self) -> [f64; 2] {
        match self.shape {
            Shape::Circle { radius } => [radius; 2],
            Shape::Box { width, height } => [width / 2.0, height / 2.0],
        }
    }

    /// Returns the longitudes and latitudes that the area spans. It is widest at its edge towards the
    /// nearer pole.
    fn bounds(self) -> (Range<f64>, Range<f64>) {
        let (Position { longitude, latitude }, [width, height]) = (self.centre, self.half_sizes());
        let along = (height / EARTH_RADIUS_METERS).to_degrees();
        let widest = if latitude < 0.0 { latitude - along } else { latitude + along };
        let across = (width / EARTH_RADIUS_METERS / widest.to_radians().cos()).to_degrees();
        (longitude - across..longitude + across, latitude - along..latitude + along)
    }

    fn estimate_bits(self) -> u32 {
        let [width, height] = self.half_sizes();
        let radius =
            if let Shape::Circle { radius } = self.shape { radius } else { width.hypot(height) };
        let doubled = std::iter::successors(Some(radius), |meters| Some(meters * 2.0));
        let doublings =
            doubled.take(2 * BITS as usize).take_while(|&it| it < MERCATOR_METERS).count();
        // Cells are narrower near the poles.
        let narrowing =
            [66.0, 80.0].into_iter().filter(|&it| self.centre.latitude.abs() > it).count();
        (doublings.saturating_sub(1 + narrowing) as u32).clamp(1, BITS)
    }
}
