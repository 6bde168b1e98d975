//! The keys of integrity tags.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{PoisonError, RwLock};

use hmac::{Hmac, Mac};
use quicstamp_proto::path_data::{Sealed, Statistic};
use sha2::Sha256;

use crate::file::{self, FileError};

const HEADING: &str = "quicstamp-keys";
const VERSION: &str = "1";

/// A tag is this byte, the key's id in two, and the HMAC.
const ALGORITHM: u8 = 1;

/// Rotation drops the oldest beyond this.
const MAX_KEYS: usize = 16;

const MAX_FILE_LEN: u64 = 64 << 10;

#[derive(Clone, Copy)]
struct Key {
    id: u16,
    secret: [u8; 32],
}

impl Key {
    fn random(id: u16) -> Option<Self> {
        let mut secret = [0; _];
        getrandom::fill(&mut secret).ok()?;
        Some(Self { id, secret })
    }

    fn prefix(&self) -> [u8; 3] {
        let [high, low] = self.id.to_be_bytes();
        [ALGORITHM, high, low]
    }

    fn hmac(&self, covered: &[u8]) -> Hmac<Sha256> {
        let hmac = Hmac::<Sha256>::new_from_slice(&self.secret).expect("HMAC takes any key");
        hmac.chain_update(self.prefix()).chain_update(covered)
    }
}

/// The keys by which a server knows its own congestion data again. The first signs, and all verify.
///
/// The default is one random key, so tags last only as long as the process.
pub struct Keys {
    keys: RwLock<Vec<Key>>,
    path: Option<PathBuf>,
}

impl Default for Keys {
    fn default() -> Self {
        Self { keys: RwLock::new(Key::random(1).into_iter().collect()), path: None }
    }
}

impl Keys {
    /// Reads a key file, which several servers may share.
    pub fn open(path: impl Into<PathBuf>) -> Result<Self, FileError> {
        let path = path.into();
        Ok(Self { keys: RwLock::new(read(&path)?), path: Some(path) })
    }

    /// Reads the file again, as after a rotation. On an error the keys stay as they were.
    pub fn reload(&self) -> Result<(), FileError> {
        if let Some(path) = &self.path {
            let keys = read(path)?;
            *self.keys.write().unwrap_or_else(PoisonError::into_inner) = keys;
        }
        Ok(())
    }

    /// Puts a new key at the top of a key file, or makes the file, and returns the key's id.
    ///
    /// The 15 keys before it stay, so their tags remain valid, and so do all comments. On Unix,
    /// rotations of one file wait for each other.
    pub fn rotate(path: &Path) -> Result<u16, FileError> {
        file::update(path, |exists| {
            let mut text = if exists { read_text(path)? } else { String::new() };
            // An empty file may have been made to set its owner.
            let old = if text.lines().all(|line| words(line).is_empty()) {
                text = format!("{HEADING} {VERSION}\n{}", text.trim_start_matches('\u{feff}'));
                Vec::new()
            } else {
                parse(&text).map_err(|problem| FileError::invalid(path, problem))?
            };
            let mut id = old.first().map_or(1, |key| key.id);
            while old.iter().any(|key| key.id == id) {
                id = id.wrapping_add(1);
            }
            let new = Key::random(id)
                .ok_or_else(|| FileError::invalid(path, "the system has no randomness"))?;
            let text = with_key(&text, new);
            if text.len() as u64 > MAX_FILE_LEN {
                return Err(FileError::invalid(path, "it is full; remove some comments"));
            }
            Ok((text.into(), id))
        })
    }
}

/// The key goes right behind the heading, since a comment may be about the key below it.
fn with_key(text: &str, key: Key) -> String {
    let (mut new, mut entries) = (String::new(), 0);
    for line in text.split_inclusive('\n') {
        let is_entry = !words(line).is_empty();
        entries += usize::from(is_entry);
        match entries {
            1 if is_entry => {
                let end = if line.ends_with("\r\n") { "\r\n" } else { "\n" };
                new += &format!("{line}{} {}{end}", key.id, hex::encode(key.secret));
            }
            _ if is_entry && entries > MAX_KEYS => {
                new += line.find('#').map_or("", |at| &line[at..])
            }
            _ => new += line,
        }
    }
    new
}

/// What a connection does with [`Keys`]. Applications have no need of it.
pub trait Signer {
    /// Puts a tag on `statistics`, unless there is no key.
    fn seal(&self, statistics: &[Statistic]) -> Option<Sealed>;

    /// Whether the tag is one of these keys'. It is compared in constant time.
    fn verify(&self, sealed: &Sealed) -> bool;
}

impl Signer for Keys {
    fn seal(&self, statistics: &[Statistic]) -> Option<Sealed> {
        let key = *self.keys.read().unwrap_or_else(PoisonError::into_inner).first()?;
        Some(Sealed::new(statistics, |covered| {
            [&key.prefix()[..], &key.hmac(covered).finalize().into_bytes()].concat()
        }))
    }

    fn verify(&self, sealed: &Sealed) -> bool {
        let keys = self.keys.read().unwrap_or_else(PoisonError::into_inner);
        keys.iter().any(|key| {
            let mac = sealed.tag().strip_prefix(&key.prefix());
            mac.is_some_and(|mac| key.hmac(sealed.covered()).verify_slice(mac).is_ok())
        })
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").field("path", &self.path).finish_non_exhaustive()
    }
}

fn read(path: &Path) -> Result<Vec<Key>, FileError> {
    parse(&read_text(path)?).map_err(|problem| FileError::invalid(path, problem))
}

fn read_text(path: &Path) -> Result<String, FileError> {
    let bytes = file::read(path, MAX_FILE_LEN)?;
    if file::is_open_to_all(path) {
        return Err(FileError::invalid(path, "every user has access to it; run chmod o= on it"));
    }
    String::from_utf8(bytes)
        .map_err(|_| FileError::invalid(path, "it is not UTF-8 text; save it as that"))
}

/// Those ahead of any comment.
fn words(line: &str) -> Vec<&str> {
    let line = line.trim_start_matches('\u{feff}');
    line.split('#').next().unwrap_or(line).split_whitespace().collect()
}

/// No message quotes the file, which would put a secret in a log.
fn parse(text: &str) -> Result<Vec<Key>, String> {
    let mut lines = (1..).zip(text.lines().map(words)).filter(|(_, words)| !words.is_empty());
    match lines.next().as_ref().map(|(_, words)| &words[..]) {
        Some([HEADING, VERSION]) => {}
        Some([HEADING, _]) => {
            return Err(format!(
                "this quicstamp reads only version {VERSION} of key files; upgrade it"
            ));
        }
        _ => {
            return Err(format!(
                "it does not begin with \"{HEADING} {VERSION}\"; `quicstamp rotate-key` makes a new key file"
            ));
        }
    }
    let mut keys: Vec<Key> = Vec::new();
    for (number, words) in lines {
        let key = || {
            let [id, secret] = words[..] else { return None };
            Some(Key { id: id.parse().ok()?, secret: hex::FromHex::from_hex(secret).ok()? })
        };
        let key =
            key().ok_or(format!("line {number} is not an id up to 65535 and 64 hex digits"))?;
        if keys.iter().any(|other| other.id == key.id) {
            return Err(format!("line {number} repeats the id {}", key.id));
        }
        keys.push(key);
    }
    if keys.is_empty() {
        return Err("it holds no key; remove it, and run `quicstamp rotate-key`".into());
    }
    Ok(keys)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    const STATISTICS: [Statistic; 1] = [Statistic::MaxInFlight(7)];

    #[test]
    fn rotation_keeps_old_tags_valid_on_every_server() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("keys");
        assert_eq!(Keys::rotate(&path).unwrap(), 1);
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        let [one, other] = [(); 2].map(|()| Keys::open(&path).unwrap());
        let old = one.seal(&STATISTICS).unwrap();
        assert_eq!((old.tag().len(), &old.tag()[..3]), (35, &[1, 0, 1][..]));
        assert!(other.verify(&old) && !Keys::default().verify(&old));

        for id in 2..=17 {
            assert_eq!(Keys::rotate(&path).unwrap(), id);
            one.reload().unwrap();
            assert_eq!(one.verify(&old), id <= 16);
        }
        assert!(!other.verify(&one.seal(&STATISTICS).unwrap()));
        assert!(!other.verify(&Sealed::new(&[Statistic::MaxInFlight(8)], |_| old.tag().into())));
    }

    #[test]
    fn rotation_keeps_comments_and_line_ends() {
        let directory = tempfile::tempdir().unwrap();
        let (path, secret) = (directory.path().join("keys"), "aB".repeat(32));
        let head = "\u{feff}# ours\r\nquicstamp-keys 1 # format\r\n";
        let tail = format!("\r\n# since May\r\n 7\t{secret} # on all hosts\r\n# end");
        let rotated = || Keys::rotate(&path).map(|_| fs::read_to_string(&path).unwrap()).unwrap();
        rotated();
        fs::write(&path, "# no key yet").unwrap();
        assert!(rotated().ends_with("\n# no key yet") && read(&path).is_ok());
        fs::write(&path, format!("{head}{tail}")).unwrap();

        let text = rotated();
        let added = text.strip_prefix(head).unwrap().strip_suffix(&tail).unwrap();
        assert!(added.starts_with("8 ") && added.ends_with("\r\n") && added.len() == 68);
        (1..MAX_KEYS).for_each(|_| drop(rotated()));
        let text = rotated();
        assert!(text.ends_with("\r\n# since May\r\n# on all hosts\r\n# end"), "{text}");
        assert_eq!(parse(&text).unwrap().len(), MAX_KEYS);
    }

    #[test]
    fn rotations_at_once_lose_no_key_also_behind_a_link_to_no_file_yet() {
        for _ in 0..10 {
            let directory = tempfile::tempdir().unwrap();
            let [link, path] = ["link", "keys"].map(|name| directory.path().join(name));
            std::os::unix::fs::symlink("keys", &link).unwrap();
            let mut announced = std::thread::scope(|scope| {
                let runs = [(); 6].map(|()| scope.spawn(|| Keys::rotate(&link).unwrap()));
                runs.map(|run| run.join().unwrap())
            });
            announced.sort_by(|a, b| b.cmp(a));
            assert_eq!(Vec::from_iter(read(&path).unwrap().iter().map(|key| key.id)), announced);
        }
    }

    #[test]
    fn a_tag_is_hmac_sha_256_of_its_prefix_and_the_statistics() {
        let keys = Keys { keys: vec![Key { id: 258, secret: [7; _] }].into(), path: None };
        let sealed = keys.seal(&STATISTICS).unwrap();
        assert_eq!(hex::encode(sealed.covered()), "0140ce0107");
        let tag = "010102dd5430dca269638bd2b044473b272fe6b229125497ab5dca73fedf2149790d86";
        assert_eq!(hex::encode(sealed.tag()), tag);
    }

    #[test]
    fn a_key_file_as_people_write_it() {
        let secret = "aB".repeat(32);
        let text =
            format!("\u{feff}# ours\r\nquicstamp-keys 1\r\n\r\n 7\t{secret} # new\r\n3 {secret}");
        assert_eq!(Vec::from_iter(parse(&text).unwrap().iter().map(|key| key.id)), [7, 3]);
        for (text, problem) in [
            (secret.clone(), "does not begin"),
            ("quicstamp-keys 2".into(), "upgrade"),
            ("quicstamp-keys 1".into(), "no key"),
            (format!("quicstamp-keys 1\n1 {secret}0"), "line 2"),
            (format!("quicstamp-keys 1\n1 {secret}\n1 {secret}"), "line 3 repeats"),
        ] {
            let error = parse(&text).err().unwrap();
            assert!(error.contains(problem) && !error.contains(&secret), "{error}");
        }
    }
}
