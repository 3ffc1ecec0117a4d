//! Which shard owns a key, and sets of shards.

use xxhash_rust::xxh3::xxh3_64_with_seed;

pub const MAX_SHARDS: usize = 256;

#[inline]
pub fn hash_key(key: &[u8], seed: u64) -> u64 {
    xxh3_64_with_seed(key, seed)
}

/// The seed is random for each process, so nobody can pick keys that collide.
#[derive(Clone, Copy)]
pub struct Placement {
    pub seed: u64,
    pub shards: usize,
}

/// False where a key of a common length has no `{`, found without a call.
#[inline(always)]
fn may_have_tag(key: &[u8]) -> bool {
    let has_brace = |bytes: &[u8]| bytes.iter().fold(false, |found, &byte| found | (byte == b'{'));
    match key.len() {
        8..16 => has_brace(&key[..8]) | has_brace(&key[key.len() - 8..]),
        16..=32 => has_brace(&key[..16]) | has_brace(&key[key.len() - 16..]),
        _ => true,
    }
}

/// The text between the first `{` and the next `}`, unless that is empty.
#[inline(never)]
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

impl Placement {
    /// The key's shard and its hash in that shard's table.
    #[inline(always)]
    pub fn locate(&self, key: &[u8]) -> (usize, u64) {
        let hash = hash_key(key, self.seed);
        if self.shards == 1 {
            return (0, hash);
        }
        let tag = if may_have_tag(key) { hash_tag(key) } else { None };
        let spread = tag.map_or(hash, |tag| hash_key(tag, self.seed));
        ((((spread >> 32) & 0xff_ffff) as usize * self.shards) >> 24, hash)
    }

    pub fn shard_of(&self, key: &[u8]) -> usize {
        self.locate(key).0
    }

    pub fn all(&self) -> ShardSet {
        let word = |at: usize| u64::MAX.unbounded_shr((64 * (at + 1)).saturating_sub(self.shards) as u32);
        ShardSet(std::array::from_fn(word))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardSet([u64; MAX_SHARDS / 64]);

impl ShardSet {
    #[inline]
    pub fn of(shard: usize) -> Self {
        let mut set = Self::default();
        set.insert(shard);
        set
    }

    #[inline]
    pub fn insert(&mut self, shard: usize) {
        self.0[shard / 64 % (MAX_SHARDS / 64)] |= 1 << (shard % 64);
    }

    #[inline]
    pub fn contains(&self, shard: usize) -> bool {
        self.0.get(shard / 64).is_some_and(|word| word >> (shard % 64) & 1 != 0)
    }

    #[inline]
    pub fn remove(&mut self, shard: usize) {
        self.0[shard / 64 % (MAX_SHARDS / 64)] &= !(1 << (shard % 64));
    }

    #[inline]
    pub fn intersects(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).fold(0, |common, (word, other)| common | word & other) != 0
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    #[inline]
    pub fn add(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(word, other)| *word |= other);
    }

    #[inline]
    pub fn covers(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).fold(0, |missing, (word, other)| missing | other & !word) == 0
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().fold(0, |any, word| any | word) == 0
    }

    /// The only member, where there is exactly one.
    #[inline]
    pub fn only(&self) -> Option<usize> {
        let mut members = self.iter();
        members.next().filter(|_| members.next().is_none())
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = usize> + use<> {
        let (mut words, mut at) = (self.0, 0);
        std::iter::from_fn(move || {
            while *words.get(at)? == 0 {
                at += 1;
            }
            let bit = words[at].trailing_zeros() as usize;
            words[at] &= words[at] - 1;
            Some(at * 64 + bit)
        })
    }
}

impl FromIterator<usize> for ShardSet {
    fn from_iter<I: IntoIterator<Item = usize>>(shards: I) -> Self {
        let mut set = Self::default();
        shards.into_iter().for_each(|shard| set.insert(shard));
        set
    }
}

#[test]
fn keys_with_one_tag_share_a_shard_wherever_the_tag_stands() {
    let placement = Placement { seed: 1, shards: MAX_SHARDS };
    for (before, after) in (0..40).flat_map(|before| (0..40).map(move |after| (before, after))) {
        let key = format!("{}{{tag}}{}", "x".repeat(before), "y".repeat(after));
        assert_eq!(placement.shard_of(key.as_bytes()), placement.shard_of(b"tag"), "{key}");
    }
}
