//! A place, and distances between places on a sphere.

use std::f64::consts::PI;

pub(super) const MAX_LONGITUDE: f64 = 180.0;
/// Where the square map of the Web Mercator projection ends.
pub(super) const MAX_LATITUDE: f64 = 85.051_128_78;
pub(super) const EARTH_RADIUS_M: f64 = 6_372_797.560_856;

/// In degrees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

/// `f64::to_degrees` multiplies, which rounds differently.
pub(super) fn degrees(radians: f64) -> f64 {
    radians / (PI / 180.0)
}

impl Point {
    /// Whether a score can stand for it.
    pub fn is_on_map(self) -> bool {
        self.longitude.abs() <= MAX_LONGITUDE && self.latitude.abs() <= MAX_LATITUDE
    }

    pub(super) fn nearest_on_map(self) -> Self {
        Self {
            longitude: self.longitude.clamp(-MAX_LONGITUDE, MAX_LONGITUDE),
            latitude: self.latitude.clamp(-MAX_LATITUDE, MAX_LATITUDE),
        }
    }

    /// Along a meridian, to the latitude of `other`.
    pub(super) fn north_south_distance_m(self, other: Self) -> f64 {
        EARTH_RADIUS_M * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }

    /// Along a great circle, by the haversine formula.
    pub fn distance_m(self, other: Self) -> f64 {
        let half_sine = |from: f64, to: f64| ((to.to_radians() - from.to_radians()) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.north_south_distance_m(other);
        }
        let along = half_sine(self.latitude, other.latitude);
        let narrowing = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        // Rounding can take the sum above 1 for opposite points, and a distance may become a score, which is no NaN.
        let haversine = (along * along + narrowing * across * across).min(1.0);
        2.0 * EARTH_RADIUS_M * haversine.sqrt().asin()
    }

    /// The place on the surface above the mean of `points`.
    pub(super) fn centroid(points: &[Self]) -> Self {
        let in_space = |point: &Self| {
            let (longitude, latitude) = (point.longitude.to_radians(), point.latitude.to_radians());
            [latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin()]
        };
        let [x, y, z] = points.iter().map(in_space).fold([0.0; 3], |[x, y, z], [dx, dy, dz]| [x + dx, y + dy, z + dz]);
        Self { longitude: degrees(y.atan2(x)), latitude: degrees(z.atan2((x * x + y * y).sqrt())) }
    }
}
