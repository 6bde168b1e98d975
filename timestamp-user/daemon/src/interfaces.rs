//! Keeps the program on the configured interfaces while they change.

mod attacher;
mod attachment;
mod legs;
mod offloads;
mod plan;
mod refusal;
mod undoer;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use self::attacher::Attacher;
pub(crate) use self::attacher::pinned_program;
pub(crate) use self::attachment::blindness;
use self::attachment::{Attachment, Hooked};
pub(crate) use self::plan::{Plan, Planner, check};
pub(crate) use self::refusal::foresee;
pub(crate) use self::undoer::Undoer;
use crate::host::{Device, Devices};
use crate::pins::Pins;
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
    /// The physical devices for the configured names. One that is missing is an error, unless it is
    /// to be waited for.
    pub(crate) fn resolve<'a>(
        config: &Config,
        devices: &'a Devices,
    ) -> Result<Vec<&'a Device>, Error> {
        if config.interfaces.is_empty() {
            return Err(Error::NoInterface);
        }
        let mut physical = BTreeMap::new();
        for name in &config.interfaces {
            match members(devices, name) {
                Ok(members) => physical.extend(members.into_iter().map(|one| (one.index, one))),
                Err(error) if config.wait_for_interfaces => {
                    log::warn!("{}, so the daemon waits for that", error.parts().0);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(physical.into_values().collect())
    }

    /// Attaches to each of the `physical` devices, or fails and leaves no new attachment behind.
    pub(crate) fn attach(
        config: &Config,
        (planner, pins): (Planner, Arc<Pins>),
        devices: &Devices,
        physical: Vec<&Device>,
    ) -> Result<Self, Error> {
        let mut attacher = Attacher { undoer: Undoer::new(pins), planner, tried: BTreeSet::new() };
        let plan = |device| Ok((device, attacher.plan(devices, device)?));
        let mut plans: Vec<_> = physical.into_iter().map(plan).collect::<Result<_, Error>>()?;
        // A refusal does no harm, so those that are expected come before any attach that might.
        plans.sort_by_key(|(_, plan)| !plan.is_doubtful());

        let mut attachments = BTreeMap::new();
        for (device, plan) in plans {
            match attacher.attach(devices, device, plan) {
                Ok(attachment) => drop(attachments.insert(device.index, Arc::new(attachment))),
                Err(error) => {
                    let is_new = |one: &&Arc<Attachment>| {
                        matches!(one.hook, Hooked::Xdp { is_adopted: false, .. })
                    };
                    for attachment in attachments.values().filter(is_new) {
                        attacher.undoer.detach(devices, attachment);
                    }
                    return Err(error);
                }
            }
        }
        attacher.undoer.remove_leftovers(devices, |index| attachments.contains_key(&index));
        attachments.values().for_each(|attachment| attacher.commit(devices, attachment));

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
            devices: devices.clone(),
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
                Some(Ok(attachment)) if attachment.follow(&devices, device) => {
                    let better = self.attacher.with_late_clock(&devices, device, &attachment);
                    better.iter().for_each(|better| self.attacher.commit(&devices, better));
                    self.attachments.insert(index, Ok(better.map_or(attachment, Arc::new)));
                    continue;
                }
                Some(Ok(lost)) => {
                    self.attacher.undoer.detach(&devices, &lost);
                    None
                }
                Some(Err(error)) => Some(error.to_string()),
                None => None,
            };
            let plan = self.attacher.plan(&devices, device);
            let attachment = plan.and_then(|plan| self.attacher.attach(&devices, device, plan));
            match &attachment {
                Ok(attachment) => self.attacher.commit(&devices, attachment),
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
            attachment
                .iter()
                .for_each(|attachment| self.attacher.undoer.detach(&devices, attachment));
        }
        self.devices = devices;
        self.view()
    }

    pub(crate) fn detach(&mut self) {
        for attachment in std::mem::take(&mut self.attachments).into_values().flatten() {
            self.attacher.undoer.detach(&self.devices, &attachment);
        }
    }

    pub(crate) fn view(&self) -> View {
        let entry = |name: &str, up, error: Option<&Error>| status::Interface {
            name: name.to_owned(),
            mode: self.attacher.planner.mode,
            mode_reason: None,
            turned_off: Vec::new(),
            up,
            program_id: None,
            error: error.map(Error::to_string),
            clock: status::Clock::default(),
            counters: status::Counters::default(),
        };
        let present = self.attachments.iter().map(|(index, attachment)| {
            let device = &self.devices.0[index];
            let mut status = entry(&device.name, device.up, attachment.as_ref().err());
            attachment.iter().for_each(|attachment| attachment.describe(device, &mut status));
            (status, attachment.as_ref().map(Arc::downgrade).unwrap_or_default())
        });
        // A name that was only changed is still followed, and so not missing.
        let mut gone = self.names.len().saturating_sub(self.followed.len());
        let missing = self.names.iter().filter_map(|name| {
            let error = members(&self.devices, name).err()?;
            if let Error::UnknownInterface { .. } = error {
                gone = gone.checked_sub(1)?;
            }
            Some((entry(name, false, Some(&error)), Weak::new()))
        });
        View {
            entries: present.chain(missing).collect(),
            indexes: self.attachments.keys().copied().collect(),
        }
    }
}

fn members<'a>(devices: &'a Devices, name: &str) -> Result<Vec<&'a Device>, Error> {
    let members = devices.physical(devices.named(name)?);
    if members.is_empty() { Err(Error::NoMembers(name.into())) } else { Ok(members) }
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
            let live = attachment
                .upgrade()
                .map(|attachment| (attachment.clock(), attachment.program.counters()));
            let (clock, counters) = live.unwrap_or_default();
            status::Interface { clock, counters, ..status.clone() }
        };
        self.entries.iter().map(current).collect()
    }
}
