//! One round of analysis: the quick stages, then all of them, and then what no diagnostic waits for.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::mpsc::UnboundedSender;

use super::Abilities;
use super::hindsight::Hindsight;
use super::publish::Event;
use super::recall::Recall;
use super::reports::{Level, Promise};
use super::snapshot::{Interruption, Outcome, Snapshot};

/// In a large program the late stages begin only after so long without an edit, unless a request waits for them. The next keystroke
/// would otherwise have to wait for them to stop.
const PAUSE: Duration = Duration::from_millis(200);
/// Meanwhile the round looks out for edits and requests so often.
const GLANCE: Duration = Duration::from_millis(1);

/// What the rounds of analysis tell the handlers.
#[derive(Default)]
pub(super) struct Activity {
    pub hindsight: Hindsight,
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
    takes_interim: bool,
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
        let takes_interim = !abilities.pulls || abilities.refreshes_diagnostics;
        let has_status = abilities.is_ours;
        let levels = [Some(Level::Quick), Some(Level::Full), has_status.then_some(Level::Whole)];
        let _promise = snapshot.shared.promise(levels.into_iter().flatten());
        Self { snapshot, number, takes_interim, has_status, activity, events, _promise }
    }

    fn outcome(&self, level: Level) -> Result<Box<Outcome>, Interruption> {
        self.snapshot.attempt(|snapshot| Box::new(snapshot.outcome(level)))
    }

    /// Sends the quick outcome, and goes on to the late stages.
    pub fn run(self) {
        let has_large =
            |snapshot: &Snapshot| snapshot.documents.iter().any(|own| snapshot.is_in_large_program(&own.uri));
        let quick = match self.outcome(Level::Quick) {
            Ok(quick) => quick,
            Err(interruption) => return self.finish(Err(interruption)),
        };
        if self.takes_interim {
            let (hindsight, mut amended) = (&self.activity.hindsight, quick.clone());
            amended.diagnostics.iter_mut().for_each(|(uri, (_, all))| hindsight.amend(uri, all));
            let _ = self.events.send(Event::Interim(self.number, amended, hindsight.expects_change()));
        }
        if !self.snapshot.attempt(has_large).unwrap_or(false) {
            return self.run_late(&quick);
        }
        racelens_ide::background().spawn(move || match self.snapshot.attempt(pause) {
            Ok(()) => racelens_ide::pool().spawn(move || self.run_late(&quick)),
            Err(interruption) => self.finish(Err(interruption)),
        });
    }

    fn run_late(self, quick: &Outcome) {
        let full = self.outcome(Level::Full).inspect(|full| self.activity.hindsight.learn(quick, full));
        self.finish(full);
    }

    fn finish(self, full: Result<Box<Outcome>, Interruption>) {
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

fn pause(snapshot: &Snapshot) {
    let start = Instant::now();
    while start.elapsed() < PAUSE && !snapshot.shared.are_awaited() {
        salsa::Database::unwind_if_revision_cancelled(&snapshot.db);
        std::thread::sleep(GLANCE);
    }
}
