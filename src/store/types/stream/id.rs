//! The name of a stream's entry.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    pub ms: u64,
    pub sequence: u64,
}

/// An id as `ms-sequence`.
pub struct IdText {
    bytes: [u8; 41],
    len: usize,
}

impl Id {
    pub const MIN: Self = Self { ms: 0, sequence: 0 };
    pub const MAX: Self = Self { ms: u64::MAX, sequence: u64::MAX };

    pub fn number(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.sequence)
    }

    pub fn of_number(number: u128) -> Self {
        Self { ms: (number >> 64) as u64, sequence: number as u64 }
    }

    pub fn next(self) -> Option<Self> {
        self.number().checked_add(1).map(Self::of_number)
    }

    pub fn previous(self) -> Option<Self> {
        self.number().checked_sub(1).map(Self::of_number)
    }

    #[inline]
    pub fn text(self) -> IdText {
        let (mut text, mut digits) = (IdText { bytes: [b'-'; 41], len: 0 }, itoa::Buffer::new());
        for (gap, number) in [(0, self.ms), (1, self.sequence)] {
            let (start, digits) = (text.len + gap, digits.format(number).as_bytes());
            text.len = start + digits.len();
            text.bytes[start..text.len].copy_from_slice(digits);
        }
        text
    }
}

impl AsRef<[u8]> for IdText {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
