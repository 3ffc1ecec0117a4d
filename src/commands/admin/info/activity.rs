//! The sections of INFO that say what the server has been doing: the cores' counters, added up.

use super::fields;
use crate::commands::Ctx;
use crate::commands::runtime::{Rates, Topic};
use std::collections::BTreeMap;

pub fn stats(ctx: &Ctx, out: &mut String) {
    let (shared, uptime) = (ctx.shared, ctx.shared.started.elapsed());
    let rate = |of: fn(Rates) -> f64| shared.stats.iter().map(|core| of(core.rates(uptime))).sum::<f64>();
    fields!(out, {
        "total_connections_received": shared.total(|core| &core.connections),
        // Commands count from their start, and this one has not been processed yet.
        "total_commands_processed": shared.stats.iter().map(|core| core.calls()).sum::<u64>().saturating_sub(1),
        "instantaneous_ops_per_sec": rate(|rates| rates.commands).round(),
        "total_net_input_bytes": shared.total(|core| &core.input_bytes),
        "total_net_output_bytes": shared.total(|core| &core.output_bytes),
        "instantaneous_input_kbps": format_args!("{:.2}", rate(|rates| rates.input_bytes) / 1024.0),
        "instantaneous_output_kbps": format_args!("{:.2}", rate(|rates| rates.output_bytes) / 1024.0),
        "rejected_connections": shared.total(|core| &core.rejected_connections),
        "expired_keys": shared.total(|core| &core.keys.expired),
        "evicted_keys": shared.total(|core| &core.keys.evicted),
        "keyspace_hits": shared.total(|core| &core.keys.hits),
        "keyspace_misses": shared.total(|core| &core.keys.misses),
        "pubsub_channels": shared.broker.count(Topic::Channel),
        "pubsub_patterns": shared.broker.count(Topic::Pattern),
        "pubsubshard_channels": shared.broker.count(Topic::ShardChannel),
        "total_error_replies": shared.total(|core| &core.error_replies),
        "total_reads_processed": shared.total(|core| &core.reads),
        "total_writes_processed": shared.total(|core| &core.writes),
        "client_query_buffer_limit_disconnections": shared.total(|core| &core.input_limit_closes),
        "client_output_buffer_limit_disconnections": shared.total(|core| &core.output_limit_closes),
        "total_batches": shared.total(|core| &core.batches),
        "total_shard_loans": shared.total(|core| &core.loans),
    });
}

pub fn expiry(ctx: &Ctx, out: &mut String) {
    let lag_ms = ctx.shared.expiry_lag_ms();
    let dbs = ctx.keys.shards().flat_map(|shard| &shard.dbs);
    fields!(out, {
        "expiry_lag_p50_ms": lag_ms.percentile(50.0),
        "expiry_lag_p99_ms": lag_ms.percentile(99.0),
        "expiry_lag_max_ms": lag_ms.max.get(),
        "expiry_overdue_keys": dbs.map(|db| db.overdue(ctx.now_ms())).sum::<usize>(),
    });
}

pub fn cpu(_: &Ctx, out: &mut String) {
    for (who, suffix) in [(libc::RUSAGE_SELF, ""), (libc::RUSAGE_CHILDREN, "_children")] {
        // SAFETY: all zeros is a valid `rusage`, which the call fills in.
        let usage = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(who, &mut usage);
            usage
        };
        for (mode, time) in [("sys", usage.ru_stime), ("user", usage.ru_utime)] {
            let name = format!("used_cpu_{mode}{suffix}");
            fields!(out, { name: format_args!("{}.{:06}", time.tv_sec, time.tv_usec) });
        }
    }
}

pub fn commands(ctx: &Ctx, out: &mut String) {
    for row in ctx.shared.table.rows() {
        let id = row.derived.id;
        let calls = ctx.shared.total(|core| &core.commands[id].calls);
        let rejected = ctx.shared.total(|core| &core.commands[id].rejected);
        let failed = ctx.shared.total(|core| &core.commands[id].failed);
        if calls + rejected + failed > 0 {
            let mean = ctx.shared.durations_ns(row).map_or(0.0, |ns| ns.sum.get() as f64 / ns.count() as f64 / 1000.0);
            let usec = mean * calls as f64;
            fields!(out, {
                (format_args!("cmdstat_{}", row.name)): format_args!(
                    "calls={calls},usec={usec:.0},usec_per_call={mean:.2},\
                     rejected_calls={rejected},failed_calls={failed}"
                ),
            });
        }
    }
}

pub fn latencies(ctx: &Ctx, out: &mut String) {
    let percents = &ctx.config().latency_percentiles;
    for row in ctx.shared.table.rows().iter().filter(|_| ctx.config().latency_tracking && !percents.is_empty()) {
        let Some(durations) = ctx.shared.durations_ns(row) else { continue };
        let part = |&percent: &f64| format!("p{percent}={:.3}", durations.percentile(percent) as f64 / 1000.0);
        let parts: Vec<_> = percents.iter().map(part).collect();
        fields!(out, { (format_args!("latency_percentiles_usec_{}", row.name)): parts.join(",") });
    }
}

pub fn errors(ctx: &Ctx, out: &mut String) {
    let mut counts = BTreeMap::<String, u64>::new();
    // A script can make up any code, and must not break the format with it.
    let harmless = |&byte: &u8| if byte.is_ascii_alphanumeric() || byte == b'-' { char::from(byte) } else { '_' };
    for core in &ctx.shared.stats {
        for (code, count) in core.errors.lock().iter() {
            *counts.entry(code.iter().map(harmless).collect()).or_default() += count;
        }
    }
    for (code, count) in counts {
        fields!(out, { (format_args!("errorstat_{code}")): format_args!("count={count}") });
    }
}
