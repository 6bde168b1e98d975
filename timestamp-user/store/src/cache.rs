//! What a client keeps of its servers' frames.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use quicstamp_proto::path_data::PathData;
use serde::{Deserialize, Serialize};

use crate::file::{self, FileError};

const VERSION: u64 = 1;
const MAX_SERVERS: usize = 1024;
const MAX_NAME_LEN: usize = 255;
const MAX_FILE_LEN: u64 = 4 << 20;

const NEWER: &str = "a newer quicstamp wrote it, so it is left alone and not used";

/// Congestion data names no lifetime, and a BDP frame may name any.
const MAX_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// The newest BDP frame and the newest protected statistics of up to 1,024 servers, by name.
///
/// Whatever it holds for a server is returned on the next connection, which lets that server link
/// the two. [`clear`](Self::clear) it along with cookies.
///
/// The default has no file. One with a file is written by [`save`](Self::save) and when it is
/// dropped, and never by a connection. Processes may share a file: each writes only its own changes.
#[derive(Debug, Default)]
pub struct Cache {
    servers: Mutex<Servers>,
    /// With what the cache held when that was last read or written. It is locked while it is
    /// written, so that an older content cannot overtake a newer.
    file: Option<Mutex<(PathBuf, Servers)>>,
    problem: Option<FileError>,
}

type Servers = BTreeMap<String, Vec<Entry>>;

#[derive(Serialize, Deserialize)]
struct Content<S> {
    version: u64,
    servers: S,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Entry {
    /// In milliseconds since 1970.
    expires: u64,
    /// As it is to be sent.
    #[serde(with = "hex")]
    frame: Vec<u8>,
}

impl Entry {
    fn data(&self) -> Option<PathData> {
        let data = PathData::parse(&self.frame).ok()??;
        let valid =
            self.frame.len() <= PathData::MAX_LEN && !matches!(data, PathData::Congestion(_));
        valid.then_some(data)
    }
}

impl Cache {
    /// Reads the cache at `path`, which need not exist. This never fails: see [`problem`](Self::problem).
    pub fn open(path: impl Into<PathBuf>) -> Self {
        let path = path.into();
        let (servers, writable, problem) = match read(&path) {
            Ok(Some(servers)) => (servers, true, None),
            Err(error) if error.is_missing() => (Servers::new(), true, None),
            Ok(None) => (Servers::new(), false, Some(FileError::invalid(&path, NEWER))),
            Err(FileError::Invalid { problem, .. }) => {
                let aside = path.with_added_extension("damaged");
                let moved = fs::rename(&path, &aside).is_ok();
                let fate = if moved {
                    format!("is now {}", aside.display())
                } else {
                    "is not used".into()
                };
                let problem = format!("it is damaged ({problem}), and {fate}");
                (Servers::new(), moved, Some(FileError::invalid(&path, problem)))
            }
            Err(error) => (Servers::new(), false, Some(error)),
        };
        problem.iter().for_each(|problem| log::warn!("{problem}"));
        let file = writable.then(|| (path, servers.clone()).into());
        Self { servers: servers.into(), file, problem }
    }

    /// Why the cache started empty. A damaged file has been set aside. One that could not be read,
    /// or is of a newer version, is left alone, and the cache then has no file.
    pub fn problem(&self) -> Option<&FileError> {
        self.problem.as_ref()
    }

    /// The frames that a connection to `server` would return.
    pub fn get(&self, server: &str) -> Vec<PathData> {
        let (servers, now) = (self.servers(), now());
        let entries = servers.get(server).into_iter().flatten();
        entries.filter(|entry| entry.expires > now).filter_map(Entry::data).collect()
    }

    /// Keeps what can be returned of a frame from `server`, in place of an older one of its type.
    pub fn insert(&self, server: &str, received: &PathData) {
        let (data, lifetime) = match received {
            PathData::Bdp(bdp) => (received.clone(), bdp.lifetime().min(MAX_LIFETIME)),
            PathData::Congestion(data) => match &data.protected {
                Some(sealed) => (PathData::Recall(sealed.clone()), MAX_LIFETIME),
                None => return,
            },
            _ => (received.clone(), MAX_LIFETIME),
        };
        let new = Entry { expires: now() + lifetime.as_millis() as u64, frame: data.encode() };
        if new.frame.len() > PathData::MAX_LEN || server.len() > MAX_NAME_LEN {
            return;
        }
        put(&mut self.servers(), server, new);
    }

    /// Has the next connection to `server` return nothing.
    pub fn forget(&self, server: &str) {
        self.servers().remove(server);
    }

    /// Forgets everything, in the file too.
    pub fn clear(&self) -> Result<(), FileError> {
        self.servers().clear();
        self.write(false)
    }

    /// Writes the file, atomically and for its owner alone. This blocks, but no connection.
    pub fn save(&self) -> Result<(), FileError> {
        self.write(true)
    }

    fn write(&self, keeps_others: bool) -> Result<(), FileError> {
        let Some(file) = &self.file else {
            return Ok(());
        };
        let (path, before) = &mut *file.lock().unwrap_or_else(PoisonError::into_inner);
        let (own, now) = (self.servers().clone(), now());
        file::update_private(path, |exists| {
            let mut servers = match (exists && keeps_others).then(|| read(path)) {
                Some(Ok(Some(servers))) => servers,
                Some(Ok(None)) => return Err(FileError::invalid(path, NEWER)),
                // What was there is gone, or damaged.
                None | Some(Err(_)) => own.clone(),
            };
            servers.retain(|name, _| own.contains_key(name) || !before.contains_key(name));
            for (name, entries) in &own {
                let is_new =
                    |entry: &&Entry| before.get(name).is_none_or(|old| !old.contains(entry));
                entries.iter().filter(is_new).for_each(|new| put(&mut servers, name, new.clone()));
            }
            servers.values_mut().for_each(|entries| entries.retain(|entry| entry.expires > now));
            servers.retain(|_, entries| !entries.is_empty());
            let content = serde_json::to_vec(&Content { version: VERSION, servers });
            Ok((content.map_err(|error| FileError::invalid(path, error))?, ()))
        })?;
        *before = own;
        Ok(())
    }

    fn servers(&self) -> MutexGuard<'_, Servers> {
        self.servers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        if let Err(error) = self.save() {
            log::warn!("{error}");
        }
    }
}

/// Adds `new` in place of an older entry of its type, and of the stalest server if there is no room.
fn put(servers: &mut Servers, server: &str, new: Entry) {
    if servers.len() >= MAX_SERVERS && !servers.contains_key(server) {
        let last_use = |entries: &[Entry]| entries.iter().map(|entry| entry.expires).max();
        let stalest = servers.iter().min_by_key(|(_, entries)| last_use(entries));
        if let Some(name) = stalest.map(|(name, _)| name.clone()) {
            servers.remove(&name);
        }
    }
    let entries = servers.entry(server.into()).or_default();
    entries.retain(|old| old.frame.first_chunk::<4>() != new.frame.first_chunk());
    entries.push(new);
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

/// Returns `None` for a file of a newer version.
fn read(path: &Path) -> Result<Option<Servers>, FileError> {
    #[derive(Deserialize)]
    struct Heading {
        version: u64,
    }

    let bytes = file::read(path, MAX_FILE_LEN)?;
    let damaged = |error: serde_json::Error| FileError::invalid(path, error);
    if serde_json::from_slice::<Heading>(&bytes).map_err(damaged)?.version > VERSION {
        return Ok(None);
    }
    let Content::<Servers> { servers, .. } = serde_json::from_slice(&bytes).map_err(damaged)?;
    let sound = |entries: &Vec<Entry>| {
        entries.len() <= 2 && entries.iter().all(|entry| entry.data().is_some())
    };
    if servers.len() > MAX_SERVERS || !servers.values().all(sound) {
        return Err(FileError::invalid(path, "it holds what no cache does"));
    }
    Ok(Some(servers))
}
