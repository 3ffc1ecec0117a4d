//! Arrays, and through them the heaps and their compaction, against plain vectors.

use super::compaction::Compaction;
use super::{Array, Mover, give_thread_a_heap};
use std::sync::Arc;

#[test]
fn arrays_of_every_size_keep_their_bytes_through_clones_frees_and_moves() {
    for seed in 0..4 {
        println!("seed {seed}");
        give_thread_a_heap();
        let (mut rng, compaction) = (fastrand::Rng::with_seed(seed), Compaction::new(1));
        let mut pairs: Vec<(Array<u8>, Vec<u8>)> = Vec::new();
        for step in 0..30_000 {
            let (len, at) = (rng.usize(..1 << 17) >> rng.u32(..17), rng.usize(..pairs.len().max(1)));
            let bytes = vec![rng.u8(..); len];
            match rng.u32(..if step % 10_000 < 6000 { 12 } else { 6 }) {
                _ if pairs.is_empty() => pairs.push(Default::default()),
                0..4 => assert!(matches!(pairs.swap_remove(at), (array, model) if *array == *model)),
                4 => {
                    pairs[at].0.resize(len);
                    pairs[at].1.resize(len, 0);
                }
                5 => {
                    pairs[at].0.extend_from_slice(&bytes[..len / 16]);
                    pairs[at].1.extend_from_slice(&bytes[..len / 16]);
                }
                6 => pairs.push(pairs[at].clone()),
                _ => pairs.push((Array::from_slice(&bytes), bytes)),
            }
            if step % 1000 == 0 {
                compaction.consider(0, usize::MAX);
                while compaction.is_led_by(0) {
                    compaction.lead();
                }
            } else if step % 1000 == 500 {
                pairs.iter_mut().for_each(|(array, _)| _ = array.relocate(&mut Mover::for_slice()));
                compaction.finish_moving(0);
            }
        }
        // Another thread frees what is left.
        std::thread::spawn(move || assert!(pairs.into_iter().all(|(array, model)| *array == *model))).join().unwrap();
    }
}

#[test]
fn every_item_is_dropped_exactly_once() {
    let (token, mut rng) = (Arc::new(()), fastrand::Rng::with_seed(1));
    let (mut array, mut model, mut clones) = (Array::default(), Vec::new(), Vec::new());
    for step in 0..20_000 {
        let at = rng.usize(..=model.len());
        match rng.u32(..100) {
            0 => assert!(array.split_off(at).iter().eq(&model.split_off(at))),
            1 => clones.push((array.clone(), model.clone())),
            2 => drop(clones.pop()),
            3..40 if at < model.len() => assert_eq!(array.remove(at), model.remove(at)),
            _ => {
                array.insert(at, (step, token.clone()));
                model.insert(at, (step, token.clone()));
            }
        }
    }
    assert!(*array == *model && clones.iter().all(|(array, model)| **array == **model));
    drop((array, model, clones));
    assert_eq!(Arc::strong_count(&token), 1);
}

#[test]
fn a_buffer_keeps_its_bytes_however_it_is_resized() {
    let (mut rng, mut buffer) = (fastrand::Rng::with_seed(1), Vec::new());
    for _ in 0..60 {
        let len = rng.choice([0, 9000, 16_384, 1 << 20, 3 << 20]).unwrap() + rng.usize(..2) * rng.usize(..5000);
        buffer.truncate(len);
        buffer.shrink_to_fit();
        buffer.reserve_exact(len - buffer.len());
        buffer.extend((buffer.len()..len).map(|at| (at % 251) as u8));
        assert!(buffer.iter().enumerate().all(|(at, &byte)| byte == (at % 251) as u8));
    }
}
