//! How the general types of value are read from words and written back.
//!
//! The error texts are what CONFIG SET replies, so they are Valkey's.

use std::ffi::OsString;
use std::fmt::Display;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use super::words::Word;

/// How many words a directive takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Word,
    Words,
    /// Several words, and each directive adds to the ones before it; `""` empties the list.
    Repeated,
}

/// A way to read and write a field of type `T`. Reading what `lines` gives restores the value.
pub trait Kind<T> {
    fn shape(&self) -> Shape;
    /// The form of the value, for `--help` and error messages.
    fn hint(&self) -> String;
    fn read(&self, field: &mut T, words: &[Word]) -> Result<(), String>;
    fn lines(&self, field: &T) -> Vec<Vec<Word>>;
}

/// Implements [`Kind`] for a value of one word.
macro_rules! one_word {
    (
        impl$(<$generic:ident>)? for $kind:ty as $type:ty $(where [$($bound:tt)*])?;
        hint($this:pat) $hint:block parse($with:pat, $word:ident) $parse:block show($value:ident) $show:block
    ) => {
        impl$(<$generic>)? Kind<$type> for $kind $(where $($bound)*)? {
            fn shape(&self) -> Shape {
                Shape::Word
            }
            fn hint(&self) -> String {
                let $this = self;
                $hint.into()
            }
            fn read(&self, field: &mut $type, words: &[Word]) -> Result<(), String> {
                let ($with, $word) = (self, words.concat());
                *field = $parse;
                Ok(())
            }
            fn lines(&self, $value: &$type) -> Vec<Vec<Word>> {
                vec![vec![$show.into()]]
            }
        }
    };
}
pub(super) use one_word;

/// `yes` or `no`.
pub struct YesNo;

one_word! {
    impl for YesNo as bool;
    hint(_) { "yes|no" }
    parse(_, word) {
        match word.to_ascii_lowercase().as_slice() {
            b"yes" => true,
            b"no" => false,
            _ => return Err("argument must be 'yes' or 'no'".into()),
        }
    }
    show(value) { if *value { "yes" } else { "no" } }
}

/// An integer between two inclusive bounds.
pub struct Int(pub i64, pub i64);

one_word! {
    impl<T> for Int as T where [T: TryFrom<i64> + Display];
    hint(_) { "N" }
    parse(Int(min, max), word) {
        within(integer(&word).ok_or("argument couldn't be parsed into an integer")?, *min, *max)?
    }
    show(value) { value.to_string() }
}

/// A number of bytes between two inclusive bounds, with an optional unit such as `mb`.
pub struct Size(pub i64, pub i64);

one_word! {
    impl<T> for Size as T where [T: TryFrom<i64> + Display];
    hint(_) { "BYTES" }
    parse(Size(min, max), word) { within(bytes(&word).ok_or("argument must be a memory value")?, *min, *max)? }
    show(value) { value.to_string() }
}

/// An amount of memory, which may be a share of another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allowance {
    Bytes(usize),
    Percent(usize),
}

impl Default for Allowance {
    fn default() -> Self {
        Self::Bytes(0)
    }
}

impl Allowance {
    #[inline]
    pub fn bytes(self, whole: usize) -> usize {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => whole / 100 * percent,
        }
    }
}

/// A number of bytes as for [`Size`], or a percentage.
pub struct SizeOrShare;

one_word! {
    impl for SizeOrShare as Allowance;
    hint(_) { "BYTES|N%" }
    parse(_, word) {
        match (word.strip_suffix(b"%").and_then(unsigned), bytes(&word)) {
            (Some(101..), _) => return Err("percentage argument must be less or equal to 100".into()),
            (Some(0), _) => Allowance::Bytes(0),
            (Some(percent), _) => Allowance::Percent(percent as usize),
            (None, bytes) => Allowance::Bytes(bytes.ok_or("argument must be a memory or percent value")? as usize),
        }
    }
    show(value) {
        match value {
            Allowance::Bytes(bytes) => bytes.to_string(),
            Allowance::Percent(percent) => format!("{percent}%"),
        }
    }
}

/// File permissions in octal.
pub struct Permissions;

one_word! {
    impl for Permissions as u32;
    hint(_) { "OCTAL" }
    parse(_, word) {
        let mode = str::from_utf8(&word).ok().and_then(|text| u32::from_str_radix(text, 8).ok());
        mode.filter(|mode| *mode <= 0o777).ok_or("argument must be an octal number between 0 and 777")?
    }
    show(value) { format!("{value:o}") }
}

/// Any one word, with its placeholder for `--help`. The field is a `String`, a `PathBuf` or raw bytes.
pub struct Text(pub &'static str);

one_word! {
    impl for Text as String;
    hint(Text(placeholder)) { *placeholder }
    parse(_, word) { String::from_utf8(word).map_err(|_| "argument must be valid UTF-8")? }
    show(value) { value.as_str() }
}

one_word! {
    impl for Text as PathBuf;
    hint(Text(placeholder)) { *placeholder }
    parse(_, word) { OsString::from_vec(word).into() }
    show(value) { value.as_os_str().as_bytes() }
}

one_word! {
    impl for Text as Vec<u8>;
    hint(Text(placeholder)) { *placeholder }
    parse(_, word) { word }
    show(value) { value.as_slice() }
}

/// An enum whose variants have names; `choices!` declares one.
pub trait Choice: Copy + PartialEq + 'static {
    const ALL: &'static [(&'static str, Self)];

    fn name(self) -> &'static str {
        Self::ALL.iter().find(|(_, choice)| *choice == self).map_or("", |(name, _)| name)
    }
}

/// Declares an enum for a setting of kind [`OneOf`].
macro_rules! choices {
    (
        $(#[$doc:meta])*
        $type:ident { $first:ident = $first_name:literal $(, $variant:ident = $name:literal)* $(,)? }
    ) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum $type {
            #[default]
            $first,
            $($variant,)*
        }

        impl $crate::config::kinds::Choice for $type {
            const ALL: &'static [(&'static str, Self)] = &[($first_name, Self::$first), $(($name, Self::$variant),)*];
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
                formatter.write_str($crate::config::kinds::Choice::name(*self))
            }
        }
    };
}
pub(super) use choices;

/// One of the names of a [`Choice`].
pub struct OneOf;

one_word! {
    impl<T> for OneOf as T where [T: Choice];
    hint(_) { names::<T>("|") }
    parse(_, word) {
        let found = T::ALL.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(&word));
        found.ok_or_else(|| format!("argument(s) must be one of the following: {}", names::<T>(", ")))?.1
    }
    show(value) { value.name() }
}

fn names<T: Choice>(separator: &str) -> String {
    T::ALL.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(separator)
}

fn within<T: TryFrom<i64>>(number: i64, min: i64, max: i64) -> Result<T, String> {
    let fitting = (min..=max).contains(&number).then(|| T::try_from(number).ok()).flatten();
    fitting.ok_or_else(|| format!("argument must be between {min} and {max} inclusive"))
}

pub fn integer(word: &[u8]) -> Option<i64> {
    str::from_utf8(word).ok()?.parse().ok()
}

pub fn unsigned(word: &[u8]) -> Option<u64> {
    integer(word)?.try_into().ok()
}

/// Reads a size such as `100MB`. As in Redis, `k` is 1000 and `kb` is 1024.
pub fn bytes(word: &[u8]) -> Option<i64> {
    let (digits, unit) = word.split_at(word.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let factor = match unit.to_ascii_lowercase().as_slice() {
        b"" | b"b" => 1,
        b"k" => 1_000,
        b"kb" => 1 << 10,
        b"m" => 1_000_000,
        b"mb" => 1 << 20,
        b"g" => 1_000_000_000,
        b"gb" => 1 << 30,
        _ => return None,
    };
    integer(digits)?.checked_mul(factor)
}

/// The word that spells `value`.
pub fn word(value: impl Display) -> Word {
    value.to_string().into_bytes()
}
