use super::*;
use std::collections::BTreeMap;

type Fields = Vec<(Vec<u8>, Vec<u8>)>;

fn read(entry: Entry<'_>) -> (Id, Fields) {
    (entry.id, entry.fields().map(|[name, value]| (name.to_vec(), value.to_vec())).collect())
}

fn any_fields(rng: &mut fastrand::Rng) -> Fields {
    let string = |rng: &mut fastrand::Rng| match rng.u8(..4) {
        0 => (rng.i64(..) >> rng.u8(..60)).to_string().into_bytes(),
        1 => b"0001234567".to_vec(),
        _ => vec![b'x'; rng.choice([0, 3, 70, 300]).unwrap()],
    };
    let name = |rng: &mut fastrand::Rng, nth: u8| if rng.u8(..8) == 0 { string(rng) } else { vec![b'a' + nth] };
    (0..rng.choice([1, 2, 2, 2]).unwrap()).map(|nth| (name(rng, nth), string(rng))).collect()
}

#[test]
fn a_stream_matches_a_plain_map_and_a_clone_stays_as_it_was() {
    for seed in 0..12 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let limits =
            BlockLimits { entries: rng.choice([0, 1, 3, 100]).unwrap(), bytes: rng.choice([0, 4096]).unwrap() };
        let (mut stream, mut model, mut last) = (Stream::default(), BTreeMap::<Id, Fields>::new(), Id::MIN);
        let mut earlier = (stream.clone(), model.clone());
        for step in 0..3000 {
            let near = Id { ms: rng.u64(..=last.ms), sequence: rng.u64(..2) };
            match rng.u32(..400) {
                0 => {
                    let (most, is_approximate) = (rng.usize(..=model.len()), rng.bool());
                    let threshold = if rng.bool() { Threshold::MaxLen(most) } else { Threshold::MinId(near) };
                    let trim = Trim { threshold, is_approximate, limit: usize::MAX, references: References::Keep };
                    let beyond = if let Threshold::MaxLen(_) = threshold {
                        model.len() - most
                    } else {
                        model.range(..near).count()
                    };
                    let count = stream.trim(trim).count();
                    assert!(count == beyond || is_approximate && count < beyond, "seed {seed}");
                    (0..count).for_each(|_| _ = model.pop_first());
                }
                1..80 => assert_eq!(stream.delete(near), model.remove(&near).is_some(), "seed {seed}"),
                80..100 => {
                    let pair = |(id, fields): (&Id, &Fields)| (*id, fields.clone());
                    assert!(stream.from(near).take(9).map(read).eq(model.range(near..).take(9).map(pair)));
                    assert!(stream.down_from(near).take(9).map(read).eq(model.range(..=near).rev().take(9).map(pair)));
                }
                _ => {
                    last =
                        if rng.bool() { last.next().unwrap() } else { Id { ms: last.ms + rng.u64(1..3), sequence: 0 } };
                    let fields = any_fields(&mut rng);
                    stream.append(last, fields.iter().map(|(name, value)| (&name[..], &value[..])), limits);
                    model.insert(last, fields);
                }
            }
            if step % 500 == 499 {
                let (stream, model) = std::mem::replace(&mut earlier, (stream.clone(), model.clone()));
                assert!(stream.len() == model.len() && stream.from(Id::MIN).map(read).eq(model), "seed {seed}");
            }
        }
    }
}

#[test]
fn each_pending_entry_belongs_to_one_consumer() {
    let (mut rng, mut group, mut model) = (fastrand::Rng::with_seed(1), Group::default(), BTreeMap::new());
    for _ in 0..20_000 {
        let (id, name) = (Id { ms: rng.u64(..2000), sequence: 0 }, [rng.u8(..5)]);
        match rng.u32(..1000) {
            0 => {
                let count = model.extract_if(.., |_, owner| *owner == name).count();
                assert_eq!(group.remove_consumer(&name).unwrap_or(0), count);
            }
            1..400 => assert_eq!(group.acknowledge(id), model.remove(&id).is_some()),
            _ => {
                let (consumer, _) = group.open_consumer(&name, 0);
                group.assign(id, Pending { delivered_ms: 0, deliveries: 1, consumer });
                model.insert(id, name);
            }
        }
    }
    let owners = group.pending().from(Id::MIN).map(|(id, pending)| (id, group.consumer(pending.consumer).name()));
    assert!(owners.eq(model.iter().map(|(id, name)| (id, &name[..]))));
    for consumer in group.consumers() {
        let own = model.iter().filter(|(_, name)| *name == consumer.name()).map(|(id, _)| *id);
        assert!(consumer.pending_from(Id::MIN).eq(own));
    }
}
