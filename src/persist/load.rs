//! Loads an RDB stream. The caller's thread frames the records, and each shard decodes and stores its own.

use std::io::Read;
use std::ops::Range;

use crossbeam_channel::{Receiver, Sender, unbounded};

use crate::config::EventClasses;
use crate::lua::Scripting;
use crate::lua::libraries::{Library, Policy};
use crate::rdb::{Decoded, Decoder, Fault, KeyRecord, ReadError, Reader, Record, Source};
use crate::runtime::{Ctx, Shared};
use crate::store::types::Limits;
use crate::store::{Lookahead, ShardSet, Target, Ttl};

const BATCH_BYTES: usize = 128 * 1024;
const BATCHES_PER_SHARD: usize = 4;

/// What becomes of keys whose deadline has passed.
#[derive(Clone, Copy, PartialEq)]
pub enum Overdue {
    Drop,
    /// The commands of a log or a primary follow, and may extend the deadline.
    Keep,
}

#[derive(Default)]
pub struct Loaded {
    pub keys: u64,
    pub expired: u64,
    /// Names and values.
    pub aux: Vec<(Vec<u8>, Vec<u8>)>,
}

/// Adds the stream's keys and functions to the server, and leaves `source` just after its checksum.
///
/// `Gates::LOADING` must be set. After an error part of the stream is loaded. Not for cores.
pub fn load_rdb(shared: &Shared, source: &mut Source<impl Read>, overdue: Overdue) -> Result<Loaded, ReadError> {
    let mut distributor = Distributor::new(shared);
    let add_library = |scripting: &Scripting, library| scripting.install_libraries(vec![library], Policy::Append);
    let loaded =
        read_records(shared, source, overdue, add_library, |head, key, value| distributor.add(head, key, value));
    let stored = distributor.finish();
    loaded.and_then(|loaded| stored.map(|()| loaded))
}

/// Reads the stream as `load_rdb` does, and changes nothing. What shows only when a value is decoded, or a name comes
/// twice, is not found.
pub fn check_rdb(shared: &Shared, source: &mut Source<impl Read>) -> Result<Loaded, ReadError> {
    read_records(shared, source, Overdue::Keep, |_, _| Ok(()), |_, _, _| Ok(()))
}

fn read_records(
    shared: &Shared,
    source: &mut Source<impl Read>,
    overdue: Overdue,
    add_library: impl Fn(&Scripting, Library) -> crate::resp::Result,
    mut add_key: impl FnMut(KeyRecord, &[u8], &[u8]) -> Result<(), ReadError>,
) -> Result<Loaded, ReadError> {
    let (databases, now_ms) = (shared.config().databases, shared.clock.unix_ms());
    let (scripting, memory_limit) = (Scripting::new(&shared.scripts), shared.config().lua_memory_limit);
    let (mut reader, mut loaded) = (Reader::open(source)?, Loaded::default());
    while let Some(record) = reader.next_record()? {
        match record {
            Record::Aux { name, value } => loaded.aux.push((name, value)),
            Record::Library { offset, code } => {
                let key_ranges = |name: &[u8], first: Option<&[u8]>| shared.table.key_ranges(name, first);
                let library = scripting.compile_library(&code, &key_ranges, memory_limit, false);
                library.and_then(|library| add_library(&scripting, library)).map_err(|error| {
                    Fault::refused(format_args!("a function library: {}", error.text().escape_ascii())).at(offset)
                })?;
            }
            Record::Key { head: KeyRecord { database, offset, .. }, key, .. } if database >= databases => {
                let reason = format_args!("it is in database {database}, and `databases` is {databases}");
                return Err(Fault::refused(reason).at(offset).in_key(key));
            }
            Record::Key { head, .. } if overdue == Overdue::Drop && head.deadline_ms.is_some_and(|at| at < now_ms) => {
                loaded.expired += 1;
            }
            Record::Key { head, key, value } => {
                loaded.keys += 1;
                add_key(head, key, value)?;
            }
        }
    }
    Ok(loaded)
}

/// Keys of one shard, with their values still encoded.
#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    keys: Vec<Pending>,
}

struct Pending {
    head: KeyRecord,
    hash: u64,
    name: Range<usize>,
    value_end: usize,
}

/// A batch comes back empty, to be filled again.
type Stored = Result<Batch, ReadError>;

/// Sorts keys into a batch for each shard, and keeps a bounded number of batches under way.
struct Distributor<'a> {
    shared: &'a Shared,
    filling: Vec<Batch>,
    under_way: usize,
    returns: (Sender<Stored>, Receiver<Stored>),
}

impl<'a> Distributor<'a> {
    fn new(shared: &'a Shared) -> Self {
        let filling = (0..shared.placement.shards).map(|_| Batch::default()).collect();
        Distributor { shared, filling, under_way: 0, returns: unbounded() }
    }

    fn add(&mut self, head: KeyRecord, key: &[u8], value: &[u8]) -> Result<(), ReadError> {
        let (shard, hash) = self.shared.placement.locate(key);
        let Batch { bytes, keys } = &mut self.filling[shard];
        let name = bytes.len()..bytes.len() + key.len();
        bytes.extend_from_slice(key);
        bytes.extend_from_slice(value);
        keys.push(Pending { head, hash, name, value_end: bytes.len() });
        let size = bytes.len() + size_of_val(&keys[..]);
        if size >= BATCH_BYTES {
            self.send(shard);
            // Batches of one huge value each must not pile up as small ones may.
            let allowed = self.filling.len() * if size > 8 * BATCH_BYTES { 1 } else { BATCHES_PER_SHARD };
            while self.under_way > allowed {
                self.filling[shard] = self.receive()?;
            }
        }
        Ok(())
    }

    fn send(&mut self, shard: usize) {
        let (mut batch, returns) = (std::mem::take(&mut self.filling[shard]), self.returns.0.clone());
        self.under_way += 1;
        self.shared.spawn(ShardSet::of(shard), move |ctx| drop(returns.send(batch.store(ctx, shard).map(|()| batch))));
    }

    fn receive(&mut self) -> Stored {
        self.under_way -= 1;
        self.returns.1.recv().expect("the distributor holds a sender")
    }

    /// Returns only when no batch is under way, even after an error.
    fn finish(mut self) -> Result<(), ReadError> {
        (0..self.filling.len()).for_each(|shard| self.send(shard));
        (0..self.under_way).map(|_| self.receive().map(drop)).fold(Ok(()), Result::and)
    }
}

impl Batch {
    fn store(&mut self, ctx: &mut Ctx<'_>, shard: usize) -> Result<(), ReadError> {
        let (mut decoder, mut lookahead) = (Decoder::default(), Lookahead::new());
        for (index, pending) in self.keys.iter().enumerate() {
            let target =
                |key: &Pending| Some(Target { hash: key.hash, shard: shard as u16, db: key.head.database as u16 });
            let guess = lookahead.advance(ctx.keys, &self.keys, index, target);
            let (name, value) = (&self.bytes[pending.name.clone()], &self.bytes[pending.name.end..pending.value_end]);
            ctx.keys.remember_location(name, shard, pending.hash, guess);
            let stored = store_key(ctx, &pending.head, name, value, &mut decoder);
            ctx.keys.forget_location();
            stored.map_err(|fault| fault.at(pending.head.offset).in_key(name))?;
        }
        self.keys.clear();
        self.bytes.clear();
        self.bytes.shrink_to(2 * BATCH_BYTES);
        Ok(())
    }
}

fn store_key(ctx: &mut Ctx, head: &KeyRecord, name: &[u8], value: &[u8], decoder: &mut Decoder) -> Result<(), Fault> {
    let decoded = decoder.decode(head.encoding, value, Limits::from(ctx.config()))?;
    let access = ctx.keys.access_clock().restored(head.idle_seconds, head.frequency);
    ctx.keys.select(head.database);
    let mut key = ctx.keys.open(name);
    if key.exists() {
        return Err(Fault::Damaged("the key appears twice"));
    }
    match decoded {
        Decoded::String(bytes) => key.set_string(bytes, head.deadline_ms.map_or(Ttl::Clear, Ttl::At), "loaded"),
        Decoded::Collection(value) => key.put(value, head.deadline_ms, EventClasses::empty(), "loaded"),
        Decoded::Empty => log::warn!("Skipping the empty collection '{}'", name.escape_ascii()),
    }
    if let Some(access) = access {
        key.set_access(access);
    }
    Ok(())
}
