//! Finds where the tree is now that a database has recorded on another machine, or in a container.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::Path;

/// So many of a database's files have a say.
const MAX_SAMPLES: usize = 200;

/// A folder as it is recorded and as it is now, both with no `/` at the end.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Relocation {
    from: String,
    to: String,
}

impl Relocation {
    /// The one that finds the most files, with the longest paths. `homes` are the folders that they may be in now.
    pub fn find(recorded: &[String], homes: &[&Path]) -> Option<Self> {
        let mut votes = BTreeMap::<Self, usize>::new();
        for file in recorded.iter().step_by(recorded.len().div_ceil(MAX_SAMPLES).max(1)) {
            for (cut, _) in file.match_indices('/').filter(|(cut, _)| *cut > 0) {
                for home in homes.iter().filter(|home| home.join(&file[cut + 1..]).is_file()) {
                    let to = home.to_string_lossy().trim_end_matches('/').to_owned();
                    *votes.entry(Self { from: file[..cut].to_owned(), to }).or_default() += 1;
                }
            }
        }
        votes.into_iter().max_by_key(|(own, votes)| (*votes, Reverse(own.from.len()))).map(|(own, _)| own)
    }

    /// A path, or a flag that ends in one. The value of a macro is left alone.
    pub fn apply(&self, word: &str) -> String {
        let slashed = word.replace('\\', "/");
        let is_flag = |start: &str| {
            let is_valued = start.starts_with('-') && !start.starts_with("-D") && !start.contains('/');
            matches!(start, "" | "@") || is_valued
        };
        match slashed.split_once(&self.from) {
            Some((start, rest)) if is_flag(start) && (rest.is_empty() || rest.starts_with('/')) => {
                format!("{start}{}{rest}", self.to)
            }
            _ => word.to_owned(),
        }
    }
}
