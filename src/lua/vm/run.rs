//! The state of one run of a script, and the server as that run sees it.

use super::Registration;
use crate::lua::ffi::{Context, Kind, Lua};
use crate::lua::libs::cjson;
use crate::lua::libs::random::Random;
use crate::resp::{Args, Error, OwnedArgs, Protocol, Reply, Result};

/// Buffers that have grown past this are not kept for the next run.
const KEPT_BUFFER_BYTES: usize = 64 * 1024;

/// Marks the error table of a failed command, whose error the statistics have counted already.
pub const COUNTED_FIELD: &str = "ignore_error_stats_update";

/// The server, to a running script. Only [`Host::poll`] is used while a library loads.
pub trait Host {
    /// Runs a command and writes its reply, which may be an error.
    fn call(&mut self, command: Args, reply: &mut Reply);

    /// Whether the user may run the command, if it exists.
    fn permits(&mut self, command: Args) -> Option<bool>;

    /// Chooses where the effects of later commands go.
    fn set_propagation(&mut self, to_log: bool, to_replicas: bool) -> Result;

    /// Called every 20,000 instructions. An error ends the script.
    fn poll(&mut self) -> Result;
}

/// How a run failed.
pub struct Failure {
    pub error: Error,
    /// Whether it only passes on the error of a command.
    pub counted: bool,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        Failure { error, counted: false }
    }
}

impl Failure {
    /// The failure that the table on top stands for, given its `err` field.
    pub(super) fn from_table(lua: &mut Lua, error: Error) -> Failure {
        lua.get_field(-1, COUNTED_FIELD);
        let counted = lua.truthy(-1);
        lua.pop(1);
        Failure { error, counted }
    }

    pub(super) fn located(self, run: &ScriptRun) -> Failure {
        let Some((source, line)) = &run.location else { return self };
        Failure { error: Error::quoting("", self.error.text(), &format!(" script: on {source}:{line}.")), ..self }
    }
}

/// A nested command and its reply.
#[derive(Default)]
pub struct Buffers {
    pub command: OwnedArgs,
    pub reply: Reply,
}

pub struct ScriptRun<'a> {
    pub(super) host: &'a mut dyn Host,
    pub(super) buffers: &'a mut Buffers,
    /// The functions registered so far, while a library loads.
    pub(super) registered: Option<Vec<Registration>>,
    pub(super) registered_bytes: usize,
    interruption: Option<Error>,
    /// Whether the hook or the collector's settings were changed, or memory ran out.
    pub(super) untidy: bool,
    /// The source and line at which the script failed.
    location: Option<(String, u32)>,
    pub json: cjson::Settings,
    pub random: Option<Random>,
}

impl Context for ScriptRun<'static> {
    type Value<'a> = ScriptRun<'a>;

    fn must_stop(lua: &mut Lua) -> bool {
        lua.with_run(|lua, run| run.poll(lua))
    }
}

impl Lua<'_> {
    /// Lends out the current run.
    pub fn with_run<T>(&mut self, body: impl FnOnce(&mut Self, &mut ScriptRun) -> T) -> T {
        self.with_context::<ScriptRun<'static>, T>(body)
    }
}

impl<'a> ScriptRun<'a> {
    pub(super) fn new(host: &'a mut dyn Host, buffers: &'a mut Buffers) -> Self {
        buffers.reply.protocol = Protocol::Resp2;
        let json = cjson::Settings::default();
        ScriptRun {
            host,
            buffers,
            registered: None,
            registered_bytes: 0,
            interruption: None,
            untidy: false,
            location: None,
            json,
            random: None,
        }
    }

    /// The protocol that the script has chosen with `setresp`.
    pub(super) fn protocol(&self) -> Protocol {
        self.buffers.reply.protocol
    }

    /// Whether the script must stop.
    pub(super) fn poll(&mut self, lua: &Lua) -> bool {
        if self.interruption.is_none()
            && let Err(error) = self.host.poll()
        {
            self.note_location(lua);
            self.interruption = Some(error);
            self.untidy = true;
        }
        self.interruption.is_some()
    }

    /// Remembers the line that the script is at, looking past the native functions that it has called.
    pub(super) fn note_location(&mut self, lua: &Lua) {
        let innermost = || (0..3).map_while(|level| lua.frame(level)).find_map(|call| Some((call.source, call.line?)));
        self.location = self.location.take().or_else(innermost);
    }

    /// Empties the buffers for the next command.
    pub(super) fn clear_buffers(&mut self) {
        let Buffers { command, reply } = self.buffers;
        if command.byte_len().max(reply.bytes.capacity()) > KEPT_BUFFER_BYTES {
            (*command, reply.bytes) = Default::default();
        }
        command.clear();
        reply.bytes.clear();
    }

    /// Turns the outcome of the script's call, whose result or error is on top, into a failure if it is one.
    pub(super) fn conclude(&mut self, lua: &mut Lua, succeeded: bool) -> Result<(), Failure> {
        if let Some(error) = self.interruption.take() {
            return Err(error.into());
        }
        if succeeded {
            return Ok(());
        }
        self.untidy |= lua.string(-1) == Some(b"not enough memory");
        let text = match lua.kind(-1) {
            Kind::Table => {
                lua.get_field(-1, "err");
                let error = Error::quoting("", lua.text(-1).unwrap_or(b"ERR unknown error"), "");
                lua.pop(1);
                return Err(Failure::from_table(lua, error));
            }
            Kind::Boolean if lua.truthy(-1) => b"true",
            Kind::Boolean => &b"false"[..],
            kind => lua.text(-1).unwrap_or(kind.name().as_bytes()),
        };
        Err(Error::quoting("ERR ", text, "").into())
    }

    /// Ends the run, and says whether the interpreter needs tidying.
    pub(super) fn finish(&mut self) -> bool {
        self.clear_buffers();
        self.untidy
    }
}
