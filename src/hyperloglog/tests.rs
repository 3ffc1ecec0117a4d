//! Both encodings against plain registers, and what damage can do. `tests/commands` compares the bytes with Valkey's.

use super::*;
use fastrand::Rng;

fn ranks(sketch: Sketch) -> Result<Vec<u8>, Invalid> {
    let mut union = Union::default();
    union.add(sketch).map(|()| union.0)
}

/// Registers close together and few ranks, so that runs are often split and joined.
fn crowded(rng: &mut Rng) -> Observation {
    let register = [0, 100, REGISTERS - 40][rng.usize(..3)] + rng.usize(..40);
    Observation { register, rank: if rng.u16(..2000) == 0 { rng.u8(30..=hash::MAX_RANK) } else { rng.u8(1..4) } }
}

#[test]
fn a_sketch_holds_the_highest_rank_of_each_register() {
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let max_bytes = rng.usize(..200);
        let (mut editor, mut model) = (Editor::new(None, max_bytes), Union::default());
        for _ in 0..400 {
            let seen = crowded(&mut rng);
            assert_eq!(editor.add(seen), Ok(seen.rank > model.0[seen.register]), "seed {seed}");
            model.0[seen.register] = seen.rank.max(model.0[seen.register]);
            assert!(editor.sketch().is_dense() || editor.bytes().len() <= max_bytes, "seed {seed}");
        }
        let sketch = Sketch::open(editor.bytes()).unwrap();
        assert_eq!(sketch.count(), Ok(model.count()), "seed {seed}");
        assert!(ranks(sketch) == Ok(model.0), "seed {seed}");
    }
}

#[test]
fn the_bytes_do_not_depend_on_where_a_search_starts() {
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let (mut kept, mut reopened) = (Editor::new(None, 3000), Editor::new(None, 3000));
        for _ in 0..4 {
            let mut observations: Vec<_> = (0..80).map(|_| crowded(&mut rng)).collect();
            observations.sort_by_key(|seen| seen.register);
            for seen in observations {
                reopened = Editor::new(Some(reopened.sketch()), 3000);
                assert_eq!(kept.add(seen), reopened.add(seen), "seed {seed}");
                assert_eq!(kept.bytes(), reopened.bytes(), "seed {seed}");
            }
        }
    }
}

#[test]
fn damage_is_refused_by_every_reader_or_by_none() {
    let mut refused = 0;
    for seed in 0..500 {
        let mut rng = Rng::with_seed(seed);
        let mut editor = Editor::new(None, 3000);
        for _ in 0..rng.usize(..60) {
            editor.add(crowded(&mut rng)).unwrap();
        }
        let mut bytes = editor.bytes().to_vec();
        let at = rng.usize(..bytes.len());
        match rng.u8(..3) {
            0 => bytes[at] = rng.u8(..),
            1 => bytes.truncate(at),
            _ => bytes.extend((0..rng.usize(1..9)).map(|_| rng.u8(..))),
        }
        let Ok(sketch) = Sketch::open(&bytes) else { continue };
        let verdict = sketch.count().map(drop);
        assert_eq!(ranks(sketch).map(drop), verdict, "seed {seed}");
        assert_eq!(Editor::new(Some(sketch), 3000).make_dense(), verdict, "seed {seed}");
        let mut editor = Editor::new(Some(sketch), 3000);
        for _ in 0..20 {
            assert!(editor.add(crowded(&mut rng)).is_ok() || verdict.is_err(), "seed {seed}");
        }
        assert_eq!(editor.sketch().count().map(drop), verdict, "seed {seed}");
        refused += usize::from(verdict.is_err());
    }
    assert!(refused > 200);
}

#[test]
fn any_dense_registers_give_a_count_that_can_be_cached() {
    for rank in 0..1 << dense::RANK_BITS {
        let mut editor = Editor::new(None, 0);
        editor.merge(&Union(vec![rank; REGISTERS])).unwrap();
        let (count, mut bytes) = (editor.sketch().count().unwrap(), editor.bytes().to_vec());
        set_cached_count(&mut bytes, count);
        assert_eq!(Sketch::open(&bytes).unwrap().cached_count(), Some(count), "rank {rank}");
    }
}

#[test]
fn the_self_test_passes() {
    assert_eq!(self_test(), Ok(()));
}
