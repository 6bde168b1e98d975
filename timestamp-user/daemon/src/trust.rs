//! Who gets rings even where the host has NAT.
//!
//! A name is looked up each time. Its account may come later, as from a directory service, and the
//! number of one of systemd's dynamic users goes to another service when it stops. So these
//! methods can block.

use std::sync::Arc;
use std::thread;

use nix::unistd::{Group, User};

use crate::Config;

pub(crate) struct Trust {
    users: Vec<String>,
    groups: Vec<String>,
}

impl Trust {
    pub(crate) fn new(config: &Config) -> Self {
        Self { users: config.trusted_users.clone(), groups: config.trusted_groups.clone() }
    }

    pub(crate) fn covers(&self, uid: u32, groups: &[u32]) -> bool {
        // Root and the daemon's own user could read all traffic anyway.
        [0, rustix::process::geteuid().as_raw()].contains(&uid)
            || self.users.iter().any(|name| user(name) == Some(uid))
            || self.groups.iter().filter_map(|name| group(name)).any(|gid| groups.contains(&gid))
    }

    /// For a user whose groups are not known yet.
    pub(crate) fn may_cover(&self, uid: u32) -> bool {
        !self.groups.is_empty() || self.covers(uid, &[])
    }

    /// Describes each account that does not exist now.
    pub(crate) fn unknown(&self) -> impl Iterator<Item = String> {
        let users = self.users.iter().filter(|name| user(name).is_none());
        let groups = self.groups.iter().filter(|name| group(name).is_none());
        let all = users.map(|name| ("users", name)).chain(groups.map(|name| ("groups", name)));
        all.map(|(key, name)| format!("`trusted-{key}` names {name:?}, which is unknown here"))
    }

    /// Returns at once, so that a directory service that is away holds up neither start nor stop.
    pub(crate) fn warn_of_unknown(self: &Arc<Self>) {
        let trust = self.clone();
        let warn = |account| log::warn!("{account}; it is trusted once it exists");
        let _ = thread::Builder::new().spawn(move || trust.unknown().for_each(warn));
    }
}

fn user(name: &str) -> Option<u32> {
    name.parse().ok().or_else(|| Some(User::from_name(name).ok()??.uid.as_raw()))
}

fn group(name: &str) -> Option<u32> {
    name.parse().ok().or_else(|| Some(Group::from_name(name).ok()??.gid.as_raw()))
}
