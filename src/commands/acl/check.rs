//! Holds connections to the rules: at login, before each command, and when the rules change.

use super::User;
use super::denials::{Denial, Refusal};
use super::selector::Uses;
use crate::commands::client::describe;
use crate::commands::runtime::Client;
use crate::commands::{Caller, Command, Ctx, Place, Shared};
use crate::resp::{Args, Error, Result};
use hashbrown::HashMap;
use std::sync::Arc;

impl User {
    pub(super) fn check(&self, command: &Command, args: Args<'_>) -> Result<(), Denial> {
        let mut nearest = Denial::Command;
        for selector in &self.rules().selectors {
            let Err(denial) = selector.check(command, args) else { return Ok(()) };
            nearest = nearest.max(denial);
        }
        Err(nearest)
    }

    /// Whether the user may run this. A no is not recorded.
    pub fn may_run(&self, command: &Command, args: Args<'_>) -> bool {
        self.check(command, args).is_ok()
    }

    /// The sentence for a denial. Only `verbose` names the key or channel.
    pub(super) fn explain(&self, denial: Denial, command: &Command, args: Args<'_>, verbose: bool) -> Vec<u8> {
        let (verb, object, noun) = match denial {
            Denial::Key(_) if !verbose => return b"No permissions to access a key".to_vec(),
            Denial::Channel(_) if !verbose => return b"No permissions to access a channel".to_vec(),
            Denial::Key(word) => ("access", &args[word], "key"),
            Denial::Channel(word) => ("access", &args[word], "channel"),
            Denial::Command | Denial::Login => ("run", command.name.as_bytes(), "command"),
        };
        let middle = format!(" has no permissions to {verb} the '");
        [b"User ", &*self.name, middle.as_bytes(), object, b"' ", noun.as_bytes()].concat()
    }
}

fn record(shared: &Shared, client: &Client, refusal: Refusal, running: Option<&str>) {
    let (line, max_entries) = (describe(shared, client, running), shared.config().acllog_max_len);
    shared.users.denials.lock().record(refusal, line, shared.clock.unix_ms(), max_entries);
}

fn refusal(user: &User, denial: Denial, command: &Command, args: Args<'_>, place: Place) -> Refusal {
    let object = match denial {
        Denial::Key(word) | Denial::Channel(word) => &args[word],
        Denial::Command | Denial::Login => command.name.as_bytes(),
    };
    Refusal::new(denial, place, object, &user.name)
}

/// Checks a command that a client has sent, and records a refusal.
pub fn authorize(shared: &Shared, caller: &Caller, command: &Command, args: Args<'_>, place: Place) -> Result {
    caller.user.check(command, args).map_err(|denial| {
        record(shared, &caller.client, refusal(&caller.user, denial, command, args, place), Some(command.name));
        Error::quoting("NOPERM ", &caller.user.explain(denial, command, args, false), "")
    })
}

/// The same for a command that EXEC or a script is about to run.
pub fn authorize_nested(shared: &Shared, caller: &Caller, command: &Command, args: Args<'_>, place: Place) -> Result {
    caller.user.check(command, args).map_err(|denial| {
        record(shared, &caller.client, refusal(&caller.user, denial, command, args, place), None);
        let lacking = match denial {
            _ if place == Place::Script => {
                let sentence = caller.user.explain(denial, command, args, false);
                return Error::quoting("ERR ACL failure in script: ", &sentence, "");
            }
            Denial::Key(_) => "touch the specified keys",
            Denial::Channel(_) => "access one of the channels used as arguments",
            Denial::Command | Denial::Login => "execute the command or subcommand",
        };
        Error::new(format!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. This \
             command is no longer allowed for the following reason: no permission to {lacking}"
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
        record(shared, &ctx.caller.client, Refusal::new(Denial::Login, ctx.place, command, name), Some(&running));
        return Err(Error::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    };
    let session = ctx.session()?;
    session.caller = Arc::new(Caller { user, ..Caller::clone(&session.caller) });
    session.authenticated = true;
    session.publish();
    Ok(())
}

impl Ctx<'_> {
    /// Whether the running command may read keys that it does not name.
    pub fn may_read_any_key(&self, args: Args<'_>) -> bool {
        let user = &self.acting().user;
        user.is_unrestricted()
            || self.shared.table.resolve(args).is_ok_and(|command| {
                let selectors = &user.rules().selectors;
                selectors
                    .iter()
                    .any(|selector| selector.has_all_keys(Uses::READ) && selector.check(command, args).is_ok())
            })
    }

    /// After a change of rules: closes the connections whose user is gone or that listen on a channel it has
    /// lost, and fails the blocked commands that it may no longer run.
    pub(super) fn enforce_rules(&mut self) {
        let (shared, mut restricted) = (self.shared, HashMap::new());
        for client in shared.clients.all() {
            let user = client.details.lock().user.clone().unwrap_or_else(|| shared.users.default_user());
            if !shared.users.has(&user) {
                self.close_client(&client);
            } else if !user.is_unrestricted() {
                let caller = Caller { client, user, touches: false };
                self.review_blocked(&caller);
                restricted.insert(caller.client.address, caller);
            }
        }
        let mut intruders = Vec::new();
        shared.broker.each_subscription(|topic, name, address| {
            let allows = |user: &User| user.rules().selectors.iter().any(|rules| rules.allows_channel(topic, name));
            if restricted.get(&address).is_some_and(|caller| !allows(&caller.user)) {
                intruders.extend(restricted.remove(&address));
            }
        });
        intruders.iter().for_each(|caller| self.close_client(&caller.client));
    }

    fn review_blocked(&self, caller: &Caller) {
        if let Some(waiter) = caller.client.waiter().filter(|waiter| !waiter.keys.is_empty())
            && let Ok(command) = self.shared.table.resolve(waiter.request.args())
            && let Err(error) = authorize(self.shared, caller, command, waiter.request.args(), Place::Top)
            && self.shared.answer(&waiter, |reply| reply.error(&error))
        {
            self.stats.count_error(&error);
        }
    }
}
