//! The program on one physical device.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use crate::hardware::{self, Filter, Follower, Probe};
use crate::netlink::{self, Device, Devices};
use crate::pins::{Kind, Pins};
use crate::program::{Loader, Program};
use crate::sys::bpf;
use crate::{Clock, Error, Mode, status};

/// All that it takes to put the program on a device.
pub(crate) struct Attacher {
    pub(crate) loader: Loader,
    pub(crate) pins: Arc<Pins>,
    pub(crate) mode: Mode,
    pub(crate) clock: Clock,
    pub(crate) probe: Probe,
}

/// Dropping it detaches the program and restores the NIC, unless they are pinned.
pub(super) struct Attachment {
    index: u32,
    link: OwnedFd,
    program: Arc<Program>,
    program_id: u32,
    /// Or why there is no hardware time.
    follower: Result<Follower, String>,
}

impl Attacher {
    /// Attaches a new program, through the `pinned` link of an earlier daemon if that still fits.
    pub(super) fn attach(
        &self,
        devices: &Devices,
        device: &Device,
        pinned: Option<OwnedFd>,
    ) -> Result<Attachment, Error> {
        let (Device { index, name, .. }, mode) = (device, self.mode);
        let pinned_id = pinned.as_ref().and_then(|link| bpf::linked_program(link.as_fd()).ok());
        check(device, pinned_id)?;
        let (program, follower) = match self.load_for_hardware(device) {
            Ok((program, follower)) => (program, Ok(follower)),
            Err(reason) if self.clock == Clock::Hardware => {
                return Err(Error::NoHardwareTime { interface: name.clone(), reason });
            }
            Err(reason) => (Arc::new(self.loader.load(None)?.0), Err(reason)),
        };

        // A link keeps its mode, and one in generic mode must never get a device-bound program.
        let mut fit = pinned;
        if let Some(link) = fit.take_if(|_| !pinned_id.is_some_and(|id| device.runs(mode, id))) {
            detach(&self.pins, *index, &link);
        }
        let link = match fit {
            // Detaching takes some NICs down for seconds, so swap the program instead.
            Some(link) => {
                bpf::update_link(link.as_fd(), program.as_fd()).map(|()| (link, "took over"))
            }
            None => {
                bpf::create_link(program.as_fd(), *index, mode).map(|link| (link, "attached to"))
            }
        };
        let (link, did) = link.map_err(|cause| refusal(devices, device, cause))?;
        match &follower {
            Ok(_) => log::info!("{did} {name} in {mode} mode, with hardware time"),
            Err(reason) => {
                log::info!("{did} {name} in {mode} mode, with kernel time: {reason}");
                hardware::restore(&self.pins, *index, || (self.probe)(*index).ok());
            }
        }
        let program_id =
            bpf::linked_program(link.as_fd()).map_err(Error::system("inspect the link"))?;
        Ok(Attachment { index: *index, link, program, program_id, follower })
    }

    fn load_for_hardware(&self, device: &Device) -> Result<(Arc<Program>, Follower), String> {
        match (self.clock, self.mode) {
            (Clock::Kernel, _) => return Err("it was asked for".into()),
            (_, Mode::Generic) => return Err("generic mode sees no hardware stamps".into()),
            (Clock::Auto | Clock::Hardware, Mode::Native) => {}
        }
        let nic = (self.probe)(device.index)?;
        let (program, maps) =
            self.loader.load(Some((device.index, &*nic))).map_err(|error| error.to_string())?;
        let filter = Filter::widen(nic.clone(), &self.pins, device.index).map_err(|error| {
            format!("its receive filter cannot be set to all packets ({error})")
        })?;
        let program = Arc::new(program);
        let follower = Follower::start(nic, filter, program.clone(), maps, device.name.clone());
        Ok((program, follower.map_err(|error| format!("its clock cannot be followed ({error})"))?))
    }
}

impl Attachment {
    pub(super) fn pin(&self, pins: &Pins) {
        if pins.add(Kind::Link, self.index, self.link.as_fd())
            && let Ok(follower) = &self.follower
        {
            follower.with_filter(|filter| filter.pin(pins, self.index));
        }
    }

    pub(super) fn detach(&self, pins: &Pins) {
        detach(pins, self.index, &self.link);
        if let Ok(follower) = &self.follower {
            follower.with_filter(|filter| filter.unpin(pins, self.index));
        }
    }

    pub(super) fn program_id(&self) -> u32 {
        self.program_id
    }

    pub(super) fn counters(&self) -> status::Counters {
        self.program.counters()
    }

    pub(super) fn clock(&self) -> status::Clock {
        let kernel = |reason: &String| status::Clock {
            reason: Some(reason.clone()),
            ..status::Clock::default()
        };
        self.follower.as_ref().map_or_else(kernel, Follower::status)
    }
}

/// Undoes an earlier daemon's attachment, and returns the name of the device if it was still on one.
pub(crate) fn remove_leftover(
    pins: &Pins,
    probe: &Probe,
    devices: &Devices,
    index: u32,
    link: &OwnedFd,
) -> Option<String> {
    // By now the index may be another device's.
    let id = bpf::linked_program(link.as_fd()).ok();
    let device = devices
        .0
        .get(&index)
        .filter(|device| device.programs.iter().any(|&(_, running)| Some(running) == id));
    detach(pins, index, link);
    hardware::restore(pins, index, || probe(device?.index).ok());
    device.map(|device| device.name.clone())
}

fn detach(pins: &Pins, index: u32, link: &OwnedFd) {
    if let Err(error) = bpf::detach_link(link.as_fd()) {
        log::warn!("cannot detach from interface {index}: {error}");
    }
    pins.remove(Kind::Link, index);
}

/// Refuses a device that the program cannot parse, or that has any program but `ours`.
pub(crate) fn check(device: &Device, ours: Option<u32>) -> Result<(), Error> {
    let interface = device.name.clone();
    if !device.ethernet {
        return Err(Error::NotEthernet(interface));
    }
    let Some(&(_, id)) = device.programs.iter().find(|&&(_, id)| Some(id) != ours) else {
        return Ok(());
    };
    // Only root may look a program up by its id.
    let info = aya::programs::loaded_programs().flatten().find(|info| info.id() == id);
    Err(match info.as_ref().and_then(|info| info.name_as_str()) {
        Some(bpf::PROGRAM_NAME) => Error::AlreadyAttached { interface, id },
        Some(name) => {
            Error::Occupied { interface, program: format!("XDP program {name:?} (id {id})") }
        }
        None => Error::Occupied { interface, program: format!("an XDP program (id {id})") },
    })
}

fn refusal(devices: &Devices, device: &Device, cause: io::Error) -> Error {
    let interface = device.name.clone();
    match cause.raw_os_error() {
        Some(libc::EBUSY | libc::EEXIST) => Error::Occupied {
            interface,
            program: "an XDP program, perhaps through its bond".into(),
        },
        Some(libc::EOPNOTSUPP) => {
            let cure = match netlink::names(devices.below(device)) {
                below if below.is_empty() => {
                    "use `--mode generic`, which turns its GRO off, or run without the daemon on socket timestamps".into()
                }
                below => format!("name the interfaces below it instead: {below}"),
            };
            Error::NoNativeXdp { interface, cure }
        }
        _ => Error::Refused { interface, mtu: device.mtu, cause },
    }
}
