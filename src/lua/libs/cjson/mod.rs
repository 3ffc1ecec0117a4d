//! `cjson`: JSON with the interface and the error texts of Lua CJSON 2.1.
//!
//! An instance keeps its settings in a table that is the upvalue of its functions. The global instance has none and
//! uses the current run's, so that no script sees what another one set, whichever core ran it.

mod decode;
mod encode;

use crate::lua::ffi::{Kind, Lua, Native, Outcome, Raise, UPVALUE};

#[derive(Clone, Copy)]
enum Setting {
    /// Write excessively sparse arrays as objects rather than fail.
    SparseConvert,
    SparseRatio,
    SparseSafe,
    EncodeMaxDepth,
    DecodeMaxDepth,
    NumberPrecision,
    /// Only reported back: whether a buffer is reused changes no result.
    KeepBuffer,
    /// An index into [`SWITCH`].
    EncodeInvalidNumbers,
    DecodeInvalidNumbers,
}

const SWITCH: [&str; 3] = ["off", "on", "null"];

/// One value for each [`Setting`].
#[derive(Clone, Copy)]
pub struct Settings([i32; 9]);

impl Default for Settings {
    fn default() -> Self {
        Settings([0, 2, 10, 1000, 1000, 14, 1, 0, 1])
    }
}

impl Settings {
    fn get(&self, setting: Setting) -> i32 {
        self.0[setting as usize]
    }

    /// The settings of the instance whose function is running.
    fn current(lua: &mut Lua) -> Settings {
        if lua.is_nil(UPVALUE) {
            return lua.with_run(|_, run| run.json);
        }
        let mut settings = Settings::default();
        for (position, value) in (1..).zip(&mut settings.0) {
            lua.get_element(UPVALUE, position);
            *value = lua.number(-1).map_or(*value, |number| number as i32);
            lua.pop(1);
        }
        settings
    }
}

const FUNCTIONS: [(&str, Native); 10] = [
    ("encode", |lua| one_argument(lua).and_then(|settings| encode::encode(lua, settings))),
    ("decode", |lua| one_argument(lua).and_then(|settings| decode::decode(lua, settings))),
    ("encode_sparse_array", |lua| {
        use Setting::{SparseConvert, SparseRatio, SparseSafe};
        configure(
            lua,
            &[(SparseConvert, Switch(2)), (SparseRatio, Range(0, i32::MAX)), (SparseSafe, Range(0, i32::MAX))],
        )
    }),
    ("encode_max_depth", |lua| configure(lua, &[(Setting::EncodeMaxDepth, Range(1, i32::MAX))])),
    ("decode_max_depth", |lua| configure(lua, &[(Setting::DecodeMaxDepth, Range(1, i32::MAX))])),
    ("encode_number_precision", |lua| configure(lua, &[(Setting::NumberPrecision, Range(1, 14))])),
    ("encode_keep_buffer", |lua| configure(lua, &[(Setting::KeepBuffer, Switch(2))])),
    ("encode_invalid_numbers", |lua| configure(lua, &[(Setting::EncodeInvalidNumbers, Switch(3))])),
    ("decode_invalid_numbers", |lua| configure(lua, &[(Setting::DecodeInvalidNumbers, Switch(2))])),
    ("new", |lua| {
        lua.push_table(0, 0);
        push_instance(lua);
        Ok(1)
    }),
];

pub fn open(lua: &mut Lua) {
    lua.push_nil();
    push_instance(lua);
}

/// Replaces the settings table, or nil, on top with an instance that uses it.
fn push_instance(lua: &mut Lua) {
    lua.push_table(0, 13);
    for (name, function) in FUNCTIONS {
        lua.push_copy(-2);
        lua.push_closure(function);
        lua.set_field(-2, name);
    }
    for (name, value) in [("_NAME", "cjson"), ("_VERSION", "2.1.0")] {
        lua.push_string(value);
        lua.set_field(-2, name);
    }
    lua.push_null();
    lua.set_field(-2, "null");
    lua.replace(-2);
}

fn one_argument(lua: &mut Lua) -> Result<Settings, Raise> {
    if lua.top() == 1 { Ok(Settings::current(lua)) } else { Err(Raise::argument(1, "expected 1 argument")) }
}

use Domain::{Range, Switch};

#[derive(Clone, Copy)]
enum Domain {
    Range(i32, i32),
    /// A boolean, or one of this many names from [`SWITCH`].
    Switch(usize),
}

impl Domain {
    fn read(self, lua: &Lua, argument: i32) -> Result<i32, Raise> {
        match self {
            Range(low, high) => i32::try_from(lua.check_integer(argument)?)
                .ok()
                .filter(|value| (low..=high).contains(value))
                .ok_or_else(|| Raise::argument(1, format!("expected integer between {low} and {high}"))),
            Switch(_) if lua.kind(argument) == Kind::Boolean => Ok(lua.truthy(argument).into()),
            Switch(choices) => {
                let given = lua.check_text(argument)?;
                let choice = SWITCH[..choices].iter().position(|name| name.as_bytes() == given);
                let invalid =
                    || Raise::argument(argument, format!("invalid option '{}'", String::from_utf8_lossy(given)));
                choice.map(|choice| choice as i32).ok_or_else(invalid)
            }
        }
    }
}

/// Changes the settings for which an argument is given, and returns all their values.
fn configure(lua: &mut Lua, parameters: &[(Setting, Domain)]) -> Outcome {
    let (count, given) = (parameters.len() as i32, lua.top());
    if given > count {
        return Err(Raise::argument(count + 1, "found too many arguments"));
    }
    for (argument, &(setting, domain)) in (1..).zip(parameters) {
        if argument <= given && !lua.is_nil(argument) {
            let value = domain.read(lua, argument)?;
            if lua.is_nil(UPVALUE) {
                lua.with_run(|_, run| run.json.0[setting as usize] = value);
            } else {
                lua.push_number(value.into());
                lua.set_element(UPVALUE, setting as i32 + 1);
            }
        }
        match (domain, Settings::current(lua).get(setting)) {
            (Range(..), value) => lua.push_number(value.into()),
            (Switch(_), value @ ..2) => lua.push_boolean(value == 1),
            (Switch(_), _) => lua.push_string(SWITCH[2]),
        }
    }
    Ok(count)
}
