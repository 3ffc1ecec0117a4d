//! What the analysis knows of values, and of the places that hold them.
//!
//! A place starts as `Nil`, takes the first value that it is given, and becomes `Other` when it is given a different
//! one. It never goes back, so passes over the source come to an end. `None` means "no proof".

use hashbrown::HashMap;

/// A table constructor, a function or a declaration, by where it stands in the source.
pub type Site = usize;

/// The site of `KEYS`, which stands nowhere.
pub const KEYS: Site = usize::MAX;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Value<'a> {
    /// Nil, or nothing yet. Whatever could reach a key fails on it.
    Nil,
    Other,
    Text(&'a [u8]),
    /// A declared key, or nil.
    Key,
    Table(Site),
    Function(Site),
    /// `redis` or `server`.
    Api,
    /// `redis.call` or `redis.pcall`.
    Call,
    /// `table`, and `table.insert`.
    TableLibrary,
    Insert,
    /// `pairs` or `ipairs`.
    Iterate,
    Unpack,
    /// A standard function that neither changes a table nor keeps it.
    Inspect,
    /// Any number of unknown values: a call's results, or `...`.
    Several,
    /// Any number of declared keys.
    SeveralKeys,
    /// The results of `ipairs`, the second of which is the table.
    Iterator(Site),
}

impl Value<'_> {
    /// The value cut to one result.
    pub fn single(self) -> Self {
        match self {
            Self::SeveralKeys => Self::Key,
            Self::Several | Self::Iterator(_) => Self::Other,
            value => value,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Place<'a> {
    /// The nth name that a statement or a function declares.
    Variable(Site, usize),
    /// A function's only result. It is `Other` where that is not known, or there may be several.
    Result(Site),
    /// It is `Other` once code that is not followed may call the function.
    Callers(Site),
    /// A table's field of this name; without a name, what is stored under a key that is not known.
    Field(Site, Option<&'a [u8]>),
    /// All of a table's fields together.
    AnyField(Site),
}

#[derive(Default)]
pub struct Facts<'a> {
    values: HashMap<Place<'a>, Value<'a>>,
    pub parameter_counts: HashMap<Site, usize>,
    /// Some place has changed during this pass.
    pub have_grown: bool,
    pub may_push: bool,
}

impl<'a> Facts<'a> {
    pub fn get(&self, place: Place<'a>) -> Value<'a> {
        let stored = |place| self.values.get(&place).copied().unwrap_or(Value::Nil);
        match (place, stored(place)) {
            (Place::Field(table, Some(_)), Value::Nil) => stored(Place::Field(table, None)),
            (Place::Field(table, Some(_)), _) if stored(Place::Field(table, None)) == Value::Other => Value::Other,
            (_, value) => value,
        }
    }

    /// Notes that a place may hold a value. Tables hold only keys and `Other`.
    pub fn store(&mut self, place: Place<'a>, mut value: Value<'a>) -> Option<()> {
        if let Place::Field(table, _) = place {
            if !matches!(value, Value::Nil | Value::Key) {
                self.escape(std::mem::replace(&mut value, Value::Other))?;
            }
            self.store(Place::AnyField(table), value)?;
        }
        match self.values.get(&place).copied() {
            old if value == Value::Nil || old == Some(value) => Some(()),
            Some(Value::Other) => self.escape(value),
            old => {
                self.have_grown = true;
                self.values.insert(place, if old.is_some() { Value::Other } else { value });
                old.map_or(Some(()), |old| self.escape(old).and_then(|()| self.escape(value)))
            }
        }
    }

    /// The value passes to code that is not followed. That may fill a table with anything and call a function with
    /// anything, and must not get the means to run commands.
    pub fn escape(&mut self, value: Value<'a>) -> Option<()> {
        match value {
            Value::Api | Value::Call => None,
            Value::Table(table) | Value::Iterator(table) => self.store(Place::Field(table, None), Value::Other),
            Value::Function(function) => self.store(Place::Callers(function), Value::Other),
            _ => Some(()),
        }
    }

    pub fn escape_all(&mut self, values: &[Value<'a>]) -> Option<()> {
        values.iter().try_for_each(|&value| self.escape(value))
    }

    /// Gives each of `places` its share of a list of expressions, whose last may stand for several values.
    pub fn assign(&mut self, places: impl Iterator<Item = Option<Place<'a>>>, values: &[Value<'a>]) -> Option<()> {
        let filler = match values.last() {
            Some(&iterator @ Value::Iterator(_)) => self.escape(iterator).map(|()| Value::Other)?,
            Some(last @ (Value::Several | Value::SeveralKeys)) => last.single(),
            _ => Value::Nil,
        };
        let values = values.iter().map(|value| value.single()).chain(std::iter::repeat(filler));
        places.zip(values).try_for_each(|(place, value)| match place {
            Some(place) => self.store(place, value),
            None => self.escape(value),
        })
    }
}
