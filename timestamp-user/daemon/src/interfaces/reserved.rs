//! Remembers, across reboots, the interfaces whose XDP slot belongs to another program.
//!
//! After a boot the daemon may come first, and a firewall that finds its slot taken fails to load.
//! Each such interface has a file under its name. That the file exists is all that counts, so a
//! person can make or remove one, and any version of it opens.

use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::host::Device;

const TEXT: &str = "\
# quicstamp's `auto` mode has met another XDP program on this interface, and leaves the slot to it.
# Remove this file if that program is gone for good.
version = 1
";

/// The directory of those files.
#[derive(Clone)]
pub(crate) struct Reserved(pub(crate) PathBuf);

impl Reserved {
    fn path(&self, name: &str) -> PathBuf {
        // The kernel allows no slash in a name, except in an alternative one.
        self.0.join(format!("reserved-{}", name.replace('/', ":")))
    }

    /// The file that reserves `device`.
    pub(super) fn find(&self, device: &Device) -> Option<PathBuf> {
        let names = [&device.name].into_iter().chain(&device.other_names);
        names.map(|name| self.path(name)).find(|path| path.exists())
    }

    pub(super) fn add(&self, device: &Device) -> io::Result<()> {
        if self.find(device).is_some() {
            return Ok(());
        }
        let path = self.path(&device.name);
        DirBuilder::new().recursive(true).mode(0o755).create(&self.0)?;
        fs::write(&path, TEXT)?;
        fs::set_permissions(&path, Permissions::from_mode(0o644))?;
        log::info!("leaving the XDP slot of {} to its program from now on", device.name);
        // A host may well go down before it has written this out.
        [&*path, &self.0].into_iter().try_for_each(|path: &Path| fs::File::open(path)?.sync_all())
    }
}
