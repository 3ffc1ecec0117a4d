//! The state that all cores share.
//!
//! Whatever here affects how commands behave is changed with every shard held, so it changes between two
//! tickets, and a core may read it once for all the commands that it runs together.

use super::blocking::Entanglement;
use super::broker::Broker;
use super::clients::Clients;
use super::gates::GateState;
use super::journal::Journal;
use super::latency::LatencyMonitor;
use super::post::Post;
use super::pressure::Pressure;
use super::slowlog::SlowLog;
use super::{Caller, Client, CoreStats, Ctx, Peer};
use crate::commands::Table;
use crate::commands::acl::Users;
use crate::config::Config;
use crate::store::Placement;
use crate::store::interest::ClientAddress;
use parking_lot::{Mutex, RwLock};
use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

pub trait Clock: Send + Sync {
    fn unix_us(&self) -> i64;

    fn unix_ms(&self) -> i64 {
        self.unix_us() / 1000
    }
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn unix_us(&self) -> i64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as i64)
    }
}

/// A part of the server that lies above the commands, such as persistence. Its own commands find it with
/// [`Shared::service`].
pub trait Service: Any + Send + Sync {
    /// Appends `name:value\r\n` lines to the INFO section of this lower-case name. Every shard is held.
    fn info(&self, _ctx: &mut Ctx<'_>, _section: &str, _out: &mut String) {}

    /// CONFIG RESETSTAT: sets its counters in INFO to zero.
    fn reset_stats(&self) {}

    /// Refuses settings that CONFIG SET is about to apply. Nothing has changed yet.
    fn check_config(&self, _old: &Config, _new: &Config) -> Result<(), String> {
        Ok(())
    }

    /// Follows a change of settings. Every shard is held.
    fn apply_config(&self, _ctx: &mut Ctx<'_>, _old: &Config) {}

    /// FLUSHALL has run. Every shard is held.
    fn all_flushed(&self, _ctx: &mut Ctx<'_>) {}

    fn client_closed(&self, _shared: &Shared, _client: &Client) {}

    /// CLIENT KILL TYPE MASTER. Gives whether the service had such a link.
    fn close_primary_link(&self) -> bool {
        false
    }

    /// A shutdown holds writes back, and lets the service finish its work while `may_wait`. Not called on a core.
    fn wind_down(&self, _may_wait: &dyn Fn() -> bool) {}

    /// The process is about to exit.
    fn stopping(&self) {}
}

pub struct Shared {
    pub table: Table,
    pub placement: Placement,
    pub clock: Box<dyn Clock>,
    pub started: Instant,
    pub gates: GateState,
    pub post: Post,
    pub clients: Clients,
    pub users: Arc<Users>,
    pub broker: Broker,
    pub entanglement: Entanglement,
    pub journal: Journal,
    pub pressure: Pressure,
    pub slowlog: SlowLog,
    pub latency: LatencyMonitor,
    /// By core.
    pub stats: Vec<CoreStats>,
    /// Whom tasks run as.
    pub internal: Caller,
    config: Mutex<Arc<Config>>,
    config_version: AtomicU64,
    services: RwLock<Vec<Arc<dyn Service>>>,
}

impl Shared {
    pub fn new(config: Config, table: Table, placement: Placement, clock: Box<dyn Clock>) -> Arc<Self> {
        let users = Arc::<Users>::default();
        let nobody = Arc::new(Client::new(ClientAddress::default(), Peer::default(), clock.unix_ms()));
        Arc::new(Self {
            stats: (0..placement.shards).map(|_| CoreStats::new(table.rows().len())).collect(),
            internal: Caller { client: nobody, user: users.internal.clone(), touches: true },
            table,
            placement,
            clock,
            started: Instant::now(),
            gates: GateState::default(),
            post: Post::new(placement.shards),
            clients: Clients::new(placement.shards),
            users,
            broker: Broker::default(),
            entanglement: Entanglement::default(),
            journal: Journal::default(),
            pressure: Pressure::new(placement.shards),
            slowlog: SlowLog::default(),
            latency: LatencyMonitor::default(),
            config: Mutex::new(Arc::new(config)),
            config_version: AtomicU64::new(0),
            services: RwLock::default(),
        })
    }

    /// The current settings, behind a lock. A handler has them in `Ctx::config`.
    pub fn config(&self) -> Arc<Config> {
        self.config.lock().clone()
    }

    #[inline]
    pub(super) fn config_version(&self) -> u64 {
        self.config_version.load(Ordering::Acquire)
    }

    pub(super) fn publish_config(&self, config: Config) {
        *self.config.lock() = Arc::new(config);
        self.config_version.fetch_add(1, Ordering::Release);
        self.post.wake_all();
    }

    pub fn add_service(&self, service: Arc<dyn Service>) {
        self.services.write().push(service);
    }

    pub fn services(&self) -> Vec<Arc<dyn Service>> {
        self.services.read().clone()
    }

    /// A service that start-up has added before any of its commands can run.
    pub fn service<T: Service>(&self) -> Arc<T> {
        let services = self.services.read();
        let found = services.iter().find_map(|service| (service.clone() as Arc<dyn Any + Send + Sync>).downcast().ok());
        found.expect("the service was added at start-up")
    }

    /// Ends the process, after every service has tidied up.
    pub fn exit(&self, status: i32) -> ! {
        self.services().iter().for_each(|service| service.stopping());
        log::logger().flush();
        // This runs no exit handlers, which could pull state from under the threads that still run.
        signal_hook::low_level::exit(status)
    }
}
