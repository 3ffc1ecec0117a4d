//! The command table: all families' rows, found by name.

mod checked;
mod key_ranges;
mod key_spec;
mod row;

pub(crate) use key_spec::keys;
pub use key_spec::{Find, KeyFlags, KeySpec};
pub(crate) use row::flags;
pub use row::{Command, Flags, Group, Merge, Reach, Route, Routing};

use crate::acl::{CommandName, CommandNames};
use crate::resp::{Args, Error};
use hashbrown::HashMap;
use row::Derived;

const SHORT_SLOTS: usize = 1024;
const MAX_NAME_BYTES: usize = 64;

pub struct Table {
    rows: &'static [Command],
    names: CommandNames,
    by_name: HashMap<&'static [u8], &'static Command>,
    /// Names of up to eight letters, packed into a word. A name that collides is only in `by_name`.
    short: Box<[(u64, Option<&'static Command>); SHORT_SLOTS]>,
}

/// Why a request names no runnable command.
pub struct Unknown {
    pub error: Error,
    /// The command, where only the number of words is wrong.
    pub command: Option<&'static Command>,
}

/// The first `len` bytes of `bytes`, from one to eight, in lower case if they are letters.
#[inline]
fn pack(bytes: [u8; 8], len: usize) -> u64 {
    (u64::from_le_bytes(bytes) | 0x2020_2020_2020_2020) & (u64::MAX >> (64 - 8 * len))
}

#[inline]
fn slot(packed: u64) -> usize {
    (packed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SHORT_SLOTS.ilog2())) as usize
}

fn derive(id: usize, row: &Command, all: &[Command]) -> Derived {
    let first_only = matches!(row.keys, [KeySpec { find: Find::Range { first: 1, last: 1, .. }, .. }]);
    let plain = !row.flags.intersects(Flags::BLOCKING | Flags::PARKS | Flags::MAY_WRITE);
    let single_key = first_only && plain && matches!(row.route, Route::Keys);
    let constant_time = row.flags.contains(Flags::FAST) || single_key && row.group == Group::String;
    Derived {
        id,
        single_key,
        quick: constant_time && plain || matches!(row.route, Route::Split(_)),
        has_subcommands: all.iter().any(|other| other.name.split_once('|').is_some_and(|(name, _)| name == row.name)),
    }
}

impl Table {
    /// The rows stay for the life of the process.
    pub fn new<'a>(families: impl IntoIterator<Item = &'a [Command]>) -> Self {
        let all: Vec<Command> = families.into_iter().flatten().copied().collect();
        let rows = all.iter().enumerate().map(|(id, row)| Command { derived: derive(id, row, &all), ..*row });
        let rows: &'static [Command] = rows.collect::<Vec<_>>().leak();
        let name = |row: &Command| CommandName {
            name: row.name,
            categories: row.all_categories(),
            has_subcommands: row.derived.has_subcommands,
        };
        let names = CommandNames(rows.iter().map(name).collect());
        let mut table = Self { rows, names, by_name: HashMap::new(), short: Box::new([(0, None); SHORT_SLOTS]) };
        for row in rows {
            let name = row.name.as_bytes();
            assert!(table.by_name.insert(name, row).is_none(), "two rows are named {}", row.name);
            if let Route::Split(_) = row.route {
                let to_the_end = matches!(row.keys, [KeySpec { find: Find::Range { first: 1, last: -1, .. }, .. }]);
                assert!(to_the_end, "{} is split, so its keys must run from word 1 to the end", row.name);
            }
            if name.len() <= 8 && name.iter().all(u8::is_ascii_lowercase) && !row.derived.has_subcommands {
                let packed = pack(std::array::from_fn(|at| name.get(at).copied().unwrap_or(0)), name.len());
                if let free @ (_, None) = &mut table.short[slot(packed)] {
                    *free = (packed, Some(row));
                }
            }
        }
        table
    }

    /// Every command and subcommand, indexed by id.
    pub fn rows(&self) -> &'static [Command] {
        self.rows
    }

    /// The commands as ACL rules name them.
    pub fn names(&self) -> &CommandNames {
        &self.names
    }

    /// By full name in any letter case, such as `GET` or `config|get`.
    pub fn get(&self, name: &[u8]) -> Option<&'static Command> {
        self.joined(&[name])
    }

    fn joined(&self, parts: &[&[u8]]) -> Option<&'static Command> {
        let (mut name, mut len) = ([0; MAX_NAME_BYTES], 0);
        for part in parts {
            name.get_mut(len..len + part.len())?.copy_from_slice(part);
            len += part.len();
        }
        name[..len].make_ascii_lowercase();
        self.by_name.get(&name[..len]).copied()
    }

    /// The row for a request of at least one word, with its arity checked.
    #[inline(always)]
    pub fn resolve(&self, args: Args<'_>) -> Result<&'static Command, Unknown> {
        self.resolve_short(args).map_or_else(|| self.resolve_slowly(args), Ok)
    }

    /// Like `resolve`, in a few instructions, for most commands with short names.
    #[inline(always)]
    pub fn resolve_short(&self, args: Args<'_>) -> Option<&'static Command> {
        let (bytes, spans) = args.raw();
        let (start, len) = (spans[0].start as usize, spans[0].len as usize);
        let packed = pack(*bytes.get(start..start + 8).filter(|_| (1..=8).contains(&len))?.first_chunk()?, len);
        let (name, command) = self.short[slot(packed)];
        command.filter(|command| name == packed && command.accepts(args.len()))
    }

    #[inline(never)]
    fn resolve_slowly(&self, args: Args<'_>) -> Result<&'static Command, Unknown> {
        let unknown = |error| Unknown { error, command: None };
        let named = self.get(&args[0]).filter(|command| !command.name.contains('|'));
        let mut command = named.ok_or_else(|| unknown(unknown_command(args)))?;
        if let Some(word) = args.get(1).filter(|_| command.derived.has_subcommands) {
            command = self.joined(&[&args[0], b"|", word]).ok_or_else(|| {
                let advice = format!("'. Try {} HELP.", command.name.to_ascii_uppercase());
                unknown(Error::quoting("ERR unknown subcommand '", quotable(word, 128), &advice))
            })?;
        }
        if !command.accepts(args.len()) {
            return Err(Unknown { error: Error::arity(command.name), command: Some(command) });
        }
        Ok(command)
    }
}

fn quotable(word: &[u8], max_len: usize) -> &[u8] {
    let word = &word[..word.len().min(max_len)];
    &word[..memchr::memchr(0, word).unwrap_or(word.len())]
}

fn unknown_command(args: Args<'_>) -> Error {
    let mut listed = Vec::new();
    for word in args.from(1) {
        let Some(room @ 1..) = 128usize.checked_sub(listed.len()) else { break };
        listed.extend([b"'", quotable(word, room), b"' "].concat());
    }
    Error::new([b"ERR unknown command '", quotable(&args[0], 128), b"', with args beginning with: ", &listed].concat())
}
