//! TTL policies: deadlines that the operator imposes by key prefix, applied as each command ends.

use super::{Keyspace, Scope};

/// A key that the running command read or changed, and that a policy covers.
pub(super) struct Policed {
    db: usize,
    key: Box<[u8]>,
    policy: usize,
    read: bool,
}

impl Scope {
    #[inline(never)]
    pub(super) fn police(&mut self, key: &[u8], read: bool) {
        let matching = self.config.ttl_policy.iter().enumerate().filter(|(_, policy)| key.starts_with(&policy.prefix));
        if let Some((policy, found)) = matching.max_by_key(|(_, policy)| policy.prefix.len())
            && (!read || found.sliding_ms.is_some())
        {
            self.policed.push(Policed { db: self.db, key: key.into(), policy, read });
            self.unsettled = true;
        }
    }
}

impl Keyspace {
    pub(super) fn apply_policies(&mut self) {
        let mut policed = std::mem::take(&mut self.scope.policed);
        let (now_ms, deadline_given) = (self.now_ms(), self.scope.deadline_given);
        let after = |ms: Option<u64>| ms.map(|ms| now_ms.saturating_add_unsigned(ms));
        for Policed { db, key, policy, read } in policed.drain(..) {
            let policy = &self.scope.config.ttl_policy[policy];
            let (default, max, sliding) = (after(policy.default_ms), after(policy.max_ms), after(policy.sliding_ms));
            self.in_db(db, |keys| {
                let mut key = keys.open(&key);
                let current = key.deadline();
                let wanted = if read && !deadline_given { sliding } else { current.or(default) };
                let capped = max.map(|max| wanted.map_or(max, |wanted| wanted.min(max))).or(wanted);
                if capped != current && key.exists() {
                    key.move_deadline(capped);
                    keys.scope.tally.changes.add(1);
                }
            });
        }
        self.scope.policed = policed;
    }
}
