//! Files under the names that the client knows them by.
//!
//! The analysis knows a file by its real path, and the protocol library takes only a strictly encoded URI. A client may do neither.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use serde_json::Value;
use tower_lsp_server::ls_types::Uri;

use crate::project::disk;

/// Besides letters and digits, what the path of a URI may have with no escape.
const PLAIN_IN_PATH: &[u8] = b"-._~!$&'()*+,;=:@/";

/// The path that a URI spells, with its links.
pub(super) fn named_path(uri: &Uri) -> Option<PathBuf> {
    Some(uri.to_file_path().filter(|_| uri.scheme().as_str() == "file")?.into_owned())
}

/// A buffer that was never saved has no path, so it gets a made-up one.
pub(super) fn path_of(uri: &Uri) -> PathBuf {
    let unsaved = || Path::new("/<unsaved>").join(uri.as_str().replace('/', "_") + ".c");
    named_path(uri).map_or_else(unsaved, |path| disk::canonical(&path))
}

/// The folders that the client reaches through a link, each by its real path and by the client's.
#[derive(Clone, Default)]
pub(super) struct Links(Vec<(PathBuf, PathBuf)>);

impl Links {
    /// Learns of the links on the way to a folder or a file.
    pub fn note(&mut self, uri: &Uri) {
        let Some(path) = named_path(uri) else { return };
        for link in path.ancestors().filter(|above| above.is_symlink() && above.is_dir()) {
            let pair = (disk::canonical(link), link.to_owned());
            if !self.0.contains(&pair) {
                self.0.push(pair);
            }
        }
    }

    pub fn uri(&self, path: &Path) -> Option<Uri> {
        let named = self.0.iter().filter_map(|(real, link)| Some((path.strip_prefix(real).ok()?, link)));
        match named.min_by_key(|(rest, _)| rest.components().count()) {
            Some((rest, link)) => Uri::from_file_path(link.join(rest)),
            None => Uri::from_file_path(path),
        }
    }
}

/// The URIs that a client has sent with characters unescaped, such as `[`. Each is kept as JSON: escaped, and as it came.
#[derive(Default)]
pub(super) struct LaxUris(Mutex<Vec<(String, String)>>);

fn escaped(uri: &str) -> String {
    let bytes = uri.as_bytes();
    let is_escape =
        |at: usize| bytes.get(at + 1..at + 3).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit));
    let spell = |(at, &byte): (usize, &u8)| {
        let is_plain = byte.is_ascii_alphanumeric() || PLAIN_IN_PATH.contains(&byte) || (byte == b'%' && is_escape(at));
        if is_plain { char::from(byte).to_string() } else { format!("%{byte:02X}") }
    };
    bytes.iter().enumerate().map(spell).collect()
}

impl LaxUris {
    /// Escapes those in a message from the client.
    pub fn escape(&self, value: &mut Value) {
        match value {
            Value::Array(items) => items.iter_mut().for_each(|item| self.escape(item)),
            Value::Object(members) => {
                for (key, member) in members {
                    match member.as_str() {
                        Some(uri) if (key == "uri" || key.ends_with("Uri")) && uri.parse::<Uri>().is_err() => {
                            let strict = Value::from(escaped(uri));
                            self.remember((strict.to_string(), member.to_string()));
                            *member = strict;
                        }
                        _ => self.escape(member),
                    }
                }
            }
            _ => {}
        }
    }

    fn remember(&self, pair: (String, String)) {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if !known.contains(&pair) {
            known.push(pair);
        }
    }

    /// Gives them back as they came, in a message to the client.
    pub fn restore(&self, message: String) -> String {
        let known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        known.iter().fold(message, |message, (strict, lax)| message.replace(strict, lax))
    }
}
