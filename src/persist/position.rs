//! The aux fields by which a snapshot says where in a replication stream its data stands.

use crate::runtime::services::StreamPosition;
use crate::text::parse_int;

const ID: &str = "repl-id";
const OFFSET: &str = "repl-offset";
const DATABASE: &str = "repl-stream-db";

pub(super) fn fields(StreamPosition { id, offset, db }: StreamPosition) -> [(&'static str, String); 3] {
    [(DATABASE, db.to_string()), (ID, id), (OFFSET, offset.to_string())]
}

/// The position, if the fields give a whole and valid one.
pub(super) fn read(aux: &[(Vec<u8>, Vec<u8>)], databases: usize) -> Option<StreamPosition> {
    let field = |wanted: &str| aux.iter().find(|(name, _)| name == wanted.as_bytes()).map(|(_, value)| &value[..]);
    let id = field(ID).filter(|id| id.len() == 40 && id.iter().all(u8::is_ascii_alphanumeric))?;
    let offset = u64::try_from(parse_int(field(OFFSET)?)?).ok()?;
    let db = usize::try_from(parse_int(field(DATABASE)?)?).ok().filter(|&db| db < databases)?;
    Some(StreamPosition { id: String::from_utf8_lossy(id).into_owned(), offset, db })
}
