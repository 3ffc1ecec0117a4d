//! The `#!lua ...` line: the flags of a script, the name of a library.

use crate::resp::{Error, Result};
use crate::text::words;

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        /// Every script may do that here.
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl ScriptFlags {
    /// In the order of their bits.
    const NAMES: [&str; 5] = ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

    pub fn named(name: &[u8]) -> Option<ScriptFlags> {
        Self::from_bits(1 << Self::NAMES.iter().position(|known| known.as_bytes() == name)?)
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        self.iter().map(|flag| Self::NAMES[flag.bits().trailing_zeros() as usize])
    }
}

/// The first line of some source.
struct Shebang {
    engine: Vec<u8>,
    options: Vec<Vec<u8>>,
    length: usize,
}

impl Shebang {
    /// `source` starts with `#!`. The errors are those for a line without an end and for unbalanced quotes.
    fn read(source: &[u8], [unended, unbalanced]: [&'static str; 2]) -> Result<Shebang> {
        let length = memchr::memchr(b'\n', source).ok_or(Error::fixed(unended))?;
        let mut options = words::split(&source[..length]).map_err(|_| Error::fixed(unbalanced))?.into_iter();
        let engine = options.next().unwrap_or_default().into_iter().skip("#!".len()).collect();
        Ok(Shebang { engine, options: options.collect(), length })
    }

    fn is_lua(&self) -> bool {
        self.engine.eq_ignore_ascii_case(b"lua")
    }
}

/// A script's flags, if it has a shebang, and where its body starts.
pub fn of_script(source: &[u8]) -> Result<(Option<ScriptFlags>, usize)> {
    if !source.starts_with(b"#!") {
        return Ok((None, 0));
    }
    let shebang = Shebang::read(source, ["ERR Invalid script shebang", "ERR Invalid engine in script shebang"])?;
    let mut flags = ScriptFlags::empty();
    for option in &shebang.options {
        let unknown = || Error::quoting("ERR Unknown lua shebang option: ", option, "");
        let names = option.strip_prefix(b"flags=").ok_or_else(unknown)?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            let unexpected = || Error::quoting("ERR Unexpected flag in script shebang: ", name, "");
            flags |= ScriptFlags::named(name).ok_or_else(unexpected)?;
        }
    }
    if !shebang.is_lua() {
        return Err(Error::quoting("ERR Could not find scripting engine '", &shebang.engine, "'"));
    }
    Ok((Some(flags), shebang.length))
}

/// A library's name, and where its body starts.
pub fn of_library(source: &[u8]) -> Result<(String, usize)> {
    if !source.starts_with(b"#!") {
        return Err(Error::fixed("ERR Missing library metadata"));
    }
    let shebang = Shebang::read(source, ["ERR Invalid library metadata"; 2])?;
    let mut name = None;
    for option in &shebang.options {
        let value = option.split_at_checked("name=".len()).filter(|(key, _)| key.eq_ignore_ascii_case(b"name="));
        let (_, value) = value.ok_or_else(|| Error::quoting("ERR Invalid metadata value given: ", option, ""))?;
        if name.replace(value).is_some() {
            return Err(Error::fixed("ERR Invalid metadata value, name argument was given multiple times"));
        }
    }
    let name = identifier("Library", name.ok_or(Error::fixed("ERR Library name was not given"))?)?;
    if !shebang.is_lua() {
        return Err(Error::quoting("ERR Engine '", &shebang.engine, "' not found"));
    }
    Ok((name, shebang.length))
}

/// Checks the name of a library or a function.
pub fn identifier(what: &str, name: &[u8]) -> Result<String> {
    if name.is_empty() || !name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err(Error::new(format!(
            "ERR {what} names can only contain letters, numbers, or underscores(_) and must be at least one character long"
        )));
    }
    Ok(String::from_utf8_lossy(name).into_owned())
}
