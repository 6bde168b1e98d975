//! Who gets rings even where the host has NAT.

use nix::unistd::{Group, User};

use crate::{Config, Error};

pub(crate) struct Trust {
    users: Vec<u32>,
    groups: Vec<u32>,
}

impl Trust {
    /// Root and the daemon's own user could read all traffic anyway.
    pub(crate) fn new(config: &Config) -> Result<Self, Error> {
        let mut users = numbers("trusted-users", &config.trusted_users, |name| {
            Some(User::from_name(name).ok()??.uid.as_raw())
        })?;
        users.extend([0, rustix::process::geteuid().as_raw()]);
        let groups = numbers("trusted-groups", &config.trusted_groups, |name| {
            Some(Group::from_name(name).ok()??.gid.as_raw())
        })?;
        Ok(Self { users, groups })
    }

    pub(crate) fn covers(&self, uid: u32, groups: &[u32]) -> bool {
        self.users.contains(&uid) || groups.iter().any(|group| self.groups.contains(group))
    }

    /// For a user whose groups are not known yet.
    pub(crate) fn may_cover(&self, uid: u32) -> bool {
        self.covers(uid, &self.groups)
    }
}

fn numbers(
    key: &'static str,
    names: &[String],
    look_up: impl Fn(&str) -> Option<u32>,
) -> Result<Vec<u32>, Error> {
    let number = |name: &String| {
        let number = name.parse().ok().or_else(|| look_up(name));
        number.ok_or_else(|| Error::UnknownAccount { key, name: name.clone() })
    };
    names.iter().map(number).collect()
}
