//! Grids over the map, and the numbers of their cells. At level n there are 2^n columns and as many rows.

use super::point::{MAX_LATITUDE, MAX_LONGITUDE, Point};
use std::ops::Range;

/// Its 52 bits fit a double. A cell is about 60 cm wide at the equator.
pub(super) const FINEST_LEVEL: u32 = 26;

const GEOHASH_DIGITS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";

/// The edges of a region, in degrees.
#[derive(Clone, Copy)]
pub(super) struct Bounds {
    pub west: f64,
    pub east: f64,
    pub south: f64,
    pub north: f64,
}

/// A point on the eastern or northern edge of the map lies in a column or row just beyond the grid.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Cell {
    level: u32,
    column: u32,
    row: u32,
}

/// Which of the 2^`level` equal parts of `-limit..limit` holds `angle`.
fn part_of(angle: f64, limit: f64, level: u32) -> u32 {
    ((angle + limit) / (2.0 * limit) * f64::from(1 << level)) as u32
}

/// Where such a part starts and ends.
fn ends_of(part: u32, limit: f64, level: u32) -> [f64; 2] {
    [0.0, 1.0].map(|end| (f64::from(part) + end) / f64::from(1 << level) * (2.0 * limit) - limit)
}

/// For each n, the bits of a word that lie in its even blocks of 2^n bits.
const EVEN_BLOCKS: [u64; 6] =
    [u64::MAX / 3, u64::MAX / 5, u64::MAX / 0x11, u64::MAX / 0x101, u64::MAX / 0x1_0001, u64::MAX / 0x1_0000_0001];

/// Moves bit n to bit 2n.
fn spread(bits: u32) -> u64 {
    (0..5).rfold(u64::from(bits), |bits, n| (bits | bits << (1 << n)) & EVEN_BLOCKS[n])
}

/// Moves bit 2n to bit n, and drops the odd ones.
fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & EVEN_BLOCKS[0], |bits, n| (bits | bits >> (1 << n)) & EVEN_BLOCKS[n + 1]) as u32
}

impl Cell {
    pub fn holding(point: Point, level: u32) -> Self {
        let column = part_of(point.longitude, MAX_LONGITUDE, level);
        Self { level, column, row: part_of(point.latitude, MAX_LATITUDE, level) }
    }

    /// Its place on the curve.
    fn number(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    pub fn bounds(self) -> Bounds {
        let [west, east] = ends_of(self.column, MAX_LONGITUDE, self.level);
        let [south, north] = ends_of(self.row, MAX_LATITUDE, self.level);
        Bounds { west, east, south, north }
    }

    /// The cell so many steps to the east and north. The grid wraps round in both directions.
    pub fn moved(self, east: i32, north: i32) -> Self {
        let step = |part: u32, by| if by == 0 { part } else { part.wrapping_add_signed(by) % (1 << self.level) };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }

    /// The scores of the points in it.
    pub fn scores(self) -> Range<f64> {
        let first_score = |number: u64| (number << (2 * (FINEST_LEVEL - self.level))) as f64;
        first_score(self.number())..first_score(self.number() + 1)
    }
}

impl Point {
    pub fn score(self) -> f64 {
        Cell::holding(self, FINEST_LEVEL).number() as f64
    }

    /// The middle of a score's cell. ZADD can give a member any score, and each stands for some place on the map.
    pub fn from_score(score: f64) -> Self {
        let number = match score {
            ..0.0 => (score as i64).cast_unsigned(),
            _ if score < u64::MAX as f64 => score as u64,
            _ => 0,
        };
        let cell = Cell { level: FINEST_LEVEL, column: gather(number >> 1), row: gather(number) };
        let Bounds { west, east, south, north } = cell.bounds();
        Self { longitude: (west + east) / 2.0, latitude: (south + north) / 2.0 }.nearest_on_map()
    }

    /// The standard geohash, whose grid reaches the poles. Only ten digits are known, and the last is always `0`.
    pub fn geohash(self) -> [u8; 11] {
        let cell = Cell { row: part_of(self.latitude, 90.0, FINEST_LEVEL), ..Cell::holding(self, FINEST_LEVEL) };
        let shifts = (0..=2 * FINEST_LEVEL - 5).rev().step_by(5);
        let mut text = [b'0'; 11];
        for (digit, shift) in text.iter_mut().zip(shifts) {
            *digit = GEOHASH_DIGITS[(cell.number() >> shift) as usize % GEOHASH_DIGITS.len()];
        }
        text
    }
}
