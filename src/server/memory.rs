//! The settings that concern the allocators, and the check that `maxmemory` leaves room for data.

use crate::config::Config;
use crate::memory;
use crate::runtime::Ctx;
use crate::runtime::services::SettingsListener;

pub struct MemorySettings;

impl SettingsListener for MemorySettings {
    fn apply_config(&self, ctx: &mut Ctx<'_>, old: &Config) {
        apply(ctx.config());
        if ctx.config().maxmemory != old.maxmemory
            && let Err(complaint) = check_limit(ctx.config(), ctx.shared.placement.shards)
        {
            log::warn!("No write will be accepted: {complaint}");
        }
    }
}

pub fn apply(config: &Config) {
    memory::allow_huge_pages(!config.disable_thp);
    memory::set_limit(Some(config.maxmemory).filter(|&limit| limit > 0));
}

/// The baseline must have been measured.
pub fn check_limit(config: &Config, shards: usize) -> Result<(), String> {
    let (limit, floor) = (config.maxmemory, memory::baseline());
    if limit == 0 || limit >= floor {
        return Ok(());
    }
    let (shards, remedy) = match shards {
        1 => ("one shard".into(), "Raise maxmemory"),
        _ => (format!("{shards} shards"), "Raise maxmemory, or use fewer shards with --shards"),
    };
    Err(format!("maxmemory is {limit} bytes, but an empty server with {shards} takes {floor}. {remedy}."))
}
