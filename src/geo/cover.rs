//! Chooses the cells that a search reads: the one that holds its centre, and those around it that the area reaches.
//!
//! Clients can see the choice. It gives the order of an unsorted reply, and the members that `COUNT ... ANY` finds,
//! which a primary sends as a command to repeat. So the size and order of the cells are those that Valkey uses.

use super::grid::{Bounds, Cell, FINEST_LEVEL};
use super::point::Point;

const HALF_EQUATOR_M: f64 = 20_037_726.37;
/// Meridians converge, so beyond each of these latitudes the cells are taken twice as large.
const COARSER_BEYOND: [f64; 2] = [66.0, 80.0];
/// Steps to the east and north, in the order of reading.
const BLOCK: [(i32, i32); 9] = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// No point of the area is further than `reach_m` from `centre`, or outside `bounds`.
pub(super) fn cover(centre: Point, reach_m: f64, bounds: Bounds) -> Vec<Cell> {
    let mut level = level_for(reach_m, centre.latitude);
    if level > 1 && overhangs_block(bounds, Cell::holding(centre, level)) {
        level -= 1;
    }
    let middle = Cell::holding(centre, level);
    let own = middle.bounds();
    // With only two columns and rows, the neighbour on one side is also that on the other.
    let is_spared = |(east, north): (i32, i32)| {
        let stays_within = [
            east < 0 && bounds.west > own.west,
            east > 0 && bounds.east < own.east,
            north < 0 && bounds.south > own.south,
            north > 0 && bounds.north < own.north,
        ];
        level > 1 && stays_within.contains(&true)
    };
    let steps = BLOCK.into_iter().filter(|&step| !is_spared(step));
    let mut cells: Vec<_> = steps.map(|(east, north)| middle.moved(east, north)).collect();
    cells.dedup();
    cells
}

/// The finest level whose cells, at the equator, are more than twice as wide as the reach.
fn level_for(reach_m: f64, latitude: f64) -> u32 {
    let cell_widths_m = std::iter::successors(Some(HALF_EQUATOR_M), |width_m| Some(width_m / 2.0));
    let coarsenings = COARSER_BEYOND.iter().filter(|&&limit| latitude.abs() > limit).count();
    let wide_enough = cell_widths_m.skip(coarsenings).take_while(|&width_m| width_m > 2.0 * reach_m);
    wide_enough.take(FINEST_LEVEL as usize).count().max(1) as u32
}

fn overhangs_block(bounds: Bounds, middle: Cell) -> bool {
    let (north_east, south_west) = (middle.moved(1, 1).bounds(), middle.moved(-1, -1).bounds());
    bounds.north > north_east.north
        || bounds.east > north_east.east
        || bounds.south < south_west.south
        || bounds.west < south_west.west
}
