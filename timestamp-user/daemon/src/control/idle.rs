//! Bounds the control connections that hold no grant.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use crate::Limits;
use crate::listeners::Refusal;

type Turn = tokio::sync::Mutex<()>;

/// Each connection holds one reference to its user's entry.
#[derive(Default)]
pub(super) struct Idle(Mutex<HashMap<u32, Weak<Turn>>>);

/// A connection's place, given up on drop.
pub(super) struct Place(Arc<Turn>);

impl Idle {
    pub(super) fn admit(&self, uid: u32, limits: &Limits) -> Result<Place, Refusal> {
        let mut users = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        users.retain(|_, user| user.strong_count() > 0);
        let all: usize = users.values().map(Weak::strong_count).sum();
        let user = users.entry(uid).or_default();
        let own = user.strong_count();
        Refusal::limit(
            "idle-connections-per-user",
            own as u64 + 1,
            limits.idle_connections_per_user as u64,
        )?;
        Refusal::limit("idle-connections", all as u64 + 1, limits.idle_connections as u64)?;
        let turn = user.upgrade().unwrap_or_default();
        *user = Arc::downgrade(&turn);
        Ok(Place(turn))
    }
}

impl Place {
    /// A user registers one socket at a time, so a burst from one delays the others by just one.
    pub(super) async fn turn(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.0.lock().await
    }
}
