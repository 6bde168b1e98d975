//! The program on one physical device.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use crate::netlink::{self, Device, Devices};
use crate::pins::{Kind, Pins};
use crate::program::{Loader, Program};
use crate::sys::bpf;
use crate::{Error, Mode, status};

/// Dropping it detaches the program, unless the link is pinned.
pub(super) struct Attachment {
    index: u32,
    link: OwnedFd,
    program: Program,
    program_id: u32,
}

impl Attachment {
    /// Attaches a new program, through the `pinned` link of an earlier daemon if that still fits.
    pub(super) fn new(
        loader: &Loader,
        pins: &Pins,
        devices: &Devices,
        device: &Device,
        mode: Mode,
        pinned: Option<OwnedFd>,
    ) -> Result<Self, Error> {
        let pinned_id = pinned.as_ref().and_then(|link| bpf::linked_program(link.as_fd()).ok());
        check(device, pinned_id)?;
        let program = loader.load()?;

        let link = match pinned {
            // Detaching takes some NICs down for seconds, so swap the program instead.
            Some(link) if pinned_id.is_some_and(|id| device.runs(mode, id)) => {
                bpf::update_link(link.as_fd(), program.as_fd())
                    .map_err(|cause| refusal(devices, device, cause))?;
                log::info!("took over the {mode} attachment on {}", device.name);
                link
            }
            unfit => {
                unfit.inspect(|link| detach(pins, device.index, link));
                let link = bpf::create_link(program.as_fd(), device.index, mode);
                let link = link.map_err(|cause| refusal(devices, device, cause))?;
                log::info!("attached to {} in {mode} mode", device.name);
                link
            }
        };
        let program_id =
            bpf::linked_program(link.as_fd()).map_err(Error::system("inspect the link"))?;
        Ok(Self { index: device.index, link, program, program_id })
    }

    pub(super) fn pin(&self, pins: &Pins) {
        pins.add(Kind::Link, self.index, self.link.as_fd());
    }

    pub(super) fn detach(self, pins: &Pins) {
        detach(pins, self.index, &self.link);
    }

    pub(super) fn program_id(&self) -> u32 {
        self.program_id
    }

    pub(super) fn counters(&self) -> status::Counters {
        self.program.counters()
    }
}

pub(super) fn detach(pins: &Pins, index: u32, link: &OwnedFd) {
    if let Err(error) = bpf::detach_link(link.as_fd()) {
        log::warn!("cannot detach from interface {index}: {error}");
    }
    pins.remove(Kind::Link, index);
}

/// Refuses a device that the program cannot parse, or that has any program but `ours`.
fn check(device: &Device, ours: Option<u32>) -> Result<(), Error> {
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
