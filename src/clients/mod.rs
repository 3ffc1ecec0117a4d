//! What every core can see of every connection, and how a thread reaches one: who is connected, who subscribes to
//! what, and who waits for which keys.

mod client;
mod notices;
mod registry;
mod subscriptions;
mod waiters;

pub use client::{Client, ClientAddress, ClientClass, Details, Peer};
pub use notices::{Frame, Notice, Notices, Stamp};
pub use registry::Clients;
pub use subscriptions::Topic;
pub use waiters::Waiter;
