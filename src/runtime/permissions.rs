//! Holds connections to the rules: at login, before each command, and when the rules change.

use super::client_line::describe;
use super::{Caller, Command, Ctx, Nesting, Shared};
use crate::acl::{Databases, Denial, Refusal, Selector, User, Uses};
use crate::clients::Client;
use crate::resp::{Args, Error, Result};
use hashbrown::HashMap;
use std::sync::Arc;

fn record(shared: &Shared, client: &Client, refusal: Refusal, running: Option<&str>) {
    let (line, max_entries) = (describe(shared, client, running), shared.config().acllog_max_len);
    shared.users.denials.lock().record(refusal, line, shared.clock.unix_ms(), max_entries);
}

/// The word that ACL LOG has for a place.
fn context_name(place: Nesting) -> &'static str {
    match place {
        Nesting::Transaction => "multi",
        Nesting::Script => "lua",
        Nesting::Top | Nesting::Replay => "toplevel",
    }
}

fn refusal(user: &User, denial: Denial, command: &Command, args: Args<'_>, place: Nesting) -> Refusal {
    let object = match denial {
        Denial::Command | Denial::Login | Denial::Database(0) => command.name.as_bytes(),
        Denial::Key(word) | Denial::Channel(word) | Denial::Database(word) => &args[word],
    };
    Refusal::new(denial, context_name(place), object, &user.name)
}

/// The databases as the running command, or one that it calls, finds them.
pub fn databases_of(ctx: &Ctx) -> Databases {
    Databases { selected: ctx.keys.db(), count: ctx.keys.databases() }
}

/// Checks a command that a client has sent, and records a refusal.
pub fn authorize(
    shared: &Shared,
    caller: &Caller,
    command: &Command,
    args: Args<'_>,
    databases: Databases,
    place: Nesting,
) -> Result {
    caller.user.check(command, args, databases).map_err(|denial| {
        record(shared, &caller.client, refusal(&caller.user, denial, command, args, place), Some(command.name));
        Error::quoting("NOPERM ", &caller.user.explain(denial, command, args, false), "")
    })
}

/// The same for a command that EXEC or a script is about to run.
#[inline]
pub fn authorize_nested(ctx: &Ctx, command: &Command, args: Args<'_>) -> Result {
    if ctx.is_replaying() || ctx.acting().user.is_unrestricted() {
        return Ok(());
    }
    check_nested(ctx, command, args)
}

fn check_nested(ctx: &Ctx, command: &Command, args: Args<'_>) -> Result {
    let (shared, caller, place) = (ctx.shared, ctx.acting(), ctx.place);
    caller.user.check(command, args, databases_of(ctx)).map_err(|denial| {
        record(shared, &caller.client, refusal(&caller.user, denial, command, args, place), None);
        let lacking = match denial {
            _ if place == Nesting::Script => {
                let sentence = caller.user.explain(denial, command, args, false);
                return Error::quoting("ERR ACL failure in script: ", &sentence, "");
            }
            Denial::Key(_) => " to touch the specified keys",
            Denial::Channel(_) => " to access one of the channels used as arguments",
            Denial::Command | Denial::Login => " to execute the command or subcommand",
            Denial::Database(_) => "",
        };
        Error::new(format!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. This \
             command is no longer allowed for the following reason: no permission{lacking}"
        ))
    })
}

/// Makes the connection `name`'s, for AUTH or HELLO, which `command` spells. A failure leaves it as it was.
pub fn log_in(ctx: &mut Ctx, command: &[u8], name: &[u8], password: &[u8]) -> Result {
    let (shared, user) = (ctx.shared, ctx.shared.users.get(name));
    // The password is hashed for an unknown name too, so that the time does not tell which names exist.
    let admitted = user.as_ref().unwrap_or(&shared.users.internal).rules().admits(password);
    let Some(user) = user.filter(|_| admitted) else {
        let running = String::from_utf8_lossy(command).to_ascii_lowercase();
        record(
            shared,
            &ctx.caller.client,
            Refusal::new(Denial::Login, context_name(ctx.place), command, name),
            Some(&running),
        );
        return Err(Error::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    };
    let session = ctx.session()?;
    session.caller = Arc::new(Caller { user, ..Caller::clone(&session.caller) });
    session.authenticated = true;
    session.publish();
    Ok(())
}

/// Whether the running command may read keys that it does not name.
pub fn may_read_any_key(ctx: &Ctx, args: Args<'_>) -> bool {
    let user = &ctx.acting().user;
    user.is_unrestricted()
        || ctx.shared.table.resolve(args).is_ok_and(|command| {
            let allows = |selector: &Selector| selector.check(command, args, databases_of(ctx)).is_ok();
            user.rules().selectors.iter().any(|selector| selector.has_all_keys(Uses::READ) && allows(selector))
        })
}

/// After a change of rules: closes the connections whose user is gone or that listen on a channel it has
/// lost, and fails the blocked commands that it may no longer run.
pub fn enforce_rules(ctx: &mut Ctx) {
    let (shared, mut restricted) = (ctx.shared, HashMap::new());
    for client in shared.clients.all() {
        let user = client.details.lock().user.clone().unwrap_or_else(|| shared.users.default_user());
        if !shared.users.has(&user) {
            close_client(ctx, &client);
        } else if !user.is_unrestricted() {
            let caller = Caller { client, user, touches: false, tracks_reads: false };
            review_blocked(ctx, &caller);
            restricted.insert(caller.client.address, caller);
        }
    }
    let mut intruders = Vec::new();
    shared.clients.subscriptions.each_subscription(|topic, name, address| {
        let allows = |user: &User| user.rules().selectors.iter().any(|rules| rules.allows_channel(topic.into(), name));
        if restricted.get(&address).is_some_and(|caller| !allows(&caller.user)) {
            intruders.extend(restricted.remove(&address));
        }
    });
    intruders.iter().for_each(|caller| close_client(ctx, &caller.client));
}

fn review_blocked(ctx: &Ctx, caller: &Caller) {
    if let Some(waiter) = caller.client.waiter().filter(|waiter| !waiter.keys.is_empty())
        && let Ok(command) = ctx.shared.table.resolve(waiter.request.args())
        && let databases = (Databases { selected: waiter.db, ..databases_of(ctx) })
        && let Err(error) = authorize(ctx.shared, caller, command, waiter.request.args(), databases, Nesting::Top)
        && ctx.shared.clients.notices.answer(&waiter, |reply| reply.error(&error))
    {
        ctx.stats.count_error(&error);
    }
}

/// Closes a connection: the caller's own after its reply, any other at once.
pub fn close_client(ctx: &mut Ctx, client: &Client) {
    match ctx.carried.session.as_mut().filter(|session| session.caller.client.address == client.address) {
        Some(session) => session.closing = true,
        None => ctx.shared.clients.disconnect(client.address),
    }
}
