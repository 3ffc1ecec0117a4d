//! An interpreter's lifetime, its counting allocator and its instruction hook.

use std::alloc::{self, Layout};
use std::any::TypeId;
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr::{self, NonNull};

use mlua::ffi;

use super::{Kind, Lua};

/// How many instructions pass between two looks at the clock and the kill switch.
const HOOK_INTERVAL: c_int = 20_000;
const ALIGNMENT: usize = 8;

/// What the interpreter's user keeps during one [`State::enter`], for its native functions to reach.
pub trait Context: 'static {
    /// The value, which may hold borrows.
    type Value<'a>;

    fn must_stop(lua: &mut Lua) -> bool;
}

/// A [`Context`] and its value, with the type erased.
#[derive(Clone, Copy)]
struct Entered {
    context: TypeId,
    value: NonNull<()>,
    must_stop: fn(&mut Lua) -> bool,
}

/// What callbacks from Lua can reach. It is the allocator's user data.
pub(super) struct Control {
    pub used: Cell<usize>,
    pub limit: Cell<usize>,
    /// True while Lua code, rather than Rust code, is the innermost frame.
    pub in_lua: Cell<bool>,
    entered: Cell<Option<Entered>>,
}

/// One interpreter.
pub struct State {
    raw: *mut ffi::lua_State,
    control: NonNull<Control>,
}

// SAFETY: the interpreter and `Control` are owned, use no thread-local state, and are reached only through `&mut self`.
unsafe impl Send for State {}

impl State {
    /// An interpreter with the base, coroutine, table, string, math and os libraries as Lua ships them.
    pub fn new() -> State {
        let control = Control {
            used: Cell::new(0),
            limit: Cell::new(usize::MAX),
            in_lua: Cell::new(false),
            entered: Cell::new(None),
        };
        let control = NonNull::from(Box::leak(Box::new(control)));
        // SAFETY: `control` outlives the interpreter. The allocator cannot fail yet, so none of these calls raises.
        unsafe {
            let raw = ffi::lua_newstate(allocate, control.as_ptr().cast());
            for open in [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math, ffi::luaopen_os]
            {
                ffi::lua_pushcfunction(raw, open);
                ffi::lua_call(raw, 0, 0);
            }
            ffi::lua_sethook(raw, Some(hook), ffi::LUA_MASKCOUNT, HOOK_INTERVAL);
            State { raw, control }
        }
    }

    pub fn lua(&mut self) -> Lua<'_> {
        // SAFETY: `new` made this interpreter, and `&mut self` makes the handle the only one.
        unsafe { Lua::new(self.raw) }
    }

    /// Runs `body` with `value` reachable from native functions and the hook, and scripts held to `limit` bytes.
    pub fn enter<C: Context, T>(
        &mut self,
        value: &mut C::Value<'_>,
        limit: usize,
        body: impl FnOnce(&mut Lua) -> T,
    ) -> T {
        let mut lua = self.lua();
        lua.control.limit.set(limit);
        lua.control.entered.set(Some(Entered {
            context: TypeId::of::<C>(),
            value: NonNull::from(value).cast(),
            must_stop: C::must_stop,
        }));
        let result = body(&mut lua);
        lua.control.entered.set(None);
        result
    }
}

impl Drop for State {
    fn drop(&mut self) {
        // SAFETY: no handle outlives `self`, and `control` is freed after its last user.
        unsafe {
            ffi::lua_close(self.raw);
            drop(Box::from_raw(self.control.as_ptr()));
        }
    }
}

impl Lua<'_> {
    fn entered(&self) -> Entered {
        self.control.entered.get().expect("Lua code runs only inside State::enter")
    }

    /// Lends out the context's value. There is none outside [`State::enter`], or while it is lent already.
    pub fn with_context<C: Context, T>(&mut self, body: impl FnOnce(&mut Self, &mut C::Value<'_>) -> T) -> T {
        let entered = self.entered();
        assert!(entered.context == TypeId::of::<C>());
        self.control.entered.set(None);
        // SAFETY: `enter` holds the exclusive borrow of a value of this type, and taking the pointer away keeps this
        // loan the only one.
        let result = body(self, unsafe { entered.value.cast().as_mut() });
        self.control.entered.set(Some(entered));
        result
    }

    /// Asks whether the script must stop. If so, every allocation fails from now on and the hook fires at every
    /// instruction, so that no `pcall` keeps the script alive.
    pub fn interrupted(&mut self) -> bool {
        let interrupted = (self.entered().must_stop)(self);
        if interrupted {
            self.control.limit.set(0);
            self.set_hook_interval(1);
        }
        interrupted
    }

    /// Undoes the effect of an interruption on the main thread.
    pub fn restore_hook(&mut self) {
        self.set_hook_interval(HOOK_INTERVAL);
    }

    fn set_hook_interval(&mut self, instructions: c_int) {
        // SAFETY: this only sets fields of a live thread.
        unsafe { ffi::lua_sethook(self.raw, Some(hook), ffi::LUA_MASKCOUNT, instructions) };
    }

    pub fn memory(&self) -> usize {
        self.control.used.get()
    }

    /// Collects everything, and undoes whatever a script did to the collector's settings.
    pub fn collect_garbage(&mut self) {
        const DEFAULT_PERCENT: c_int = 200;
        // SAFETY: no finalisers exist.
        unsafe {
            ffi::lua_gc(self.raw, ffi::LUA_GCSETPAUSE, DEFAULT_PERCENT);
            ffi::lua_gc(self.raw, ffi::LUA_GCSETSTEPMUL, DEFAULT_PERCENT);
            ffi::lua_gc(self.raw, ffi::LUA_GCRESTART, 0);
            ffi::lua_gc(self.raw, ffi::LUA_GCCOLLECT, 0);
        }
    }

    /// Compiles source text, and pushes the function or, returning false, the message.
    pub fn compile(&mut self, source: &[u8], chunk_name: &std::ffi::CStr) -> bool {
        // Lua takes a chunk that opens with ESC for bytecode. After a space it is a plain syntax error.
        let spaced;
        let source = if source.starts_with(b"\x1b") {
            spaced = [b" ", source].concat();
            &spaced
        } else {
            source
        };
        self.make_room();
        // SAFETY: loading is a protected call, and there is room for its result.
        self.protected(|raw| unsafe {
            ffi::luaL_loadbuffer(raw, source.as_ptr().cast(), source.len(), chunk_name.as_ptr())
        })
    }

    /// Calls the value below the top `arguments`, and leaves its results or, returning false, its error.
    /// `handler` is the index of a message handler.
    pub fn call(&mut self, arguments: c_int, one_result: bool, handler: Option<c_int>) -> bool {
        assert!(arguments >= 0 && arguments < self.top());
        assert!(handler.is_none_or(|handler| self.kind(handler) == Kind::Function));
        let results = if one_result { 1 } else { ffi::LUA_MULTRET };
        // SAFETY: the function and its arguments are on the stack, and errors end at this call.
        self.protected(|raw| unsafe { ffi::lua_pcall(raw, arguments, results, handler.unwrap_or(0)) })
    }

    fn protected(&mut self, call: impl FnOnce(*mut ffi::lua_State) -> c_int) -> bool {
        self.control.in_lua.set(true);
        let status = call(self.raw);
        self.control.in_lua.set(false);
        status == ffi::LUA_OK
    }
}

/// Stops an interrupted script with a memory error: any other kind would run the script's `xpcall` handler with
/// hooks switched off, where it could loop for ever.
unsafe extern "C-unwind" fn hook(raw: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua calls this on a thread of ours, with spare stack slots. Nothing here needs dropping at the jump.
    unsafe {
        let mut lua = Lua::new(raw);
        lua.control.in_lua.set(false);
        let interrupted = lua.interrupted();
        lua.control.in_lua.set(true);
        if interrupted {
            ffi::lua_newuserdata(raw, 1);
        }
    }
}

unsafe extern "C" fn allocate(
    control: *mut c_void,
    block: *mut c_void,
    old_size: usize,
    new_size: usize,
) -> *mut c_void {
    // SAFETY: `control` is what `State::new` registered.
    let control = unsafe { &*control.cast::<Control>() };
    let used = (control.used.get() - old_size).saturating_add(new_size);
    if new_size > old_size && used > control.limit.get() && control.in_lua.get() {
        return ptr::null_mut();
    }
    let (Ok(old), Ok(new)) =
        (Layout::from_size_align(old_size, ALIGNMENT), Layout::from_size_align(new_size, ALIGNMENT))
    else {
        return ptr::null_mut();
    };
    // SAFETY: Lua 5.1 passes the size that `block` was allocated with, and null exactly when that is zero.
    let moved = unsafe {
        match (block.is_null(), new_size) {
            (true, 0) => ptr::null_mut(),
            (true, _) => alloc::alloc(new),
            (false, 0) => {
                alloc::dealloc(block.cast(), old);
                ptr::null_mut()
            }
            (false, _) => alloc::realloc(block.cast(), old, new_size),
        }
    };
    if moved.is_null() && new_size > 0 {
        return if control.in_lua.get() { ptr::null_mut() } else { alloc::handle_alloc_error(new) };
    }
    control.used.set(used);
    moved.cast()
}
