//! The values that a key can hold, owned and borrowed.
//!
//! To add a type, implement [`Collection`] for it and name it in `variants!`. No match on a type has a wildcard arm,
//! here, in the entry's layout or in the snapshot format, so the compiler then lists all that is missing.

use super::types::{Hash, List, Set, ZSet};
use crate::config::EventClasses;
use crate::memory::lazy_free;

/// A value that takes more than this many frees to drop goes to the lazy-free thread.
const FREE_ON_CORE_EFFORT: usize = 256;
const BYTES_PER_FREE_EFFORT: usize = 32 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    List,
    Hash,
    Set,
    ZSet,
}

impl Kind {
    /// The name that TYPE gives.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::List => "list",
            Self::Hash => "hash",
            Self::Set => "set",
            Self::ZSet => "zset",
        }
    }

    pub fn event_class(self) -> EventClasses {
        match self {
            Self::String => EventClasses::STRING,
            Self::List => EventClasses::LIST,
            Self::Hash => EventClasses::HASH,
            Self::Set => EventClasses::SET,
            Self::ZSet => EventClasses::ZSET,
        }
    }
}

#[derive(Clone)]
pub enum Value {
    String(Vec<u8>),
    List(List),
    Hash(Hash),
    Set(Set),
    ZSet(ZSet),
}

#[derive(Clone, Copy)]
pub enum ValueRef<'a> {
    String(&'a [u8]),
    List(&'a List),
    Hash(&'a Hash),
    Set(&'a Set),
    ZSet(&'a ZSet),
}

pub enum ValueMut<'a> {
    String(&'a mut [u8]),
    /// A string with an allocation of its own, which can grow in place.
    LongString(&'a mut Vec<u8>),
    List(&'a mut List),
    Hash(&'a mut Hash),
    Set(&'a mut Set),
    ZSet(&'a mut ZSet),
}

impl Value {
    pub fn as_ref(&self) -> ValueRef<'_> {
        match self {
            Self::String(bytes) => ValueRef::String(bytes),
            Self::List(list) => ValueRef::List(list),
            Self::Hash(hash) => ValueRef::Hash(hash),
            Self::Set(set) => ValueRef::Set(set),
            Self::ZSet(zset) => ValueRef::ZSet(zset),
        }
    }

    /// Drops the value, off the core where that would take long.
    pub fn dispose(self) {
        let effort = match &self {
            Self::String(bytes) => bytes.capacity() / BYTES_PER_FREE_EFFORT,
            Self::List(list) => list.free_effort(),
            Self::Hash(hash) => hash.free_effort(),
            Self::Set(set) => set.free_effort(),
            Self::ZSet(zset) => zset.free_effort(),
        };
        if effort > FREE_ON_CORE_EFFORT {
            lazy_free::dispose(self);
        }
    }
}

impl<'a> ValueRef<'a> {
    pub fn string(self) -> Option<&'a [u8]> {
        if let Self::String(bytes) = self { Some(bytes) } else { None }
    }

    pub fn kind(self) -> Kind {
        match self {
            Self::String(_) => Kind::String,
            Self::List(_) => Kind::List,
            Self::Hash(_) => Kind::Hash,
            Self::Set(_) => Kind::Set,
            Self::ZSet(_) => Kind::ZSet,
        }
    }

    pub fn to_owned(self) -> Value {
        match self {
            Self::String(bytes) => Value::String(bytes.to_vec()),
            Self::List(list) => Value::List(list.clone()),
            Self::Hash(hash) => Value::Hash(hash.clone()),
            Self::Set(set) => Value::Set(set.clone()),
            Self::ZSet(zset) => Value::ZSet(zset.clone()),
        }
    }
}

/// A key holds another type of value than the one asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WrongType;

/// What a value type other than a string supplies to the store. `Clone` is what COPY does. A key never holds an
/// empty collection.
pub trait Collection: Variant + Default + Clone + Send + 'static {
    fn len(&self) -> usize;

    fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The name that OBJECT ENCODING gives.
    fn encoding(&self) -> &'static str;

    /// The bytes that it holds outside its entry. For a large one this may be an estimate.
    fn heap_bytes(&self) -> usize;

    /// About how many allocations a drop frees.
    fn free_effort(&self) -> usize;
}

/// Ties a type to its variant of [`Kind`], [`Value`], [`ValueRef`] and [`ValueMut`].
pub trait Variant: Sized {
    const KIND: Kind;
    fn into_value(self) -> Value;
    fn from_ref(value: ValueRef<'_>) -> Result<&Self, WrongType>;
    fn from_mut(value: ValueMut<'_>) -> Result<&mut Self, WrongType>;
}

macro_rules! variants {
    ($($name:ident),*) => {$(
        impl Variant for $name {
            const KIND: Kind = Kind::$name;

            fn into_value(self) -> Value {
                Value::$name(self)
            }

            fn from_ref(value: ValueRef<'_>) -> Result<&Self, WrongType> {
                if let ValueRef::$name(found) = value { Ok(found) } else { Err(WrongType) }
            }

            fn from_mut(value: ValueMut<'_>) -> Result<&mut Self, WrongType> {
                if let ValueMut::$name(found) = value { Ok(found) } else { Err(WrongType) }
            }
        }
    )*};
}

variants!(List, Hash, Set, ZSet);
