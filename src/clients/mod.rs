//! What every core can see of every connection, and how a thread reaches one: who is connected, who subscribes to
//! what, who caches and who waits for which keys.

mod client;
mod messages;
mod notices;
mod readers;
mod registry;
mod subscriptions;
mod tracking;
mod waiter_reach;
mod waiters;

pub use client::{Client, ClientAddress, ClientClass, Details, Peer};
pub use messages::Message;
pub use notices::{Frame, Notice, Notices, Receipt, Stamp};
pub use registry::Clients;
pub use subscriptions::Topic;
pub use tracking::{Tracking, TrackingMode};
pub use waiter_reach::WaiterReach;
pub use waiters::{Waiter, Wants};
