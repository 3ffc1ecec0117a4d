//! Work that takes a ticket like a command.

use super::Ctx;
use crate::store::ShardSet;
use std::sync::Arc;

pub type Action = Box<dyn FnOnce(&mut Ctx<'_>) + Send>;

pub struct Task {
    pub shards: ShardSet,
    pub work: Work,
}

pub enum Work {
    /// Runs once, with all the task's shards held. With one shard it runs on that shard's own core.
    Together(Action),
    /// Runs once for each shard, with only that one held. The runs share a ticket, so they take effect as one.
    PerShard {
        run: Arc<dyn Fn(&mut Ctx<'_>) + Send + Sync>,
        /// It takes less time than waking a core does.
        is_brief: bool,
    },
}

impl Task {
    pub fn new(shards: ShardSet, run: impl FnOnce(&mut Ctx<'_>) + Send + 'static) -> Self {
        assert!(!shards.is_empty());
        Self { shards, work: Work::Together(Box::new(run)) }
    }

    pub fn per_shard(shards: ShardSet, is_brief: bool, run: impl Fn(&mut Ctx<'_>) + Send + Sync + 'static) -> Self {
        assert!(!shards.is_empty());
        Self { shards, work: Work::PerShard { run: Arc::new(run), is_brief } }
    }
}
