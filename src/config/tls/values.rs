//! The types of the `tls-*` settings.

use crate::config::Config;
use crate::config::kinds::{Kind, Shape, choices, one_word};
use crate::config::words::Word;
use rustls::SupportedProtocolVersion;
use rustls::version::{TLS12, TLS13};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

choices! {
    /// Whether a client has to show a certificate. One that is asked for and shown must be trusted.
    ClientCertificates { Required = "yes", Ignored = "no", Optional = "optional" }
}

/// A path that differs from itself each time it is set, since setting it again is how a file is reloaded.
#[derive(Clone, Default, PartialEq)]
pub struct TlsFile {
    name: Word,
    serial: u64,
}

impl TlsFile {
    pub(super) fn path(&self, config: &Config) -> Option<PathBuf> {
        (!self.name.is_empty()).then(|| config.dir.join(OsStr::from_bytes(&self.name)))
    }
}

pub struct FilePath;

static SERIAL: AtomicU64 = AtomicU64::new(1);

one_word! {
    impl for FilePath as TlsFile;
    hint(_) { "PATH" }
    parse(_, name) { TlsFile { name, serial: SERIAL.fetch_add(1, Relaxed) } }
    show(value) { value.name.as_slice() }
}

const VERSIONS: [(&str, &SupportedProtocolVersion); 2] = [("TLSv1.2", &TLS12), ("TLSv1.3", &TLS13)];

/// Which of `VERSIONS` are named; none means all. It is its own kind.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Protocols([bool; VERSIONS.len()]);

impl Protocols {
    fn named(self) -> impl Iterator<Item = (&'static str, &'static SupportedProtocolVersion)> {
        VERSIONS.into_iter().zip(self.0).filter_map(|(version, is_named)| is_named.then_some(version))
    }

    pub(super) fn versions(self) -> Vec<&'static SupportedProtocolVersion> {
        let named = if self == Self::default() { Self([true; _]) } else { self };
        named.named().map(|(_, version)| version).collect()
    }
}

one_word! {
    impl for Protocols as Protocols;
    hint(_) { "\"TLSv1.2 TLSv1.3\"" }
    parse(_, word) {
        let mut protocols = Protocols::default();
        for name in word.split(u8::is_ascii_whitespace).filter(|name| !name.is_empty()) {
            let at = VERSIONS.iter().position(|(known, _)| known.as_bytes().eq_ignore_ascii_case(name));
            protocols.0[at.ok_or("only TLSv1.2 and TLSv1.3 are supported")?] = true;
        }
        protocols
    }
    show(value) { value.named().map(|(name, _)| name).collect::<Vec<_>>().join(" ") }
}
