//! Answers a pull for one document's diagnostics.

use tower_lsp_server::ls_types::{Diagnostic, Uri};

use super::hindsight::{Hindsight, Puller};
use super::reports::Level;
use super::snapshot::Snapshot;

/// The diagnostics, and the version that they are for.
pub(super) type Answer = (Option<i32>, Vec<Diagnostic>);

impl Snapshot {
    /// `ready` is what the pull has waited for. If it needs more than that, it says what.
    pub fn pull(&self, hindsight: &Hindsight, uri: &Uri, refreshes: bool, ready: Level) -> Result<Answer, Level> {
        let puller = Puller { refreshes, is_in_large: self.is_in_large_program(uri) };
        if ready == Level::Full && puller.is_in_large && !hindsight.knows(uri) {
            hindsight.learn(&self.outcome(Level::Quick), &self.outcome(Level::Full));
        }
        // A client that can't ask again gets the same kind of answer whenever it asks.
        let level = if refreshes && self.shared.has(Level::Full) { Level::Full } else { hindsight.level(uri, puller) };
        if level == Level::Full && ready != Level::Full {
            return Err(level);
        }
        let (version, mut items) = self.outcome(level).diagnostics.remove(uri).unwrap_or_default();
        if level == Level::Quick {
            hindsight.amend(uri, &mut items);
        }
        Ok((version, items))
    }
}
