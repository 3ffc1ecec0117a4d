//! Users and what they may do.

use super::{Caller, Command, Place, Shared};
use crate::resp::{Args, Result};
use std::sync::Arc;

pub struct User {
    pub name: Box<[u8]>,
}

impl Default for User {
    fn default() -> Self {
        Self { name: b"default"[..].into() }
    }
}

impl User {
    /// Whether the user may run everything, so that `authorize` can be skipped.
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        true
    }
}

#[derive(Default)]
pub struct Users {
    default: Arc<User>,
}

impl Users {
    pub fn default_user(&self) -> Arc<User> {
        self.default.clone()
    }

    pub fn get(&self, name: &[u8]) -> Option<Arc<User>> {
        (*self.default.name == *name).then(|| self.default_user())
    }

    /// Whether a new connection is the default user without AUTH.
    pub fn is_open(&self) -> bool {
        true
    }
}

pub fn log_in(ctx: &mut super::Ctx, _command: &[u8], name: &[u8], _password: &[u8]) -> Result {
    let error = crate::resp::Error::fixed("WRONGPASS invalid username-password pair or user is disabled.");
    ctx.shared.users.get(name).map(drop).ok_or(error)
}

pub fn authorize(_: &Shared, _: &Caller, _: &Command, _: Args<'_>, _: Place) -> Result {
    Ok(())
}
