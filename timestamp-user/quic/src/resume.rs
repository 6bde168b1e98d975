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

pub(crate) mod book;
mod cache;
mod file;
mod keys;
pub(crate) mod resumer;
pub(crate) mod sharing;

use quicstamp_estimate::Phase;
use quicstamp_proto::path_data::{PathData, Statistic};

pub use self::cache::Cache;
pub use self::file::FileError;
pub use self::keys::Keys;
use crate::{Feed, Timestamps};

/// BDP frames and congestion data on a stack's own connection type.
///
/// Where both are off, the methods return `None`.
pub trait PathSharing: Timestamps {
    /// Starts a feed of the frames that the peer sends from now on, which keeps the newest `capacity`.
    fn path_data(&self, capacity: usize) -> Option<Feed<PathData>> {
        Some(self.hook()?.state().sharing.as_mut()?.feed(capacity))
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

/// How Careful Resume has gone on one connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Resumption {
    /// The phase now.
    pub phase: Phase,
    /// The congestion window that was jumped to, if one was.
    pub jump: Option<u64>,
    /// Whether the jump has met congestion.
    pub retreated: bool,
}
