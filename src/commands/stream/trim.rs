//! The trimming options that XADD and XTRIM share.

use super::ids;
use super::log::Changes;
use crate::commands::prelude::*;
use crate::store::types::Stream;
use crate::store::types::stream::{References, Threshold, Trim};

/// The most entries that an approximate trim removes, in nodes and at most, unless LIMIT says otherwise.
const DEFAULT_LIMIT_NODES: usize = 100;
const MAX_DEFAULT_LIMIT: usize = 1_000_000;

#[derive(Default)]
pub struct TrimOptions {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<usize>,
    references: Option<References>,
}

/// Consumes KEEPREF, DELREF or ACKED.
#[inline]
pub fn eat_references(words: &mut Args) -> Option<References> {
    let named = [("keepref", References::Keep), ("delref", References::Delete), ("acked", References::Respect)];
    named.into_iter().find_map(|(name, references)| words.eat(name).then_some(references))
}

impl TrimOptions {
    /// Consumes one option, if the words start with one.
    #[inline]
    pub fn eat(&mut self, words: &mut Args) -> Result<bool> {
        let count = |words: &mut Args, error| usize::try_from(words.int_value()?).map_err(|_| Error::fixed(error));
        if words.len() > 1 && (words.is(0, "maxlen") || words.is(0, "minid")) {
            if self.threshold.is_some() {
                return Err(Error::fixed(
                    "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
                ));
            }
            let by_len = words.eat("maxlen") || !words.eat("minid");
            self.is_approximate = words.len() > 1 && words.eat("~");
            if !self.is_approximate && words.len() > 1 {
                words.eat("=");
            }
            self.threshold = Some(match by_len {
                true => Threshold::MaxLen(count(words, "ERR The MAXLEN argument must be >= 0.")?),
                false => Threshold::MinId(ids::exact(words.value()?)?),
            });
        } else if words.len() > 1 && words.eat("limit") {
            self.limit = Some(count(words, "ERR The LIMIT argument must be >= 0.")?);
        } else if self.references.is_none()
            && let Some(references) = eat_references(words)
        {
            self.references = Some(references);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    #[inline]
    pub fn finish(self, ctx: &Ctx) -> Result<Option<Trim>> {
        let Self { threshold, is_approximate, limit, references } = self;
        if threshold.is_none() && limit.is_some_and(|limit| limit > 0) {
            return Err(Error::fixed("ERR syntax error, LIMIT cannot be used without specifying a trimming strategy"));
        }
        // A primary has made its threshold exact, and left the LIMIT in.
        let limit = match (limit, ctx.config().stream_node_max_entries) {
            _ if ctx.is_replaying() => 0,
            (Some(_), _) if !is_approximate => {
                return Err(Error::fixed("ERR syntax error, LIMIT cannot be used without the special ~ option"));
            }
            (Some(limit), _) => limit,
            (None, _) if !is_approximate => 0,
            (None, 0) => DEFAULT_LIMIT_NODES * 100,
            (None, node_entries) => node_entries.saturating_mul(DEFAULT_LIMIT_NODES).min(MAX_DEFAULT_LIMIT),
        };
        let (limit, references) = (if limit == 0 { usize::MAX } else { limit }, references.unwrap_or_default());
        Ok(threshold.map(|threshold| Trim { threshold, is_approximate, limit, references }))
    }
}

/// Trims a stream, and gives how many entries have gone.
#[inline]
pub fn apply(stream: &mut Stream, trim: Trim, changes: &mut Changes) -> usize {
    let trimmed = stream.trim(trim);
    changes.acknowledged_in(stream, &trimmed.acknowledged);
    changes.deleted(&trimmed.others);
    if trimmed.oldest > 0 {
        changes.add(&["XTRIM"], &[b"MAXLEN", b"="], |command| command.push(stream.len().to_string().as_bytes()));
    }
    trimmed.count()
}
