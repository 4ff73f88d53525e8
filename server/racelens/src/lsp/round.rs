//! One round of analysis: the quick stages, then all of them, and then what no diagnostic waits for.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use tokio::sync::mpsc::UnboundedSender;

use super::Abilities;
use super::publish::Event;
use super::recall::Recall;
use super::reports::{Level, Promise};
use super::snapshot::{Interruption, Outcome, Snapshot};

/// What the rounds of analysis tell the handlers.
#[derive(Default)]
pub(super) struct Activity {
    /// The stages that work on demand changed the last report.
    pub depth_matters: AtomicBool,
    /// The last round that has begun or is about to, and the last that has ended.
    pub begun: AtomicU64,
    ended: AtomicU64,
    pub recall: Recall,
}

impl Activity {
    pub fn is_running(&self) -> bool {
        self.begun.load(Ordering::Relaxed) > self.ended.load(Ordering::Relaxed)
    }
}

pub(super) struct Round {
    snapshot: Snapshot,
    number: u64,
    /// The client can be given a first answer, and a better one later.
    has_quick: bool,
    has_status: bool,
    activity: Arc<Activity>,
    events: UnboundedSender<Event>,
    _promise: Promise,
}

impl Round {
    pub fn new(
        snapshot: Snapshot,
        number: u64,
        abilities: Abilities,
        activity: Arc<Activity>,
        events: UnboundedSender<Event>,
    ) -> Self {
        let has_quick = !abilities.pulls || abilities.refreshes_diagnostics;
        let has_status = abilities.is_ours;
        let levels = [has_quick.then_some(Level::Quick), Some(Level::Full), has_status.then_some(Level::Whole)];
        let _promise = snapshot.shared.promise(levels.into_iter().flatten());
        Self { snapshot, number, has_quick, has_status, activity, events, _promise }
    }

    fn outcome(&self, level: Level) -> Result<Box<Outcome>, Interruption> {
        self.snapshot.attempt(|snapshot| Box::new(snapshot.outcome(level)))
    }

    /// Sends the quick outcome, and gives the full one.
    fn diagnose(&self) -> Result<Box<Outcome>, Interruption> {
        if !self.has_quick {
            return self.outcome(Level::Full);
        }
        let depth_matters = &self.activity.depth_matters;
        let quick = self.outcome(Level::Quick)?;
        let _ = self.events.send(Event::Interim(self.number, quick.clone(), depth_matters.load(Ordering::Relaxed)));
        self.outcome(Level::Full).inspect(|full| depth_matters.store(*full != quick, Ordering::Relaxed))
    }

    pub fn run(self) {
        let full = self.diagnose();
        let finish = |snapshot: &Snapshot| self.activity.recall.finish(snapshot);
        let edits = full.as_ref().ok().and_then(|_| self.snapshot.attempt(finish).ok());
        self.activity.ended.fetch_max(self.number, Ordering::Relaxed);
        let _ = self.events.send(Event::Finished(self.number, full));
        let Some(edits) = edits else { return };
        // These are queries like any other, so the next edit ends them.
        racelens_ide::background().spawn(move || {
            if self.has_status
                && let Ok(status) = self.snapshot.attempt(Snapshot::status)
            {
                let _ = self.events.send(Event::Counted(self.number, status));
            }
            let Self { snapshot, activity, _promise: promise, .. } = self;
            drop(promise);
            _ = snapshot.attempt(|snapshot| activity.recall.work_ahead(snapshot, &edits));
        });
    }
}
