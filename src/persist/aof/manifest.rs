//! The manifest of a multi-part log, as Redis 7 writes it: which files make up the log, in order.
//!
//! ```text
//! file appendonly.aof.2.base.rdb seq 2 type b
//! file appendonly.aof.5.incr.aof seq 5 type i
//! ```
//!
//! Replacing the manifest is the one step that changes which files count.

use std::fmt;

use crate::config::words;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LogFile {
    pub(crate) name: String,
    pub(crate) sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Manifest {
    /// The data as of the last rewrite.
    pub(crate) base: Option<LogFile>,
    /// The commands since, oldest file first.
    pub(crate) increments: Vec<LogFile>,
    /// Files that a rewrite has superseded and that are yet to be removed.
    pub(crate) history: Vec<LogFile>,
}

impl Manifest {
    pub(crate) fn parse(text: &[u8]) -> Result<Manifest, String> {
        let mut manifest = Manifest::default();
        for (line, words) in words::directives(text) {
            words.and_then(|words| Ok(manifest.add(&words)?)).map_err(|problem| format!("line {line}: {problem}"))?;
        }
        if manifest.parts().next().is_none() {
            return Err("it names no file".into());
        }
        Ok(manifest)
    }

    fn add(&mut self, words: &[words::Word]) -> Result<(), &'static str> {
        const MALFORMED: &str = "expected `file NAME seq NUMBER type b|i|h`";
        let (pairs, []) = words.as_chunks() else { return Err(MALFORMED) };
        let field = |name: &[u8]| {
            let [_, value] = pairs.iter().find(|[key, _]| key.eq_ignore_ascii_case(name)).ok_or(MALFORMED)?;
            str::from_utf8(value).map_err(|_| MALFORMED)
        };
        let name = field(b"file")?;
        let sequence = field(b"seq")?.parse::<i64>().ok().and_then(|n| u64::try_from(n).ok()).ok_or(MALFORMED)?;
        if name.contains('/') {
            return Err("a file name cannot be a path");
        }
        if self.parts().chain(&self.history).any(|part| part.name == name) {
            return Err("a file is named twice");
        }
        let part = LogFile { name: name.into(), sequence };
        match field(b"type")? {
            "b" if self.base.is_some() => return Err("there is more than one base file"),
            "b" => self.base = Some(part),
            "i" if self.increments.last().is_some_and(|last| last.sequence >= sequence) => {
                return Err("the files are out of order");
            }
            "i" => self.increments.push(part),
            "h" => self.history.push(part),
            _ => return Err(MALFORMED),
        }
        Ok(())
    }

    /// The files to load, in order.
    pub(crate) fn parts(&self) -> impl Iterator<Item = &LogFile> {
        self.base.iter().chain(&self.increments)
    }

    pub(crate) fn next_base(&self, stem: &str) -> LogFile {
        self.part_after(self.base.as_ref(), stem, "base.rdb")
    }

    pub(crate) fn next_increment(&self, stem: &str) -> LogFile {
        self.part_after(self.increments.last(), stem, "incr.aof")
    }

    /// Skips names in use, which an edited manifest may hold under any sequence number.
    fn part_after(&self, last: Option<&LogFile>, stem: &str, suffix: &str) -> LogFile {
        let mut sequence = last.map_or(0, |last| last.sequence);
        loop {
            sequence += 1;
            let name = format!("{stem}.{sequence}.{suffix}");
            if self.parts().all(|part| part.name != name) {
                return LogFile { name, sequence };
            }
        }
    }
}

impl fmt::Display for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (parts, kind) in [(self.base.as_slice(), 'b'), (&self.history, 'h'), (&self.increments, 'i')] {
            for LogFile { name, sequence } in parts {
                writeln!(f, "file {} seq {sequence} type {kind}", words::join(&[name.clone().into()]))?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_it_writes() {
        let text = "file \"a b.1.base.rdb\" seq 1 type b\nfile old seq 1 type h\nfile a.2.incr.aof seq 2 type i\n";
        let manifest = Manifest::parse(text.as_bytes()).unwrap();
        assert_eq!(manifest.to_string(), text);
        assert_eq!(manifest.next_increment("a").name, "a.3.incr.aof");
    }

    #[test]
    fn skips_comments_and_fields_of_later_versions() {
        let manifest = Manifest::parse(b"# note\nfile a seq 1 type i startoffset 0 endoffset 9\n").unwrap();
        assert_eq!(manifest.increments, [LogFile { name: "a".into(), sequence: 1 }]);
    }

    #[test]
    fn refuses_what_would_load_wrongly() {
        for second in ["file b seq 1 type i", "file a seq 3 type h", "file ../b seq 3 type i", "file b seq 3", "x"] {
            let error = Manifest::parse(format!("file a seq 2 type i\n{second}\n").as_bytes()).unwrap_err();
            assert!(error.starts_with("line 2"), "{second}: {error}");
        }
        assert!(Manifest::parse(b"").is_err());
    }
}
