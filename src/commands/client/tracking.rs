//! The commands of client-side caching.

use super::SUBCOMMAND;
use crate::clients::{Tracking, TrackingMode};
use crate::commands::prelude::*;
use crate::runtime::{Caching, Nesting};
use std::collections::BTreeSet;

pub const COMMANDS: &[Command] = &[
    Command {
        name: "client|tracking",
        arity: -3,
        route: Route::Admin,
        syntax: "<ON | OFF> [REDIRECT client-id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
        summary: "Has this connection told when keys that it caches change.",
        run: tracking,
        ..SUBCOMMAND
    },
    Command {
        name: "client|caching",
        arity: 3,
        flags: SUBCOMMAND.flags.union(flags!(ALLOW_BUSY)),
        syntax: "<YES | NO>",
        summary: "Says whether what the next command reads will be cached.",
        run: caching,
        ..SUBCOMMAND
    },
    Command {
        name: "client|getredir",
        flags: SUBCOMMAND.flags.union(flags!(ALLOW_BUSY)),
        summary: "Returns the id of the client that gets this one's invalidations.",
        run: getredir,
        ..SUBCOMMAND
    },
    Command {
        name: "client|trackinginfo",
        summary: "Describes this connection's tracking.",
        run: trackinginfo,
        ..SUBCOMMAND
    },
];

#[derive(Default)]
struct Options<'a> {
    redirect: Option<u64>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    skips_own_changes: bool,
}

impl<'a> Options<'a> {
    fn parse(ctx: &Ctx, mut words: Args<'a>) -> Result<Self> {
        let mut options = Self::default();
        while !words.is_empty() {
            if words.len() > 1 && words.eat("redirect") {
                if options.redirect.is_some() {
                    return Err(Error::fixed("ERR A client can only redirect to a single other client"));
                }
                let other = ctx.shared.clients.get(words.int(0)? as u64);
                let other = other.ok_or(Error::fixed("ERR The client ID you want redirect to does not exist"))?;
                (options.redirect, words) = (Some(other.address.id), words.from(1));
            } else if words.len() > 1 && words.eat("prefix") {
                options.prefixes.extend(words.next());
            } else {
                let Self { broadcast, opt_in, opt_out, skips_own_changes, .. } = &mut options;
                let switches =
                    [("bcast", broadcast), ("optin", opt_in), ("optout", opt_out), ("noloop", skips_own_changes)];
                *switches.into_iter().find(|(name, _)| words.eat(name)).ok_or(Error::SYNTAX)?.1 = true;
            }
        }
        Ok(options)
    }

    fn mode(&self, earlier: Option<TrackingMode>) -> Result<TrackingMode> {
        use TrackingMode::*;
        let cannot_switch = |what: &str| {
            let remedy = "before disabling tracking for this client, and then re-enabling it with a different mode.";
            Err(Error::new(format!("ERR You can't switch {what} {remedy}")))
        };
        match (self.broadcast, self.opt_in, self.opt_out) {
            (false, ..) if !self.prefixes.is_empty() => {
                Err(Error::fixed("ERR PREFIX option requires BCAST mode to be enabled"))
            }
            (broadcast, ..) if earlier.is_some_and(|mode| broadcast != (mode == Broadcast)) => {
                cannot_switch("BCAST mode on/off")
            }
            (true, false, false) => Ok(Broadcast),
            (true, ..) => Err(Error::fixed("ERR OPTIN and OPTOUT are not compatible with BCAST")),
            (_, true, true) => Err(Error::fixed("ERR You can't specify both OPTIN mode and OPTOUT mode")),
            (_, true, _) if earlier != Some(OptOut) => Ok(OptIn),
            (_, _, true) if earlier != Some(OptIn) => Ok(OptOut),
            (_, false, false) => Ok(Reads),
            _ => cannot_switch("OPTIN/OPTOUT mode"),
        }
    }

    /// The prefixes to add to those that the client has.
    fn checked_prefixes(&self, existing: &BTreeSet<Box<[u8]>>) -> Result<BTreeSet<Box<[u8]>>> {
        let overlap = |prefix: &[u8], which: &str, other: &[u8]| {
            let start = Error::quoting("ERR Prefix '", prefix, &format!("' overlaps with {which} prefix '"));
            Err(start.and_quoting(other, "'. Prefixes for a single client must not overlap."))
        };
        let mut added = BTreeSet::new();
        for &prefix in &self.prefixes {
            if let Some(other) = overlapping(existing, prefix) {
                return overlap(prefix, "an existing", other);
            }
            if let Some(other) = overlapping(&added, prefix) {
                return overlap(other, "another provided", prefix);
            }
            added.insert(prefix.into());
        }
        added.extend((self.broadcast && added.is_empty()).then(Box::default));
        Ok(added)
    }
}

/// No two of `prefixes` overlap, unless one is empty. So only that one and the neighbours of `prefix` can.
fn overlapping<'a>(prefixes: &'a BTreeSet<Box<[u8]>>, prefix: &[u8]) -> Option<&'a [u8]> {
    let place = Box::<[u8]>::from(prefix);
    let near = [prefixes.first(), prefixes.range(..place.clone()).next_back(), prefixes.range(place..).next()];
    near.into_iter().flatten().map(Box::as_ref).find(|other| other.starts_with(prefix) || prefix.starts_with(other))
}

fn tracking(ctx: &mut Ctx, args: Args) -> Result {
    let (options, client) = (Options::parse(ctx, args.from(3))?, &ctx.caller.client);
    let (trackers, session) = (&ctx.shared.clients.trackers, ctx.session()?);
    if args.is(2, "on") {
        let (mode, Options { redirect, skips_own_changes, .. }) = (options.mode(session.tracking)?, &options);
        let existing = client.details.lock().tracking.as_ref().map(|tracking| tracking.prefixes.clone());
        let prefixes = options.checked_prefixes(&existing.unwrap_or_default())?;
        let (redirect, skips_own_changes) = (*redirect, *skips_own_changes);
        trackers.start(client, Tracking { mode, redirect, is_broken: false, skips_own_changes, prefixes });
        session.set_tracking(Some(mode), session.caching);
    } else if args.is(2, "off") {
        trackers.stop(client);
        session.set_tracking(None, Caching::Unasked);
    } else {
        return Err(Error::SYNTAX);
    }
    ctx.refresh();
    take_effect(ctx)
}

/// The rest of a transaction runs as the session now says.
fn take_effect(ctx: &mut Ctx) -> Result {
    let tracks_reads = ctx.session()?.caller.tracks_reads;
    ctx.set_tracks_reads(tracks_reads);
    ctx.reply.ok();
    Ok(())
}

fn caching(ctx: &mut Ctx, args: Args) -> Result {
    let caching = if ctx.place == Nesting::Top { Caching::Asked } else { Caching::Used };
    let session = ctx.session()?;
    let Some(mode) = session.tracking else {
        let needs = "the client is in tracking mode with OPTIN or OPTOUT mode enabled";
        return Err(Error::new(format!("ERR CLIENT CACHING can be called only when {needs}")));
    };
    let answers = [("YES", TrackingMode::OptIn, "OPTIN"), ("NO", TrackingMode::OptOut, "OPTOUT")];
    let (word, needed, name) = answers.into_iter().find(|(word, ..)| args.is(2, word)).ok_or(Error::SYNTAX)?;
    if mode != needed {
        return Err(Error::new(format!(
            "ERR CLIENT CACHING {word} is only valid when tracking is enabled in {name} mode."
        )));
    }
    session.set_tracking(Some(mode), caching);
    take_effect(ctx)
}

fn getredir(ctx: &mut Ctx, _: Args) -> Result {
    ctx.reply.int(ctx.caller.client.details.lock().redirect());
    Ok(())
}

fn trackinginfo(ctx: &mut Ctx, _: Args) -> Result {
    let (is_asked, details) = (ctx.session()?.caching != Caching::Unasked, ctx.caller.client.details.lock());
    let mut flags = vec![if details.tracking.is_some() { "on" } else { "off" }];
    if let Some(tracking) = &details.tracking {
        flags.extend(match tracking.mode {
            TrackingMode::Reads => &[][..],
            TrackingMode::Broadcast => &["bcast"],
            TrackingMode::OptIn => &["optin", "caching-yes"][..=usize::from(is_asked)],
            TrackingMode::OptOut => &["optout", "caching-no"][..=usize::from(is_asked)],
        });
        flags.extend(tracking.skips_own_changes.then_some("noloop"));
        flags.extend(tracking.is_broken.then_some("broken_redirect"));
    }
    ctx.reply.map(3);
    ctx.reply.bulk("flags");
    ctx.reply.set(flags.len());
    flags.iter().for_each(|flag| ctx.reply.bulk(flag));
    ctx.reply.bulk("redirect");
    ctx.reply.int(details.redirect());
    ctx.reply.bulk("prefixes");
    ctx.reply.bulks(details.tracking.iter().flat_map(|tracking| &tracking.prefixes).collect::<Vec<_>>());
    Ok(())
}
