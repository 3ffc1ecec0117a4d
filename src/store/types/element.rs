//! The bytes of a set's member or a hash's value: borrowed, or spelt out from a packed integer.

use std::ops::Deref;

#[derive(Clone, Copy)]
pub enum Element<'a> {
    Stored(&'a [u8]),
    Digits { len: u8, text: [u8; 20] },
}

impl Element<'_> {
    #[inline]
    pub(super) fn of_integer(value: i64) -> Self {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(value).as_bytes();
        let mut text = [0; 20];
        text[..digits.len()].copy_from_slice(digits);
        Self::Digits { len: digits.len() as u8, text }
    }
}

impl Deref for Element<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Stored(bytes) => bytes,
            Self::Digits { len, text } => &text[..usize::from(*len)],
        }
    }
}

impl PartialEq for Element<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Element<'_> {}

impl std::hash::Hash for Element<'_> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl AsRef<[u8]> for Element<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
