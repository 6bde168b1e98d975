//! Keeps a bond up. Some drivers reset their link for XDP, so one leg waits for the one before it.

use std::thread;
use std::time::{Duration, Instant};

use crate::Error;
use crate::host::{Device, Devices, Health};

/// A driver may reset in the background, and a bond looks at its legs only every so often.
const NOTICE: Duration = Duration::from_millis(300);

/// Enough for autonegotiation and LACP.
const PATIENCE: Duration = Duration::from_secs(20);

const POLL: Duration = Duration::from_millis(50);

/// The legs that were last touched, one for each bond, as they were before.
#[derive(Default)]
pub(super) struct Legs(Vec<(Device, Instant)>);

impl Legs {
    /// Waits until `device` may go down, as far as the other legs of its bond are concerned.
    pub(super) fn wait(&mut self, device: &Device) -> Result<(), Error> {
        let is_sibling =
            |other: &Device| other.controller == device.controller && other.index != device.index;
        let Some((other, touched)) = self.0.iter().find(|(other, _)| is_sibling(other)) else {
            return Ok(());
        };
        thread::sleep(NOTICE.saturating_sub(touched.elapsed()));
        let is_away =
            |now: &Device| now.controller == other.controller && now.health < other.health;
        while Devices::list()?.0.get(&other.index).is_some_and(is_away) {
            if touched.elapsed() > PATIENCE {
                let (interface, other) = (device.name.clone(), other.name.clone());
                return Err(Error::LegDown { interface, other });
            }
            thread::sleep(POLL);
        }
        self.0.retain(|(other, _)| !is_sibling(other));
        Ok(())
    }

    /// Notes that XDP has been put on `device`, or taken off.
    pub(super) fn touched(&mut self, device: &Device) {
        if device.health > Health::Down {
            self.0.retain(|(other, _)| other.controller != device.controller);
            self.0.push((device.clone(), Instant::now()));
        }
    }
}
