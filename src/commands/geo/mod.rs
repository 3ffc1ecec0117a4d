//! Geo commands: sorted sets whose scores stand for places.

pub mod members;
mod query;
pub mod search;

use super::prelude::*;
use crate::geo::Point;
use crate::resp::Reply;
use crate::text::float::parse_double;

const GEO_READ: Command =
    Command { flags: flags!(READONLY), group: Group::Geo, keys: keys![one(1): RO | ACCESS], ..Command::ROW };

/// Consumes `longitude latitude`.
fn parse_point(words: &mut Args) -> Result<Point> {
    let mut angle = || parse_double(words.value()?).ok_or(Error::NOT_FLOAT);
    let point = Point { longitude: angle()?, latitude: angle()? };
    if !point.is_on_map() {
        let Point { longitude, latitude } = point;
        return Err(Error::new(format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}")));
    }
    Ok(point)
}

/// Consumes a unit, and gives its length in metres.
fn parse_unit(words: &mut Args) -> Result<f64> {
    let mut units = [("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)].into_iter();
    let (_, metres) = units
        .find(|(name, _)| words.eat(name))
        .ok_or(Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI"))?;
    Ok(metres)
}

/// A string with four decimals, in RESP3 too.
fn write_distance(reply: &mut Reply, distance: f64) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    reply.bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000));
}

/// Two doubles with up to 17 decimals, which is more than `Reply::double` prints.
fn write_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for angle in [point.longitude, point.latitude] {
        let padded = format!("{angle:.17}");
        let digits = padded.trim_end_matches('0').trim_end_matches('.');
        if reply.is_resp3() { reply.raw(format!(",{digits}\r\n").as_bytes()) } else { reply.bulk(digits) }
    }
}
