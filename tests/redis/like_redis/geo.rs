//! Differential tests against Redis for the geospatial commands.

use rand::prelude::*;

use super::{Pair, fill_from};

/// `@` stands for a random position. No two members share one, so no order depends on a tie.
#[rustfmt::skip]
const TEMPLATES: &[&str] = &[
    "GEOADD %g @ %m @ %m @ %m", "GEOADD %g @ %m @ %m @ %m", "GEOADD %g %a @ %m", "GEOADD %g %a %a @ %m", "GEOADD %g %p %m 1",
    "GEOADD edges %p %m", "GEOPOS edges %m", "GEOHASH edges %m", "GEOPOS %g %m %m", "GEOPOS %g", "GEOHASH %g %m %m",
    "GEODIST %g %m %m", "GEODIST %g %m %m %u", "GEODIST %g %m %m m m", "ZRANGE %g 0 -1 WITHSCORES", "SET string 1",
    "GEORADIUS %g @ %r %u", "GEORADIUS %g @ %r %u %o %o", "GEORADIUS %g %p %r %u ASC", "GEORADIUS_RO %g @ %r km %o %o", "GEORADIUS %g @ %r km %o STORE found",
    "GEORADIUSBYMEMBER %g %m %r %u %o", "GEORADIUSBYMEMBER_RO %g %m %r km %o %o", "GEORADIUSBYMEMBER %g %m %r km STOREDIST found", "GEORADIUS_RO %g @ 1 m STORE found",
    "GEOSEARCH %g %f %b", "GEOSEARCH %g %f %b %o %o", "GEOSEARCH %g %b %o %f", "GEOSEARCH %g %f %f %b", "GEOSEARCH %g %f %b %b", "GEOSEARCH %g %f ASC ASC ASC",
    "GEOSEARCHSTORE found %g %f %b", "GEOSEARCHSTORE found %g %f %b %o", "GEOSEARCHSTORE found %g %f %b STOREDIST", "ZRANGE found 0 -1",
];

#[rustfmt::skip]
fn choices(placeholder: char) -> &'static [&'static str] {
    match placeholder {
        'g' => &["g", "g", "g", "g", "g", "g2", "g2", "none-%j", "string"],
        'j' => &["0", "1", "2", "3", "4", "5", "6", "7"],
        'm' => &["m%j", "m%j", "m%j%j"],
        'a' => &["NX", "XX", "ch"],
        'p' => &["180 85.05112878", "-180 -85.05112878", "0 0", "179.9999 0", "181 0", "0 86", "x 0"],
        'r' => &["0", "1", "50", "200", "200", "1000", "1000", "3000.5", "9000", "30000", "-1", "x"],
        'u' => &["km", "km", "KM", "mi", "m", "ft", "x"],
        'o' => &["ASC", "DESC", "WITHDIST", "WITHCOORD", "WITHHASH", "COUNT 2", "COUNT 3 ANY", "ANY", "COUNT 0", "x"],
        'f' => &["FROMMEMBER %m", "FROMLONLAT @", "FROMLONLAT @"],
        'b' => &["BYRADIUS %r %u", "BYRADIUS %r km", "BYBOX %r %r km", "BYBOX %r %r %u"],
        other => panic!("no choices for %{other}"),
    }
}

/// Most positions are in one region. The others are near a pole, or on both sides of the date line.
fn position(random: &mut StdRng) -> String {
    let (longitude, latitude) =
        *[(10.0, 40.0), (10.0, 40.0), (-60.0, -79.0), (174.0, 0.0), (-174.0, 0.0)]
            .choose(random)
            .unwrap();
    let [east, north] = [(); 2].map(|()| random.random_range(-6.0..6.0));
    format!("{} {}", longitude + east, latitude + north)
}

#[test]
fn geospatial_commands_get_the_replies_of_redis() {
    Pair::start().compare_random(1000, |random| {
        let mut line = fill_from(choices, TEMPLATES.choose(random).unwrap(), random);
        while line.contains('@') {
            line = line.replacen('@', &position(random), 1);
        }
        line
    });
}
