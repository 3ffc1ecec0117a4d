//! The area of a search: which points lie in it, and how far it reaches.

use super::cover::cover;
use super::grid::Bounds;
use super::point::{EARTH_RADIUS_M, Point, degrees};
use std::ops::Range;

pub struct Area {
    /// Distances are measured from here.
    centre: Point,
    shape: Shape,
}

enum Shape {
    Circle {
        radius_m: f64,
    },
    Box {
        half_width_m: f64,
        half_height_m: f64,
    },
    /// Its edges are straight on a flat map of longitude and latitude, so none crosses the 180th meridian.
    Polygon(Vec<Point>),
}

impl Area {
    pub fn circle(centre: Point, radius_m: f64) -> Self {
        Self { centre, shape: Shape::Circle { radius_m } }
    }

    pub fn rectangle(centre: Point, width_m: f64, height_m: f64) -> Self {
        Self { centre, shape: Shape::Box { half_width_m: width_m / 2.0, half_height_m: height_m / 2.0 } }
    }

    pub fn polygon(vertices: Vec<Point>) -> Self {
        Self { centre: Point::centroid(&vertices), shape: Shape::Polygon(vertices) }
    }

    /// The distance of `point` from the centre, if it lies in the area.
    pub fn distance_within_m(&self, point: Point) -> Option<f64> {
        let distance_m = || self.centre.distance_m(point);
        match self.shape {
            Shape::Circle { radius_m } => Some(distance_m()).filter(|&distance_m| distance_m <= radius_m),
            Shape::Box { half_width_m, half_height_m } => {
                let abreast = Point { longitude: self.centre.longitude, ..point };
                let is_inside = point.north_south_distance_m(self.centre) <= half_height_m
                    && point.distance_m(abreast) <= half_width_m;
                is_inside.then(distance_m)
            }
            Shape::Polygon(ref vertices) => encloses(vertices, point).then(distance_m),
        }
    }

    /// The ranges of scores to look in, which do not overlap. Their order is that of an unsorted reply.
    pub fn score_ranges(&self) -> impl Iterator<Item = Range<f64>> {
        let (bounds, reach_m) = match self.shape {
            Shape::Circle { radius_m } => (self.bounds_within(radius_m, radius_m), radius_m),
            Shape::Box { half_width_m, half_height_m } => {
                (self.bounds_within(half_width_m, half_height_m), half_width_m.hypot(half_height_m))
            }
            Shape::Polygon(ref vertices) => {
                let bounds = bounds_of(vertices);
                (bounds, self.farthest_corner_m(bounds))
            }
        };
        cover(self.centre.nearest_on_map(), reach_m, bounds).into_iter().map(|cell| cell.scores())
    }

    fn bounds_within(&self, east_west_m: f64, north_south_m: f64) -> Bounds {
        let Point { longitude, latitude } = self.centre;
        let rise = degrees(north_south_m / EARTH_RADIUS_M);
        let (south, north) = (latitude - rise, latitude + rise);
        // A distance spans most degrees on the side that is nearer to a pole.
        let poleward = if latitude < 0.0 { south } else { north };
        let span = degrees(east_west_m / EARTH_RADIUS_M / poleward.to_radians().cos());
        Bounds { west: longitude - span, east: longitude + span, south, north }
    }

    fn farthest_corner_m(&self, Bounds { west, east, south, north }: Bounds) -> f64 {
        let corners = [(west, south), (west, north), (east, south), (east, north)];
        let distances = corners.map(|(longitude, latitude)| self.centre.distance_m(Point { longitude, latitude }));
        distances.into_iter().fold(0.0, f64::max)
    }
}

fn bounds_of(points: &[Point]) -> Bounds {
    let nothing = Bounds { west: f64::MAX, east: f64::MIN, south: f64::MAX, north: f64::MIN };
    points.iter().fold(nothing, |bounds, point| Bounds {
        west: bounds.west.min(point.longitude),
        east: bounds.east.max(point.longitude),
        south: bounds.south.min(point.latitude),
        north: bounds.north.max(point.latitude),
    })
}

/// The even-odd rule: a line from an enclosed point to the east crosses an odd number of edges.
fn encloses(vertices: &[Point], point: Point) -> bool {
    let edges = vertices.iter().cycle().skip(1).zip(vertices);
    let level_with_point =
        edges.filter(|(to, from)| (to.latitude > point.latitude) != (from.latitude > point.latitude));
    let crossings = level_with_point.map(|(to, from)| {
        let (width, height) = (from.longitude - to.longitude, from.latitude - to.latitude);
        to.longitude + width * (point.latitude - to.latitude) / height
    });
    crossings.filter(|&longitude| longitude > point.longitude).count() % 2 == 1
}
