//! TTL policies: deadlines that the operator imposes by key prefix, applied as each command ends.

use super::Keyspace;
use crate::config::Config;

/// The keys that the running command has read or changed, and that a policy covers.
#[derive(Default)]
pub(super) struct PolicyQueue {
    pub is_on: bool,
    /// The running command has given a deadline itself.
    pub deadline_given: bool,
    keys: Vec<QueuedKey>,
}

struct QueuedKey {
    db: usize,
    key: Box<[u8]>,
    policy: usize,
    was_read: bool,
}

impl PolicyQueue {
    /// Gives whether a policy covers this use of the key.
    #[inline(never)]
    pub fn add(&mut self, config: &Config, db: usize, key: &[u8], was_read: bool) -> bool {
        let matching = config.ttl_policy.iter().enumerate().filter(|(_, policy)| key.starts_with(&policy.prefix));
        let longest = matching.max_by_key(|(_, policy)| policy.prefix.len());
        let Some((policy, _)) = longest.filter(|(_, found)| !was_read || found.sliding_ms.is_some()) else {
            return false;
        };
        self.keys.push(QueuedKey { db, key: key.into(), policy, was_read });
        true
    }
}

impl Keyspace {
    /// Gives whether any key was queued.
    #[inline]
    pub(super) fn apply_policies(&mut self) -> bool {
        let queue = &mut self.scope.pending.policies;
        let (deadline_given, has_keys) = (std::mem::take(&mut queue.deadline_given), !queue.keys.is_empty());
        if has_keys {
            self.apply_to_queued(deadline_given);
        }
        has_keys
    }

    fn apply_to_queued(&mut self, deadline_given: bool) {
        let (mut queued, now_ms) = (std::mem::take(&mut self.scope.pending.policies.keys), self.now_ms());
        let after = |ms: Option<u64>| ms.map(|ms| now_ms.saturating_add_unsigned(ms));
        for QueuedKey { db, key, policy, was_read } in queued.drain(..) {
            let policy = &self.scope.config.ttl_policy[policy];
            let (default, max, sliding) = (after(policy.default_ms), after(policy.max_ms), after(policy.sliding_ms));
            self.in_db(db, |keys| {
                let mut key = keys.open(&key);
                let current = key.deadline();
                let wanted = if was_read && !deadline_given { sliding } else { current.or(default) };
                let capped = max.map(|max| wanted.map_or(max, |wanted| wanted.min(max))).or(wanted);
                if capped != current && key.exists() {
                    key.move_deadline(capped);
                    keys.scope.stats.changes.add(1);
                }
            });
        }
        self.scope.pending.policies.keys = queued;
    }
}
