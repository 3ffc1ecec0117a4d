//! The `redis` table, also called `server`.

use super::run::{COUNTED_FIELD, ScriptRun};
use super::{from_reply, library};
use crate::config::REDIS_VERSION;
use crate::lua::ffi::{Lua, Outcome, Raise, number};
use crate::resp::Protocol;
use crate::text::float;

const TO_LOG: i64 = 1;
const TO_REPLICAS: i64 = 2;

const LOG_LEVELS: [(&str, log::Level); 4] = [
    ("LOG_DEBUG", log::Level::Trace),
    ("LOG_VERBOSE", log::Level::Debug),
    ("LOG_NOTICE", log::Level::Info),
    ("LOG_WARNING", log::Level::Warn),
];

/// Pushes the table that scripts and functions see.
pub fn push(lua: &mut Lua) {
    push_common(lua);
    lua.set_natives(&[
        ("call", |lua| if call(lua)? { Ok(1) } else { Err(Raise::Top) }),
        ("pcall", |lua| call(lua).map(|_| 1)),
        ("error_reply", |lua| reply_table(lua, |lua, text| push_error(lua, text.strip_prefix(b"-").unwrap_or(text)))),
        ("status_reply", |lua| reply_table(lua, |lua, text| push_wrapped(lua, "ok", |lua| lua.push_string(text)))),
        ("sha1hex", sha1_hex),
        ("setresp", set_protocol),
        ("set_repl", set_propagation),
        ("acl_check_cmd", check_permission),
        // Effects are all that is ever replicated, and no debugger is ever attached.
        ("replicate_commands", |lua| answer(lua, true)),
        ("breakpoint", |lua| answer(lua, false)),
        ("debug", |_| Ok(0)),
    ]);
    let targets = [("NONE", 0), ("AOF", TO_LOG), ("SLAVE", TO_REPLICAS), ("REPLICA", TO_REPLICAS)];
    for (name, value) in targets.into_iter().chain([("ALL", TO_LOG | TO_REPLICAS)]) {
        lua.push_number(value as f64);
        lua.set_field(-2, &format!("REPL_{name}"));
    }
}

/// Pushes the table that a library's top level sees.
pub fn push_for_loading(lua: &mut Lua) {
    push_common(lua);
    lua.set_natives(&[("register_function", library::register_function)]);
}

fn push_common(lua: &mut Lua) {
    lua.push_table(0, 32);
    lua.set_natives(&[("log", write_log)]);
    for (value, (name, _)) in (0..).zip(LOG_LEVELS) {
        lua.push_number(value.into());
        lua.set_field(-2, name);
    }
    for (name, text) in [("SERVER_NAME", "mayfly"), ("REDIS_VERSION", REDIS_VERSION)] {
        lua.push_string(text);
        lua.set_field(-2, name);
    }
    let parts = REDIS_VERSION.split('.').filter_map(|part| part.parse::<f64>().ok());
    lua.push_number(parts.fold(0.0, |number, part| number * 256.0 + part));
    lua.set_field(-2, "REDIS_VERSION_NUM");
}

/// Pushes `{field = value}`.
pub fn push_wrapped(lua: &mut Lua, field: &str, push_value: impl FnOnce(&mut Lua)) {
    lua.push_table(0, 1);
    push_value(lua);
    lua.set_field(-2, field);
}

/// Pushes an error table. A text of one word gets the code `ERR`.
fn push_error(lua: &mut Lua, text: &[u8]) {
    let end = text.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1);
    let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
    push_wrapped(lua, "err", |lua| lua.push_string([code, &text[..end]].concat()));
}

/// An error as the API raises it: in a table, and without a position.
pub fn fail(lua: &mut Lua, message: &str) -> Raise {
    push_error(lua, format!("ERR {message}").as_bytes());
    Raise::Top
}

fn answer(lua: &mut Lua, value: bool) -> Outcome {
    lua.push_boolean(value);
    Ok(1)
}

/// Runs the command in the arguments, pushes its reply, and says whether that is anything but an error.
fn call(lua: &mut Lua) -> Result<bool, Raise> {
    lua.with_run(|lua, run| {
        match read_command(lua, run) {
            Err(Raise::Top) => return Ok(false),
            outcome => outcome?,
        }
        lua.truncate(0);
        let reply = &mut run.buffers.reply;
        run.host.call(run.buffers.command.args(), reply);
        from_reply::push(lua, &reply.bytes);
        lua.check_memory(0)?;
        let failed = reply.bytes.starts_with(b"-");
        if failed {
            lua.push_boolean(true);
            lua.set_field(-2, COUNTED_FIELD);
        }
        Ok(!failed)
    })
}

fn read_command(lua: &mut Lua, run: &mut ScriptRun) -> Result<(), Raise> {
    if lua.top() == 0 {
        return Err(fail(lua, "Please specify at least one argument for this call"));
    }
    run.clear_buffers();
    let command = &mut run.buffers.command;
    for argument in 1..=lua.top() {
        if let Some(word) = lua.string(argument) {
            // This also fails once the script is interrupted, so a killed script runs no more commands.
            lua.check_memory(command.byte_len() + word.len())?;
            command.push(word);
            continue;
        }
        let Some(value) = lua.number(argument) else {
            return Err(fail(lua, "Command arguments must be strings or integers"));
        };
        if let Some(integer) = number::exact(value).filter(|integer| integer.unsigned_abs() <= 1 << 62) {
            command.push(itoa::Buffer::new().format(integer).as_bytes());
        } else {
            let mut text = Vec::new();
            float::write_double(&mut text, value);
            command.push(&text);
        }
    }
    Ok(())
}

/// Bad arguments give an error table too, which is returned and not raised.
fn reply_table(lua: &mut Lua, push_table: fn(&mut Lua, &[u8])) -> Outcome {
    match lua.string(1).filter(|_| lua.top() == 1).map(<[u8]>::to_vec) {
        Some(text) => push_table(lua, &text),
        None => push_error(lua, b"ERR wrong number or type of arguments"),
    }
    Ok(1)
}

fn sha1_hex(lua: &mut Lua) -> Outcome {
    if lua.top() != 1 {
        return Err(fail(lua, "wrong number of arguments"));
    }
    lua.push_string(sha1_smol::Sha1::from(lua.text(1).unwrap_or_default()).digest().to_string());
    Ok(1)
}

fn only_argument(lua: &mut Lua, function: &str) -> Result<i64, Raise> {
    if lua.top() != 1 {
        return Err(fail(lua, &format!("server.{function}() requires one argument.")));
    }
    Ok(lua.number(1).map_or(0, number::truncate))
}

fn set_protocol(lua: &mut Lua) -> Outcome {
    let protocol = match only_argument(lua, "setresp")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(fail(lua, "RESP version must be 2 or 3.")),
    };
    lua.with_run(|_, run| run.buffers.reply.protocol = protocol);
    Ok(0)
}

fn set_propagation(lua: &mut Lua) -> Outcome {
    let targets = only_argument(lua, "set_repl")?;
    if targets & !(TO_LOG | TO_REPLICAS) != 0 {
        return Err(fail(lua, "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE."));
    }
    let outcome = lua.with_run(|_, run| run.host.set_propagation(targets & TO_LOG != 0, targets & TO_REPLICAS != 0));
    outcome.map(|()| 0).map_err(|error| {
        push_error(lua, error.text());
        Raise::Top
    })
}

fn check_permission(lua: &mut Lua) -> Outcome {
    let permitted =
        lua.with_run(|lua, run| read_command(lua, run).map(|()| run.host.permits(run.buffers.command.args())));
    match permitted? {
        Some(permitted) => answer(lua, permitted),
        None => Err(fail(lua, "Invalid command passed to server.acl_check_cmd()")),
    }
}

fn write_log(lua: &mut Lua) -> Outcome {
    if lua.top() < 2 {
        return Err(fail(lua, "server.log() requires two arguments or more."));
    }
    let Some(level) = lua.number(1) else { return Err(fail(lua, "First argument must be a number (log level).")) };
    let Some(&(_, level)) = LOG_LEVELS.get(number::truncate(level) as usize) else {
        return Err(fail(lua, "Invalid log level."));
    };
    if log::log_enabled!(level) {
        let line = (2..=lua.top()).filter_map(|argument| lua.text(argument)).flat_map(|word| b" ".iter().chain(word));
        // As in Redis, a log line is cut short. Line breaks would let a script forge others.
        let line: Vec<u8> = line.skip(1).take(1024).map(|&byte| if byte < b' ' { b' ' } else { byte }).collect();
        log::log!(level, "{}", String::from_utf8_lossy(&line));
    }
    Ok(0)
}
