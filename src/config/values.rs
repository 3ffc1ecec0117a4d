//! The types of particular settings, each beside the kind that reads it.

use bitflags::bitflags;

use super::kinds::{Kind, Shape, bytes, choices, one_word, unsigned, word};
use super::words::Word;

choices! {
    /// Which driver moves bytes between sockets and the engine.
    IoMode { Auto = "auto", Uring = "uring", Epoll = "epoll" }
}

choices! {
    /// Which keys make room when memory is full.
    EvictionPolicy {
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        AllKeysLru = "allkeys-lru",
        AllKeysLfu = "allkeys-lfu",
        AllKeysRandom = "allkeys-random",
        NoEviction = "noeviction",
    }
}

choices! {
    /// The least severe messages that are logged.
    LogLevel { Debug = "debug", Verbose = "verbose", Notice = "notice", Warning = "warning", Nothing = "nothing" }
}

impl LogLevel {
    pub fn filter(self) -> log::LevelFilter {
        match self {
            Self::Debug => log::LevelFilter::Trace,
            Self::Verbose => log::LevelFilter::Debug,
            Self::Notice => log::LevelFilter::Info,
            Self::Warning => log::LevelFilter::Warn,
            Self::Nothing => log::LevelFilter::Off,
        }
    }
}

choices! {
    /// Whether a service manager is told about the server's state.
    Supervised { No = "no", Systemd = "systemd", Auto = "auto" }
}

choices! {
    /// Which clients may do something dangerous: none, all, or those on loopback and Unix sockets.
    Audience { Nobody = "no", Everybody = "yes", Local = "local" }
}

/// The addresses of `bind`, as they were written.
pub(super) struct Addresses;

impl Kind<Vec<String>> for Addresses {
    fn shape(&self) -> Shape {
        Shape::Words
    }

    fn hint(&self) -> String {
        "ADDRESS...".into()
    }

    fn read(&self, field: &mut Vec<String>, words: &[Word]) -> Result<(), String> {
        let address = |word: &Word| {
            let plausible = word.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:*%".contains(byte));
            if plausible && !word.is_empty() {
                Ok(String::from_utf8_lossy(word).into_owned())
            } else {
                Err(format!("'{}' is not an address; separate addresses with spaces", word.escape_ascii()))
            }
        };
        *field = words.iter().map(address).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn lines(&self, field: &Vec<String>) -> Vec<Vec<Word>> {
        vec![field.iter().map(word).collect()]
    }
}

pub(super) struct Percentiles;

impl Kind<Vec<f64>> for Percentiles {
    fn shape(&self) -> Shape {
        Shape::Words
    }

    fn hint(&self) -> String {
        "PERCENT...".into()
    }

    fn read(&self, field: &mut Vec<f64>, words: &[Word]) -> Result<(), String> {
        let percent = |word: &Word| match crate::text::float::parse_double(word) {
            Some(percent @ 0.0..=100.0) => Ok(percent),
            Some(_) => Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]"),
            None => Err("Invalid latency-tracking-info-percentiles parameters"),
        };
        *field = words.iter().map(percent).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn lines(&self, field: &Vec<f64>) -> Vec<Vec<Word>> {
        vec![field.iter().map(word).collect()]
    }
}

/// A snapshot is due when `seconds` have passed since the last one and there were at least `changes` writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveRule {
    pub seconds: u64,
    pub changes: u64,
}

pub(super) struct SaveRules;

impl Kind<Vec<SaveRule>> for SaveRules {
    fn shape(&self) -> Shape {
        Shape::Repeated
    }

    fn hint(&self) -> String {
        "SECONDS CHANGES ...".into()
    }

    fn read(&self, field: &mut Vec<SaveRule>, words: &[Word]) -> Result<(), String> {
        let rule = |pair: &[Word]| match pair {
            [seconds, changes] => Some(SaveRule {
                seconds: unsigned(seconds).filter(|&seconds| seconds > 0)?,
                changes: unsigned(changes)?,
            }),
            _ => None,
        };
        for pair in words.chunks(2) {
            field.push(rule(pair).ok_or("Invalid save parameters")?);
        }
        Ok(())
    }

    fn lines(&self, field: &Vec<SaveRule>) -> Vec<Vec<Word>> {
        field.iter().map(|rule| vec![word(rule.seconds), word(rule.changes)]).collect()
    }
}

/// Bytes of unread output that end a connection: `hard` at once, `soft` after `soft_seconds`. Zero is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard: usize,
    pub soft: usize,
    pub soft_seconds: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

/// Changes the classes that are named and leaves the others.
pub(super) struct LimitsByClass;

impl Kind<OutputLimits> for LimitsByClass {
    fn shape(&self) -> Shape {
        Shape::Words
    }

    fn hint(&self) -> String {
        "normal|replica|pubsub HARD SOFT SECONDS ...".into()
    }

    fn read(&self, field: &mut OutputLimits, words: &[Word]) -> Result<(), String> {
        let (groups, []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_ascii_lowercase().as_slice() {
                b"normal" => &mut field.normal,
                b"replica" | b"slave" => &mut field.replica,
                b"pubsub" => &mut field.pubsub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
            };
            let (Some(hard), Some(soft), Some(soft_seconds)) = (bytes(hard), bytes(soft), unsigned(seconds)) else {
                return Err("Error in hard, soft or soft_seconds setting in buffer limit configuration.".into());
            };
            *limit = OutputLimit { hard: hard as usize, soft: soft as usize, soft_seconds };
        }
        Ok(())
    }

    fn lines(&self, field: &OutputLimits) -> Vec<Vec<Word>> {
        // Tools that parse CONFIG GET expect the old name of the replica class.
        [("normal", field.normal), ("slave", field.replica), ("pubsub", field.pubsub)]
            .map(|(class, limit)| vec![word(class), word(limit.hard), word(limit.soft), word(limit.soft_seconds)])
            .into()
    }
}

bitflags! {
    /// Which keyspace events are published, and on which of the two families of channels.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct EventClasses: u16 {
        const KEYSPACE = 1 << 0;
        const KEYEVENT = 1 << 1;
        const GENERIC = 1 << 2;
        const STRING = 1 << 3;
        const LIST = 1 << 4;
        const SET = 1 << 5;
        const HASH = 1 << 6;
        const ZSET = 1 << 7;
        const EXPIRED = 1 << 8;
        const EVICTED = 1 << 9;
        const STREAM = 1 << 10;
        const KEY_MISS = 1 << 11;
        const MODULE = 1 << 12;
        const NEW = 1 << 13;
    }
}

impl EventClasses {
    /// In the order in which CONFIG GET writes them; `A` comes first so that it absorbs the classes it stands for.
    const LETTERS: [(u8, Self); 15] = [
        (b'A', Self::all().difference(Self::KEYSPACE.union(Self::KEYEVENT).union(Self::KEY_MISS).union(Self::NEW))),
        (b'g', Self::GENERIC),
        (b'$', Self::STRING),
        (b'l', Self::LIST),
        (b's', Self::SET),
        (b'h', Self::HASH),
        (b'z', Self::ZSET),
        (b'x', Self::EXPIRED),
        (b'e', Self::EVICTED),
        (b't', Self::STREAM),
        (b'd', Self::MODULE),
        (b'n', Self::NEW),
        (b'K', Self::KEYSPACE),
        (b'E', Self::KEYEVENT),
        (b'm', Self::KEY_MISS),
    ];

    fn from_letters(letters: &[u8]) -> Option<Self> {
        letters.iter().map(|given| Some(Self::LETTERS.iter().find(|(letter, _)| letter == given)?.1)).collect()
    }

    fn letters(mut self) -> Word {
        let mut letters = Word::new();
        for (letter, classes) in Self::LETTERS {
            if self.contains(classes) {
                self.remove(classes);
                letters.push(letter);
            }
        }
        letters
    }
}

pub(super) struct EventLetters;

one_word! {
    impl for EventLetters as EventClasses;
    hint(_) { "LETTERS" }
    parse(_, word) { EventClasses::from_letters(&word).ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")? }
    show(value) { value.letters() }
}
