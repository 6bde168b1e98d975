//! Keeps the program on the configured interfaces while they change.

mod attachment;

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::OwnedFd;
use std::sync::{Arc, Weak};

use self::attachment::Attachment;
pub(crate) use self::attachment::{Attacher, check, remove_leftover};
use crate::netlink::{Device, Devices};
use crate::pins::Kind;
use crate::{Config, Error, status};

pub(crate) struct Interfaces {
    names: Vec<String>,
    attacher: Attacher,
    devices: Devices,
    /// The devices that have had a configured name. They are followed through a rename.
    followed: BTreeSet<u32>,
    /// The physical devices below those.
    attachments: BTreeMap<u32, Result<Arc<Attachment>, Error>>,
}

impl Interfaces {
    /// The physical devices for the configured names, which must all exist.
    pub(crate) fn resolve<'a>(
        config: &Config,
        devices: &'a Devices,
    ) -> Result<Vec<&'a Device>, Error> {
        if config.interfaces.is_empty() {
            return Err(Error::NoInterface);
        }
        let mut physical = BTreeMap::new();
        for name in &config.interfaces {
            let members = devices.physical(devices.named(name)?);
            if members.is_empty() {
                return Err(Error::NoMembers(name.clone()));
            }
            physical.extend(members.into_iter().map(|member| (member.index, member)));
        }
        Ok(physical.into_values().collect())
    }

    /// Attaches to every interface, or fails and leaves no new attachment behind.
    pub(crate) fn attach(
        config: &Config,
        attacher: Attacher,
        devices: Devices,
    ) -> Result<Self, Error> {
        let mut left_behind: BTreeMap<u32, OwnedFd> =
            attacher.pins.list(Kind::Link).into_iter().collect();
        let mut attachments = BTreeMap::new();
        for device in Self::resolve(config, &devices)? {
            let pinned = left_behind.remove(&device.index);
            let attachment = attacher.attach(&devices, device, pinned)?;
            attachments.insert(device.index, Arc::new(attachment));
        }
        for (index, link) in left_behind {
            remove_leftover(&attacher.pins, &attacher.probe, &devices, index, &link);
        }
        attachments.values().for_each(|attachment| attachment.pin(&attacher.pins));

        let followed =
            config.interfaces.iter().filter_map(|name| Some(devices.named(name).ok()?.index));
        Ok(Self {
            names: config.interfaces.clone(),
            followed: followed.collect(),
            attachments: attachments
                .into_iter()
                .map(|(index, attachment)| (index, Ok(attachment)))
                .collect(),
            attacher,
            devices,
        })
    }

    /// Attaches and detaches to match `devices`. What fails is tried again at the next change.
    pub(crate) fn follow(&mut self, devices: Devices) -> View {
        self.followed.retain(|index| devices.0.contains_key(index));
        self.followed
            .extend(self.names.iter().filter_map(|name| Some(devices.named(name).ok()?.index)));
        let wanted = self.followed.iter().flat_map(|index| devices.physical(&devices.0[index]));
        let wanted: BTreeMap<_, _> = wanted.map(|device| (device.index, device)).collect();

        let mut before = std::mem::take(&mut self.attachments);
        for (&index, &device) in &wanted {
            let last_error = match before.remove(&index) {
                Some(Ok(attachment))
                    if device.runs(self.attacher.mode, attachment.program_id()) =>
                {
                    self.attachments.insert(index, Ok(attachment));
                    continue;
                }
                Some(Ok(lost)) => {
                    lost.detach(&self.attacher.pins);
                    None
                }
                Some(Err(error)) => Some(error.to_string()),
                None => None,
            };
            let attachment = self.attacher.attach(&devices, device, None);
            match &attachment {
                Ok(attachment) => attachment.pin(&self.attacher.pins),
                Err(error) if last_error != Some(error.to_string()) => log::warn!("{error}"),
                Err(_) => {}
            }
            self.attachments.insert(index, attachment.map(Arc::new));
        }
        for (index, attachment) in before {
            log::info!(
                "leaving {}, which is gone or no longer a member",
                self.devices.0[&index].name
            );
            attachment.into_iter().for_each(|attachment| attachment.detach(&self.attacher.pins));
        }
        self.devices = devices;
        self.view()
    }

    pub(crate) fn detach(&mut self) {
        for attachment in std::mem::take(&mut self.attachments).into_values().flatten() {
            attachment.detach(&self.attacher.pins);
        }
    }

    pub(crate) fn view(&self) -> View {
        let entry = |name: &str, up, attachment: Result<&Arc<Attachment>, &Error>| {
            let status = status::Interface {
                name: name.to_owned(),
                mode: self.attacher.mode,
                up,
                program_id: attachment.ok().map(|attachment| attachment.program_id()),
                error: attachment.err().map(Error::to_string),
                clock: status::Clock::default(),
                counters: status::Counters::default(),
            };
            (status, attachment.map(Arc::downgrade).unwrap_or_default())
        };
        let present = self.attachments.iter().map(|(index, attachment)| {
            let device = &self.devices.0[index];
            entry(&device.name, device.up, attachment.as_ref())
        });
        // A name that was only changed is still followed, and so not missing.
        let missing = self
            .names
            .iter()
            .filter_map(|name| Some(entry(name, false, Err(&self.devices.named(name).err()?))));
        let missing = missing.take(self.names.len().saturating_sub(self.followed.len()));
        View {
            entries: present.chain(missing).collect(),
            indexes: self.attachments.keys().copied().collect(),
        }
    }
}

/// The interfaces after the last change. Clients read this, because a driver can take seconds over
/// the next one.
pub(crate) struct View {
    entries: Vec<(status::Interface, Weak<Attachment>)>,
    indexes: BTreeSet<u32>,
}

impl View {
    pub(crate) fn includes(&self, index: u32) -> bool {
        self.indexes.contains(&index)
    }

    pub(crate) fn status(&self) -> Vec<status::Interface> {
        let current = |(status, attachment): &(status::Interface, Weak<Attachment>)| {
            let live =
                attachment.upgrade().map(|attachment| (attachment.clock(), attachment.counters()));
            let (clock, counters) = live.unwrap_or_default();
            status::Interface { clock, counters, ..status.clone() }
        };
        self.entries.iter().map(current).collect()
    }
}
