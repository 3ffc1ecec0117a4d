//! Logs many items as plain commands, for a command that other servers do not know or might not repeat exactly.

use crate::resp::OwnedArgs;
use crate::store::Keyspace;

/// A command ends once it is this large, which keeps it well within what any server accepts.
const FULL_BYTES: usize = 64 * 1024;
const FULL_WORDS: usize = 1024;

/// Logs `command key item [item ...]` as many times as the items need. `write` adds the words of one item.
pub fn log_items<T>(
    keys: &mut Keyspace,
    command: &str,
    key: &[u8],
    items: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut OwnedArgs, T),
) {
    let (mut items, mut words) = (items.peekable(), OwnedArgs::default());
    while let Some(item) = items.next() {
        write(&mut words, item);
        if words.byte_len() >= FULL_BYTES || words.args().len() >= FULL_WORDS || items.peek().is_none() {
            keys.log_as([command.as_bytes(), key].into_iter().chain(words.args()));
            words.clear();
        }
    }
}
