//! Scores and searches against plain geometry. `tests/commands` compares the digits with Valkey's.

use super::*;
use fastrand::Rng;

fn near(centre: Point, degrees: f64, rng: &mut Rng) -> Point {
    let mut offset = || (rng.f64() * 2.0 - 1.0) * degrees;
    let longitude = (centre.longitude + offset() + 540.0) % 360.0 - 180.0;
    Point { longitude, latitude: (centre.latitude + offset()).clamp(-85.0, 85.0) }
}

const ORIGIN: Point = Point { longitude: 0.0, latitude: 0.0 };

#[test]
fn a_score_keeps_a_place_to_within_half_a_metre() {
    let mut rng = Rng::with_seed(1);
    for point in (0..10_000).map(|_| near(ORIGIN, 180.0, &mut rng)) {
        let stored = Point::from_score(point.score());
        assert!(point.distance_m(stored) < 0.5, "{point:?}");
        assert_eq!(stored.score(), point.score(), "{point:?}");
    }
}

#[test]
fn any_score_is_a_place_on_the_map() {
    let mut rng = Rng::with_seed(1);
    let scores = (0..10_000).map(|_| f64::from_bits(rng.u64(..))).chain([f64::INFINITY, f64::NEG_INFINITY]);
    for score in scores.filter(|score| !score.is_nan()) {
        let point = Point::from_score(score);
        assert!(point.is_on_map() && point.distance_m(ORIGIN).is_finite(), "{score}");
    }
}

#[test]
fn a_point_in_the_area_is_in_exactly_one_range_of_scores() {
    let mut found = 0;
    for seed in 0..3000 {
        let mut rng = Rng::with_seed(seed);
        let centre = Point { latitude: rng.f64() * 140.0 - 70.0, ..near(ORIGIN, 180.0, &mut rng) };
        let degrees = 10f64.powf(rng.f64() * 5.0 - 4.5);
        let [width_m, height_m] = [rng.f64(), rng.f64()].map(|share| share * degrees * 111_000.0);
        let area = match seed % 3 {
            0 => Area::circle(centre, width_m),
            1 => Area::rectangle(centre, width_m, height_m),
            _ if centre.longitude.abs() + degrees > 180.0 => continue,
            _ => Area::polygon((0..rng.usize(3..7)).map(|_| near(centre, degrees, &mut rng)).collect()),
        };
        for score in (0..30).map(|_| near(centre, degrees, &mut rng).score()) {
            if area.distance_within_m(Point::from_score(score)).is_some() {
                assert_eq!(area.score_ranges().filter(|range| range.contains(&score)).count(), 1, "seed {seed}");
                found += 1;
            }
        }
    }
    assert!(found > 10_000);
}
