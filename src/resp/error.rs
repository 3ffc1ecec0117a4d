//! The one error type of commands. It holds the exact wire text, error code first.

use std::borrow::Cow;

pub type Result<T = (), E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Cow<'static, [u8]>);

impl Error {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const NOT_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const NOT_POSITIVE: Self = Self::fixed("ERR value is out of range, must be positive");
    pub const OVERFLOW: Self = Self::fixed("ERR increment or decrement would overflow");
    pub const WRONG_TYPE: Self = Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const DB_OUT_OF_RANGE: Self = Self::fixed("ERR DB index is out of range");
    pub const TOO_LONG: Self = Self::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)");
    pub const OUT_OF_MEMORY: Self = Self::fixed("OOM command not allowed when used memory > 'maxmemory'.");
    pub const READ_ONLY: Self = Self::fixed("READONLY You can't write against a read only replica.");
    pub const NO_AUTH: Self = Self::fixed("NOAUTH Authentication required.");

    /// `text` starts with its code, as in `ERR syntax error`.
    pub const fn fixed(text: &'static str) -> Self {
        Self(Cow::Borrowed(text.as_bytes()))
    }

    /// `text` starts with its code. It may quote a client: line breaks are blanked when it is written.
    #[cold]
    pub fn new(text: impl Into<Vec<u8>>) -> Self {
        Self(Cow::Owned(text.into()))
    }

    /// An error that quotes a client's bytes, which need not be UTF-8, between two texts.
    #[cold]
    pub fn quoting(before: &str, quoted: &[u8], after: &str) -> Self {
        let end = memchr::memchr(0, quoted).unwrap_or(quoted.len());
        Self::new([before.as_bytes(), &quoted[..end], after.as_bytes()].concat())
    }

    #[cold]
    pub fn arity(command: &str) -> Self {
        Self::new(format!("ERR wrong number of arguments for '{command}' command"))
    }

    #[cold]
    pub fn expire_time(command: &str) -> Self {
        Self::new(format!("ERR invalid expire time in '{command}' command"))
    }

    #[cold]
    pub fn subcommand_syntax(command: &str, subcommand: &[u8]) -> Self {
        let before = "ERR unknown subcommand or wrong number of arguments for '";
        Self::quoting(before, subcommand, &format!("'. Try {command} HELP."))
    }

    /// Goes on with a second word that is quoted.
    pub fn and_quoting(self, word: &[u8], after: &str) -> Self {
        Self::new([self.text(), Self::quoting("", word, after).text()].concat())
    }

    pub fn text(&self) -> &[u8] {
        &self.0
    }

    /// The first word, such as `ERR` or `WRONGTYPE`.
    pub fn code(&self) -> &[u8] {
        self.0.split(|&byte| byte == b' ').next().unwrap_or_default()
    }
}

impl std::fmt::Display for Error {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&String::from_utf8_lossy(&self.0))
    }
}
