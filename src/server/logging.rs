//! The log: one line per message in Redis's format, so that existing log parsers keep working.
//!
//! Redis's levels `debug`, `verbose`, `notice` and `warning` are the `log` crate's trace, debug, info and warn.
//! The file is opened for each line, so it can be rotated without telling the server.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use log::{Level, Log, Metadata, Record};

use crate::config::Config;
use crate::runtime::Ctx;
use crate::runtime::services::SettingsListener;

/// Standard output while unset.
static FILE: OnceLock<PathBuf> = OnceLock::new();

static IS_REPLICA: AtomicBool = AtomicBool::new(false);

struct Logger;

/// Keeps the role letter of each line in step with `replicaof`.
pub struct RoleLetter;

impl SettingsListener for RoleLetter {
    fn apply_config(&self, ctx: &mut Ctx<'_>, _old: &Config) {
        note_role(ctx.config());
    }
}

fn note_role(config: &Config) {
    IS_REPLICA.store(config.replicaof.is_some(), Relaxed);
}

/// Finds a log file whose directory is missing, without creating the file.
pub fn check(config: &Config) -> Result<(), String> {
    let path = config.dir.join(&config.logfile);
    match path.parent() {
        Some(directory) if !directory.is_dir() => Err(format!("the log file {} has no directory", path.display())),
        _ => Ok(()),
    }
}

/// Installs the process's logger. Fails if the log file cannot be written.
pub fn init(config: &Config) -> Result<(), String> {
    if !config.logfile.is_empty() {
        let path = config.dir.join(&config.logfile);
        open(&path).map_err(|error| format!("cannot open the log file {}: {error}", path.display()))?;
        FILE.get_or_init(|| path);
    }
    note_role(config);
    log::set_logger(&Logger).map_err(|error| error.to_string())?;
    log::set_max_level(config.loglevel.filter());
    Ok(())
}

/// Says why the process ends, where whoever started it will see that, and in the log file if there is one.
pub fn fatal(message: &str) {
    let _ = writeln!(io::stderr(), "mayfly: {message}");
    if FILE.get().is_some() {
        log::error!("{message}");
    }
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).open(path)
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        // Libraries may log what clients sent, and their routine messages mean nothing to an operator.
        metadata.target().starts_with(env!("CARGO_CRATE_NAME")) || metadata.level() == Level::Error
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let mark = match record.level() {
            Level::Trace => '.',
            Level::Debug => '-',
            Level::Info => '*',
            Level::Warn | Level::Error => '#',
        };
        // Text from a client must not be able to forge a line.
        let message = record.args().to_string().replace(char::is_control, " ");
        let role = if IS_REPLICA.load(Relaxed) { 'S' } else { 'M' };
        let line = format!("{}:{role} {} {mark} {message}\n", std::process::id(), timestamp());
        // A log that cannot be written has nowhere to say so, and is no reason to stop serving.
        let _ = match FILE.get() {
            Some(path) => open(path).and_then(|mut file| file.write_all(line.as_bytes())),
            None => io::stdout().write_all(line.as_bytes()),
        };
    }

    fn flush(&self) {}
}

/// The local time, as in `20 Dec 2026 01:42:22.123`.
fn timestamp() -> String {
    jiff::ZonedDateTime::now().strftime("%d %b %Y %H:%M:%S%.3f").to_string()
}
