//! Replication's part of INFO. Sentinel reads it, some fields by their position in the line.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::State;
use super::link::{Link, Phase};
use crate::config::Config;
use crate::observe::fields;

fn seconds_since(moment: Option<Instant>) -> i64 {
    moment.map_or(-1, |moment| moment.elapsed().as_secs() as i64)
}

impl State {
    pub(super) fn write_info(&self, config: &Config, section: &str, out: &mut String) {
        match section {
            "memory" => fields!(out, {
                "mem_replication_backlog": self.history.backlog_len(),
                "mem_total_replication_buffers": self.history.backlog_len() + self.queued_bytes(),
            }),
            "stats" => fields!(out, {
                "sync_full": self.syncs.full,
                "sync_partial_ok": self.syncs.partial,
                "sync_partial_err": self.syncs.partial_refused,
            }),
            "replication" => {
                match &self.link {
                    Some(link) => self.write_link(config, link, out),
                    None => fields!(out, { "role": "master" }),
                }
                self.write_replicas(config, out);
                self.write_history(config, out);
            }
            _ => {}
        }
    }

    fn write_link(&self, config: &Config, link: &Link, out: &mut String) {
        let (status, offset) = (link.status.lock(), self.history.offset);
        let is_up = status.phase == Phase::Up;
        fields!(out, {
            "role": "slave",
            "master_host": link.primary.host,
            "master_port": link.primary.port,
            "master_link_status": if is_up { "up" } else { "down" },
            "master_last_io_seconds_ago": seconds_since(status.last_io.filter(|_| is_up)),
            "master_sync_in_progress": u8::from(status.phase == Phase::Sync),
            "slave_read_repl_offset": if is_up { link.read_offset.load(Relaxed) } else { offset },
            "slave_repl_offset": offset,
        });
        if status.phase == Phase::Sync {
            fields!(out, {
                "master_sync_total_bytes": status.sync_total_bytes.unwrap_or(0),
                "master_sync_read_bytes": status.sync_read_bytes,
                "master_sync_last_io_seconds_ago": seconds_since(status.last_io),
            });
        }
        if !is_up {
            fields!(out, { "master_link_down_since_seconds": seconds_since(status.down_since) });
        }
        if let Some(error) = &status.error {
            fields!(out, { "master_link_error": error });
        }
        fields!(out, {
            "slave_priority": config.replica_priority,
            "slave_read_only": u8::from(config.replica_read_only),
            "replica_announced": u8::from(config.replica_announced),
        });
    }

    fn write_replicas(&self, config: &Config, out: &mut String) {
        fields!(out, { "connected_slaves": self.replicas.len() });
        if config.min_replicas_to_write > 0 && config.min_replicas_max_lag > 0 {
            fields!(out, { "min_slaves_good_slaves": self.good_replicas(config) });
        }
        for (nth, replica) in self.replicas.iter().enumerate() {
            let ((host, port), state) = (replica.host_and_port(), replica.state());
            let (name, offset, lag) = (format!("slave{nth}"), replica.offset(), replica.lag_seconds());
            fields!(out, { name: format_args!("ip={host},port={port},state={state},offset={offset},lag={lag}") });
        }
    }

    fn write_history(&self, config: &Config, out: &mut String) {
        let history = &self.history;
        let (previous_id, previous_end) = history.previous.as_ref().map(|(id, end)| (id.as_str(), end)).unzip();
        let first_byte = history.is_recorded().then(|| history.offset + 1 - history.backlog_len() as u64);
        fields!(out, {
            "master_failover_state": self.failover_state(),
            "master_replid": history.id,
            "master_replid2": format_args!("{:0>40}", previous_id.unwrap_or_default()),
            "master_repl_offset": history.offset,
            "second_repl_offset": previous_end.map_or(-1, |&end| i128::from(end) + 1),
            "repl_backlog_active": u8::from(history.is_recorded()),
            "repl_backlog_size": config.repl_backlog_size,
            "repl_backlog_first_byte_offset": first_byte.unwrap_or(0),
            "repl_backlog_histlen": history.backlog_len(),
        });
    }
}
