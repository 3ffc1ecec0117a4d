//! Running a library's top level, which can do little but call `register_function`.

use std::time::{Duration, Instant};

use super::api::fail;
use super::sandbox::{self, LOAD_GLOBALS, RUN_GLOBALS};
use super::{Code, Host, compile};
use crate::lua::ffi::{Kind, Lua, Outcome, Slot};
use crate::lua::shebang::ScriptFlags;
use crate::resp::{Args, Error, Reply, Result};

const LOAD_TIME_LIMIT: Duration = Duration::from_millis(500);

/// One call of `register_function`.
pub struct Registration {
    pub name: Vec<u8>,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
    /// The line that defines the function, if it has no upvalues.
    pub closed_at: Option<u32>,
    pub(super) callback: Slot,
}

/// The host of code that is being loaded, to which no command is available.
#[derive(Default)]
pub struct Loading {
    deadline: Option<Instant>,
}

impl Loading {
    const REFUSAL: Error = Error::fixed("ERR commands cannot be run while a library loads");

    pub fn timed() -> Loading {
        Loading { deadline: Some(Instant::now() + LOAD_TIME_LIMIT) }
    }
}

impl Host for Loading {
    fn call(&mut self, _: Args, reply: &mut Reply) {
        reply.error(&Self::REFUSAL);
    }

    fn permits(&mut self, _: Args) -> Option<bool> {
        Some(false)
    }

    fn set_propagation(&mut self, _: bool, _: bool) -> Result {
        Err(Self::REFUSAL)
    }

    fn poll(&mut self) -> Result {
        let late = self.deadline.is_some_and(|deadline| Instant::now() > deadline);
        if late { Err(Error::fixed("ERR FUNCTION LOAD timeout")) } else { Ok(()) }
    }
}

pub fn load(lua: &mut Lua, code: &Code) -> Result<Vec<Registration>> {
    compile(lua, code, c"@user_function", "ERR Error compiling function: ")?;
    lua.with_run(|_, run| run.registered = Some(Vec::new()));
    sandbox::use_globals(lua, LOAD_GLOBALS);
    let succeeded = lua.call(0, true, None);
    sandbox::use_globals(lua, RUN_GLOBALS);
    lua.with_run(|lua, run| {
        let functions = run.registered.take().unwrap_or_default();
        let Err(failure) = run.conclude(lua, succeeded) else { return Ok(functions) };
        functions.into_iter().for_each(|function| lua.release(function.callback));
        Err(Error::quoting("ERR Error registering functions: ", failure.error.text(), ""))
    })
}

pub fn register_function(lua: &mut Lua) -> Outcome {
    if lua.with_run(|_, run| run.registered.is_none()) {
        return Err(fail(lua, "server.register_function can only be called on FUNCTION LOAD command"));
    }
    let function = match lua.top() {
        1 => named_arguments(lua),
        2 => positional_arguments(lua),
        _ => Err("wrong number of arguments to server.register_function"),
    };
    let function = function.map_err(|problem| fail(lua, problem))?;
    lua.with_run(|lua, run| {
        let registered = run.registered.get_or_insert_default();
        let description = function.description.as_ref().map_or(0, Vec::len);
        run.registered_bytes += size_of::<Registration>() + function.name.len() + description;
        registered.push(function);
        lua.check_memory(run.registered_bytes).map(|()| 0)
    })
}

/// Pops the callback.
fn registration(lua: &mut Lua, name: Vec<u8>, description: Option<Vec<u8>>, flags: ScriptFlags) -> Registration {
    Registration { name, description, flags, closed_at: lua.line_of_closed_function(-1), callback: lua.keep() }
}

fn positional_arguments(lua: &mut Lua) -> Result<Registration, &'static str> {
    let name = lua.text(1).ok_or("first argument to server.register_function must be a string")?.to_vec();
    if lua.kind(2) != Kind::Function {
        return Err("second argument to server.register_function must be a function");
    }
    Ok(registration(lua, name, None, ScriptFlags::empty()))
}

fn named_arguments(lua: &mut Lua) -> Result<Registration, &'static str> {
    const CALLBACK: i32 = 2;
    if lua.kind(1) != Kind::Table {
        return Err("calling server.register_function with a single argument is only applicable to Lua table \
                    (representing named arguments).");
    }
    let (mut name, mut description, mut flags) = (None, None, ScriptFlags::empty());
    lua.push_nil();
    lua.push_nil();
    while lua.next(1) {
        let key = lua.string(-2).ok_or("named argument key given to server.register_function is not a string")?;
        let text = |problem| lua.text(-1).map(<[u8]>::to_vec).ok_or(problem).map(Some);
        match &key.to_ascii_lowercase()[..] {
            b"function_name" => {
                name = text("function_name argument given to server.register_function must be a string")?
            }
            b"description" => {
                description = text("description argument given to server.register_function must be a string")?
            }
            b"flags" => flags = read_flags(lua)?,
            b"callback" if lua.kind(-1) == Kind::Function => {
                lua.push_copy(-1);
                lua.replace(CALLBACK);
            }
            b"callback" => return Err("callback argument given to server.register_function must be a function"),
            _ => return Err("unknown argument given to server.register_function"),
        }
        lua.pop(1);
    }
    let name = name.ok_or("server.register_function must get a function name argument")?;
    if lua.is_nil(CALLBACK) {
        return Err("server.register_function must get a callback argument");
    }
    Ok(registration(lua, name, description, flags))
}

fn read_flags(lua: &mut Lua) -> Result<ScriptFlags, &'static str> {
    if lua.kind(-1) != Kind::Table {
        return Err("flags argument to server.register_function must be a table representing function flags");
    }
    let (mut flags, mut position) = (ScriptFlags::empty(), 1);
    while lua.get_element(-1, position) != Kind::Nil {
        flags |=
            lua.text(-1).and_then(|name| ScriptFlags::named(&name.to_ascii_lowercase())).ok_or("unknown flag given")?;
        lua.pop(1);
        position += 1;
    }
    lua.pop(1);
    Ok(flags)
}
