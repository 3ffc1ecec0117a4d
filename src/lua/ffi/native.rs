//! Rust functions that scripts can call: their errors, their arguments and the trampoline that enters them.

use std::ffi::{c_int, c_void};

use mlua::ffi;

use super::{Kind, Lua, UPVALUE};

/// How many values on top of the stack a native function returns, or [`FORWARD`].
pub type Outcome = Result<c_int, Raise>;
pub type Native = fn(&mut Lua) -> Outcome;

/// Returned by a guard to have the call finished by the stock Lua function that is its upvalue.
pub const FORWARD: c_int = -1;

/// A Lua error on its way to the trampoline.
#[derive(Debug)]
pub enum Raise {
    /// A message, to be prefixed with the caller's position.
    Located(String),
    /// A message as it stands.
    Bare(String),
    /// A complaint about the argument with this number.
    Argument(c_int, String),
    /// The value on top of the stack.
    Top,
}

impl Raise {
    pub fn located(message: impl Into<String>) -> Raise {
        Raise::Located(message.into())
    }

    pub fn bare(message: &str) -> Raise {
        Raise::Bare(message.into())
    }

    pub fn argument(number: c_int, message: impl Into<String>) -> Raise {
        Raise::Argument(number, message.into())
    }

    #[cold]
    fn push(self, lua: &mut Lua) {
        let located = match self {
            Raise::Top => return,
            Raise::Bare(message) => {
                lua.truncate(0);
                return lua.push_string(message);
            }
            Raise::Located(message) => message,
            Raise::Argument(number, problem) => {
                let (name, shift) =
                    lua.frame(0).map_or(("?".into(), 0), |call| (call.name, c_int::from(call.is_method)));
                format!("bad argument #{} to '{name}' ({problem})", number - shift)
            }
        };
        let caller = lua.frame(1).and_then(|caller| Some(format!("{}:{}: ", caller.short_source, caller.line?)));
        lua.truncate(0);
        lua.push_string(caller.unwrap_or_default() + &located);
    }
}

impl Lua<'_> {
    pub fn push_native(&mut self, function: Native) {
        self.push_nil();
        self.push_closure(function);
    }

    /// Replaces the top value with a function that finds that value at [`UPVALUE`].
    pub fn push_closure(&mut self, function: Native) {
        self.push_pointer(function as *mut c_void);
        self.insert(-2);
        // SAFETY: the two upvalues are on the stack, the first being the pointer that `trampoline` expects.
        unsafe { ffi::lua_pushcclosure(self.raw, trampoline, 2) };
    }

    /// Adds functions to the table on top.
    pub fn set_natives(&mut self, functions: &[(&str, Native)]) {
        for &(name, function) in functions {
            self.push_native(function);
            self.set_field(-2, name);
        }
    }

    /// Puts `guard` in front of the stock function `name` of the table on top. That function has no upvalues.
    pub fn guard(&mut self, name: &str, guard: Native) {
        self.get_field(-1, name);
        self.push_closure(guard);
        self.set_field(-2, name);
    }

    pub fn wrong_type(&self, argument: c_int, expected: &str) -> Raise {
        Raise::argument(argument, format!("{expected} expected, got {}", self.kind(argument).name()))
    }

    pub fn check_number(&self, argument: c_int) -> Result<f64, Raise> {
        self.number(argument).ok_or_else(|| self.wrong_type(argument, "number"))
    }

    pub fn check_integer(&self, argument: c_int) -> Result<i64, Raise> {
        self.check_number(argument).map(super::number::truncate)
    }

    pub fn optional_integer(&self, argument: c_int, default: i64) -> Result<i64, Raise> {
        if self.is_nil(argument) { Ok(default) } else { self.check_integer(argument) }
    }

    pub fn check_text(&self, argument: c_int) -> Result<&[u8], Raise> {
        self.text(argument).ok_or_else(|| self.wrong_type(argument, "string"))
    }

    pub fn check_table(&self, argument: c_int) -> Result<(), Raise> {
        if self.kind(argument) == Kind::Table { Ok(()) } else { Err(self.wrong_type(argument, "table")) }
    }
}

unsafe extern "C-unwind" fn trampoline(raw: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua calls this only for closures made by `push_closure`. The two calls that can jump come last, when
    // this frame holds nothing to drop.
    unsafe {
        let function = std::mem::transmute::<*mut c_void, Native>(ffi::lua_touserdata(raw, ffi::lua_upvalueindex(1)));
        match run(function, Lua::new(raw)) {
            None => ffi::lua_error(raw),
            Some(FORWARD) => ffi::lua_tocfunction(raw, UPVALUE).map_or(0, |stock| stock(raw)),
            Some(results) => results,
        }
    }
}

/// Runs a native function. `None` means that its error is on top of the stack.
fn run(function: Native, mut lua: Lua) -> Option<c_int> {
    lua.note_native_call();
    lua.control.in_lua.set(false);
    let before = lua.memory();
    let mut outcome = function(&mut lua);
    if lua.memory() > before {
        // Otherwise a loop that allocates only in native functions would never meet the limit.
        outcome = lua.check_memory(0).and(outcome);
    }
    let results = outcome.map_err(|error| error.push(&mut lua)).ok();
    lua.control.in_lua.set(true);
    results
}
