//! Keeps the program on the configured interfaces while they change.

mod attacher;
mod attachment;
pub(crate) mod drivers;
mod legs;
mod offloads;
mod plan;
mod refusal;
mod reserved;
mod sight;
mod undoer;
mod watch;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use self::attacher::Attacher;
pub(crate) use self::attacher::pinned_past;
use self::attachment::{Attachment, Hooked};
pub(crate) use self::plan::{Past, Plan, Planner, check};
pub(crate) use self::refusal::foresee;
pub(crate) use self::undoer::Undoer;
use self::watch::Watch;
use crate::host::{Device, Devices};
use crate::pins::Pins;
use crate::{Config, Error, Mode, status};

pub(crate) struct Interfaces {
    names: Vec<String>,
    attacher: Attacher,
    devices: Devices,
    /// The devices that have had a configured name. They are followed through a rename.
    followed: BTreeSet<u32>,
    /// The physical devices below those.
    attachments: BTreeMap<u32, Result<Watched, Error>>,
}

struct Watched {
    attachment: Arc<Attachment>,
    watch: Watch,
}

impl Watched {
    fn new(device: &Device, attachment: Attachment) -> Self {
        Self {
            watch: Watch::new(&as_it_is_now(device), &attachment),
            attachment: attachment.into(),
        }
    }

    /// Puts a `better` attachment in the place of the present one, if there is one.
    fn replace(&mut self, attacher: &mut Attacher, devices: &Devices, better: Option<Attachment>) {
        let device = &devices.0[&self.attachment.index];
        let Some(better) = better else {
            return self.watch.follow(device, &self.attachment);
        };
        attacher.commit(devices, &better);
        self.attachment = better.into();
        self.watch.follow(&as_it_is_now(device), &self.attachment);
    }
}

/// An older list may show a program that the daemon has removed since, which would pass for another's.
fn as_it_is_now(device: &Device) -> Device {
    let now = Devices::list().ok().and_then(|mut now| now.0.remove(&device.index));
    now.unwrap_or_else(|| device.clone())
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
        let mut attacher = Attacher::new(planner, pins);
        let (mut plans, mut left_alone) = (Vec::new(), Vec::new());
        for device in physical {
            match attacher.plan(devices, device, None) {
                Ok(plan) => plans.push((device, plan)),
                Err(error @ Error::LeftAlone { .. }) => left_alone.push((device.index, error)),
                Err(error) => return Err(error),
            }
        }
        // A refusal does no harm, so those that are expected come before any attach that might.
        plans.sort_by_key(|(_, plan)| !plan.is_doubtful());

        let mut attached = BTreeMap::new();
        for (device, plan) in plans {
            match attacher.attach(devices, device, plan) {
                Ok(attachment) => drop(attached.insert(device.index, attachment)),
                Err(error) => {
                    let is_new = |one: &&Attachment| {
                        matches!(one.hook, Hooked::Xdp { is_adopted: false, .. })
                    };
                    for attachment in attached.values().filter(is_new) {
                        attacher.undoer.detach(devices, attachment);
                    }
                    return Err(error);
                }
            }
        }
        attacher.undoer.remove_leftovers(devices, |index| attached.contains_key(&index));

        let mut attachments = BTreeMap::new();
        for (index, attachment) in attached {
            attacher.commit(devices, &attachment);
            attachments.insert(index, Ok(Watched::new(&devices.0[&index], attachment)));
        }
        for (index, error) in left_alone {
            log::warn!("not attaching: {error}");
            attachments.insert(index, Err(error));
        }
        let followed =
            config.interfaces.iter().filter_map(|name| Some(devices.named(name).ok()?.index));
        Ok(Self {
            names: config.interfaces.clone(),
            followed: followed.collect(),
            attachments,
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
                Some(Ok(mut one)) if one.attachment.follow(&devices, device) => {
                    self.attacher.note_other_program(&devices, device);
                    let present = (&*one.attachment, &one.watch);
                    let better = self.attacher.with_late_clock(&devices, device, present);
                    one.replace(&mut self.attacher, &devices, better);
                    self.attachments.insert(index, Ok(one));
                    continue;
                }
                Some(Ok(lost)) => {
                    self.attacher.undoer.detach(&devices, &lost.attachment);
                    None
                }
                Some(Err(error)) => Some(error.to_string()),
                None => None,
            };
            let plan = self.attacher.plan(&devices, device, None);
            let attachment = plan.and_then(|plan| self.attacher.attach(&devices, device, plan));
            match &attachment {
                Ok(attachment) => self.attacher.commit(&devices, attachment),
                Err(error) if last_error != Some(error.to_string()) => log::warn!("{error}"),
                Err(_) => {}
            }
            self.attachments.insert(index, attachment.map(|one| Watched::new(device, one)));
        }
        for (index, attachment) in before {
            log::info!(
                "leaving {}, which is gone or no longer a member",
                self.devices.0[&index].name
            );
            attachment
                .iter()
                .for_each(|one| self.attacher.undoer.detach(&devices, &one.attachment));
        }
        self.devices = devices;
        self.view()
    }

    /// Looks whether each program gets its device's packets, and does what may help if not. Returns
    /// the view if that has changed.
    pub(crate) fn watch(&mut self) -> Option<View> {
        let Self { attacher, devices, attachments, .. } = self;
        let mut has_news = false;
        for one in attachments.values_mut().flatten() {
            let device = &devices.0[&one.attachment.index];
            let Some(news) = one.watch.look(device, &one.attachment) else {
                continue;
            };
            devices.0.insert(device.index, as_it_is_now(device));
            let device = &devices.0[&one.attachment.index];
            one.watch.report(device);
            let present = (&*one.attachment, &one.watch);
            let better = attacher.with_better_sight(devices, device, present, news);
            one.replace(attacher, devices, better);
            has_news = true;
        }
        has_news.then(|| self.view())
    }

    pub(crate) fn detach(&mut self) {
        for one in std::mem::take(&mut self.attachments).into_values().flatten() {
            self.attacher.undoer.detach(&self.devices, &one.attachment);
        }
    }

    pub(crate) fn view(&self) -> View {
        let entry = |name: &str, up, error: Option<&Error>| status::Interface {
            name: name.to_owned(),
            mode: self.attacher.planner.mode,
            auto: self.attacher.planner.mode == Mode::Auto,
            mode_reason: None,
            turned_off: Vec::new(),
            up,
            program_id: None,
            error: error.map(Error::to_string),
            blind: None,
            clock: status::Clock::default(),
            counters: status::Counters::default(),
        };
        let present = self.attachments.iter().map(|(index, attachment)| {
            let device = &self.devices.0[index];
            let mut status = entry(&device.name, device.up, attachment.as_ref().err());
            let Ok(Watched { attachment, watch }) = attachment else {
                return (status, Weak::new());
            };
            status.blind.clone_from(&watch.blind);
            attachment.describe(&mut status);
            (status, Arc::downgrade(attachment))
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
