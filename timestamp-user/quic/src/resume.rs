//! Telling a peer about the path, and resuming fast on a known one. All of it is off until asked for.
//!
//! | | The end that sends the bulk | Its client |
//! |---|---|---|
//! | BDP frames | [`enable_bdp`] | [`enable_bdp`] and a [`Cache`] |
//! | Recall | [`Roles::CONSIDER`], and [`Keys`] if servers share clients | [`Roles::CACHE`] and a [`Cache`] |
//! | Live statistics | [`Roles::SHARE`] | [`Roles::CONSUME`] and a [feed](PathSharing::path_data) |
//!
//! The end that sends also needs its binding's `careful_resume` as its congestion controller. That
//! is what measures the path, so without it no frame is sent.
//!
//! [`enable_bdp`]: crate::Config::enable_bdp
//! [`Roles::CONSIDER`]: crate::path_data::Roles::CONSIDER
//! [`Roles::CACHE`]: crate::path_data::Roles::CACHE
//! [`Roles::SHARE`]: crate::path_data::Roles::SHARE
//! [`Roles::CONSUME`]: crate::path_data::Roles::CONSUME

pub(crate) mod resumer;
mod resumption;
pub(crate) mod sharing;

use quicstamp_proto::path_data::{PathData, Statistic};
pub use quicstamp_store::{Cache, FileError, Keys};

pub use self::resumption::Resumption;
use crate::{Feed, Timestamps};

/// BDP frames and congestion data on a stack's own connection type.
///
/// Where both are off, the methods return `None`.
pub trait PathSharing: Timestamps {
    /// Starts a feed of the frames that the peer sends from now on, which keeps the newest `capacity`.
    fn path_data(&self, capacity: usize) -> Option<Feed<PathData>> {
        Some(self.hook()?.state().sharing.as_mut()?.feeds.open((), capacity))
    }

    /// Supplies one of the statistics that only the application knows, and refuses any other.
    ///
    /// A `NetworkType` goes in every frame from now on, an `InputRate` or a `BufferLength` in the next.
    fn supply_statistic(&self, statistic: Statistic) -> Option<()> {
        self.hook()?.state().sharing.as_mut()?.supply(statistic)
    }

    /// What has become of the values that the peer returned.
    fn resumption(&self) -> Option<Resumption> {
        Some(self.hook()?.state().sharing.as_ref()?.resumption())
    }
}

impl<T: Timestamps> PathSharing for T {}
