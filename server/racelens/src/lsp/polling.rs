//! Notices what has changed on disk, for a client that does not watch files.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use racelens_ide::{Database, FileSystem};
use racelens_syntax::{File, headers};

use crate::project::disk::Disk;

/// The disk is looked at after so long with no message.
pub(super) const INTERVAL: Duration = Duration::from_secs(2);

/// When a file was last written and how long it is, if it exists.
type Stamp = Option<(SystemTime, u64)>;

fn stamp(path: &Path) -> Stamp {
    let metadata = path.metadata().ok()?;
    Some((metadata.modified().ok()?, metadata.len()))
}

#[derive(Default)]
pub(super) struct Poller {
    sources: HashMap<File, Stamp>,
    settings: HashMap<PathBuf, Stamp>,
}

impl Poller {
    /// To be called before a file of settings or flags is read.
    pub fn watch(&mut self, path: PathBuf) {
        self.settings.insert(path.clone(), stamp(&path));
    }

    /// The files that are no longer what was read. One that is open is the client's.
    pub fn changed(&mut self, db: &Database, is_open: impl Fn(File) -> bool) -> Vec<PathBuf> {
        let mut changed = Vec::new();
        for (path, known) in &mut self.settings {
            if std::mem::replace(known, stamp(path)) != *known {
                changed.push(path.clone());
            }
        }
        for file in db.all_files().into_iter().filter(|file| !is_open(*file)) {
            let path = file.path(db);
            let (now, is_built_in) = (stamp(path), path.starts_with(headers::FOLDER));
            if !is_built_in && self.sources.insert(file, now) != Some(now) && Disk.read(path) != *file.contents(db) {
                changed.push(path.to_owned());
            }
        }
        changed
    }
}
