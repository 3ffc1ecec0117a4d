//! Users and what they may do.

use super::{Caller, Command, Place, Shared};
use crate::resp::{Args, Result};
use std::sync::Arc;

#[derive(Default)]
pub struct User;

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

    /// Whether a new connection is the default user without AUTH.
    pub fn is_open(&self) -> bool {
        true
    }
}

pub fn authorize(_: &Shared, _: &Caller, _: &Command, _: Args<'_>, _: Place) -> Result {
    Ok(())
}
