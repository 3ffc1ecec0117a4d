//! What a handler runs in: its row in the table, its context, its connection's session, and the state that all cores
//! share. None of that state is keyspace data.
//!
//! | Files | Job |
//! | --- | --- |
//! | `table`, `context`, `workspace` | the row type; what a handler is given; what a core keeps between handlers |
//! | `shared`, `settings`, `services` | the server's components, and how the layers above take part |
//! | `admission`, `permissions` | whether the server's state and the user's rules let a command run |
//! | `session`, `transaction`, `client_line` | one connection's state |
//! | `blocking`, `messages`, `script_host` | waiting for keys; publishing; commands called by scripts |
//! | `journal` | the one stream of changes |
//! | `pressure`, `maintenance` | the memory limit; expiry, eviction and compaction |

pub mod admission;
pub mod blocking;
pub mod client_line;
mod context;
mod journal;
pub mod maintenance;
pub mod messages;
pub mod permissions;
mod pressure;
pub mod script_host;
pub mod services;
mod session;
mod settings;
mod shared;
mod table;
mod transaction;
mod workspace;

pub use blocking::Blocked;
pub use context::{Carried, Ctx, Deferred, Nesting};
pub use journal::{Chunk, JournalSink, Sinks};
pub use session::{Caller, ReplyMode, Session};
pub use shared::{Shared, Task};
pub use table::{Command, Find, Flags, Group, KeyFlags, KeySpec, Merge, Route, Routing, Table};
pub(crate) use table::{flags, keys};
pub use transaction::{Transaction, Watch};
pub use workspace::Workspace;
