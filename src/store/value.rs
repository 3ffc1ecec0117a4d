//! The values that a key can hold, owned and borrowed.

use super::memory::janitor;
use super::types::{Hash, List, Set, ZSet};
use crate::config::EventClasses;

/// A value that takes more than this many frees to drop goes to the janitor.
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
            janitor::dispose(self);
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

/// A value type other than a string. A key never holds an empty one.
pub trait Collection: Default + 'static {
    const KIND: Kind;
    fn len(&self) -> usize;
    fn is_empty(&self) -> bool;
    fn into_value(self) -> Value;
    fn from_ref(value: ValueRef<'_>) -> Option<&Self>;
    fn from_mut(value: ValueMut<'_>) -> Option<&mut Self>;
}

macro_rules! collections {
    ($($name:ident),*) => {$(
        impl Collection for $name {
            const KIND: Kind = Kind::$name;

            fn len(&self) -> usize {
                $name::len(self)
            }

            fn is_empty(&self) -> bool {
                $name::is_empty(self)
            }

            fn into_value(self) -> Value {
                Value::$name(self)
            }

            fn from_ref(value: ValueRef<'_>) -> Option<&Self> {
                if let ValueRef::$name(found) = value { Some(found) } else { None }
            }

            fn from_mut(value: ValueMut<'_>) -> Option<&mut Self> {
                if let ValueMut::$name(found) = value { Some(found) } else { None }
            }
        }
    )*};
}

collections!(List, Hash, Set, ZSet);
