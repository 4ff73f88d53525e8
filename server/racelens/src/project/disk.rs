//! Reading files.

use std::io::{ErrorKind, Read};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, bail};
use racelens_ide::FileSystem;
use racelens_syntax::text::{self, Encoding};
use racelens_syntax::{Contents, limits};

pub struct Disk;

impl FileSystem for Disk {
    fn canonical(&self, path: &Path) -> PathBuf {
        canonical(path)
    }

    fn read(&self, path: &Path) -> Contents {
        match read_source(path) {
            // A folder does not hide a header of the same name further along the search path.
            Err(_) if path.is_dir() => Contents::Missing,
            Ok(None) => Contents::Missing,
            Ok(Some((text, _))) => Contents::Text(text.into()),
            Err(error) => Contents::Refused(format!("{error:#}")),
        }
    }
}

/// Resolves links in as much of a path as exists.
pub fn canonical(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let resolved =
        path.ancestors().find_map(|start| Some((dunce::canonicalize(start).ok()?, path.strip_prefix(start).ok()?)));
    let Some((mut resolved, rest)) = resolved else { return path };
    // A `..` after a folder that does not exist leads nowhere, so it stays.
    resolved.extend(rest.components().filter(|part| *part != Component::CurDir));
    resolved
}

/// The same, but for a link that is its last part.
pub fn canonical_folder(path: &Path) -> PathBuf {
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(name)) => canonical(&Path::new(".").join(folder)).join(name),
        _ => canonical(path),
    }
}

/// A path from a folder that may be gone, as a build's often is. A `..` out of such a folder still leads to where it was.
pub fn join_lexically(folder: &Path, path: impl AsRef<Path>) -> PathBuf {
    let mut joined = PathBuf::new();
    for part in folder.join(path).components() {
        if part == Component::ParentDir && joined.file_name().is_some() && !joined.exists() {
            joined.pop();
        } else {
            joined.push(part);
        }
    }
    joined
}

/// The way from a folder to a path, with `..` where it is needed. Both are canonical.
pub fn relative(folder: &Path, path: &Path) -> PathBuf {
    let mut way = PathBuf::new();
    for above in folder.ancestors() {
        if let Ok(rest) = path.strip_prefix(above) {
            return way.join(rest);
        }
        way.push("..");
    }
    path.to_owned()
}

/// Only a regular file is opened: a pipe or a device could block, or never end.
fn read_bytes(path: &Path, most: u64) -> anyhow::Result<Option<Vec<u8>>> {
    let metadata = match path.metadata() {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(None),
        metadata => metadata?,
    };
    if !metadata.is_file() {
        bail!("it is not a regular file");
    }
    let mut bytes = Vec::new();
    if metadata.len() <= most {
        bytes.reserve(metadata.len() as usize + 1);
        std::fs::File::open(path)?.take(most + 1).read_to_end(&mut bytes)?;
    }
    if metadata.len().max(bytes.len() as u64) > most {
        bail!("it is larger than {} MiB", most >> 20);
    }
    Ok(Some(bytes))
}

fn read_decoded(path: &Path, most: u64) -> anyhow::Result<Option<(String, Encoding)>> {
    read_bytes(path, most)?.map(|bytes| text::decode(&bytes).context("it is a binary file")).transpose()
}

/// A source file's text, unless it does not exist.
pub fn read_source(path: &Path) -> anyhow::Result<Option<(String, Encoding)>> {
    read_decoded(path, limits::FILE_SIZE)
}

/// Any other text, such as a compilation database, which may be far larger.
pub fn read_text(path: &Path) -> anyhow::Result<Option<String>> {
    Ok(read_decoded(path, 1 << 30)?.map(|(text, _)| text))
}
