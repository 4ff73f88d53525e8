//! The reports on one state of the workspace. A round of analysis and all the requests after one edit share them.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use racelens_ide::Report;

/// How much the reports say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Level {
    /// What the stages that keep up with typing show.
    Quick,
    /// What all the stages show.
    Full,
    /// Also the findings that are not shown.
    Whole,
}

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
enum Slot {
    #[default]
    Absent,
    /// The round is going to make them, and these wait for that. They wait here, since a thread that blocked might be the round's own.
    Planned(Vec<Job>),
    /// One for each project.
    Ready(Arc<[Report]>),
}

#[derive(Default)]
pub(super) struct Reports([Mutex<Slot>; 3]);

/// A round's promise to make some reports. Whatever it has not made by the time that this is dropped, each request makes for itself.
pub(super) struct Promise(Arc<Reports>);

impl Reports {
    fn slot(&self, level: Level) -> MutexGuard<'_, Slot> {
        self.0[level as usize].lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn promise(self: &Arc<Self>, levels: impl IntoIterator<Item = Level>) -> Promise {
        for level in levels {
            *self.slot(level) = Slot::Planned(Vec::new());
        }
        Promise(self.clone())
    }

    /// Runs a job that needs some reports, once the round has made them if it is going to.
    pub fn run_after(&self, level: Option<Level>, job: Job) {
        match level.map(|level| self.slot(level)).as_deref_mut() {
            Some(Slot::Planned(waiting)) => waiting.push(job),
            _ => racelens_ide::pool().spawn(job),
        }
    }

    pub fn has(&self, level: Level) -> bool {
        matches!(*self.slot(level), Slot::Ready(_))
    }

    /// Whether any request waits for reports that the round has yet to make.
    pub fn are_awaited(&self) -> bool {
        [Level::Full, Level::Whole]
            .into_iter()
            .any(|level| matches!(&*self.slot(level), Slot::Planned(jobs) if !jobs.is_empty()))
    }

    pub fn get_or_make(&self, level: Level, make: impl FnOnce() -> Arc<[Report]>) -> Arc<[Report]> {
        if let Slot::Ready(reports) = &*self.slot(level) {
            return reports.clone();
        }
        let reports = make();
        release(std::mem::replace(&mut self.slot(level), Slot::Ready(reports.clone())));
        reports
    }
}

fn release(slot: Slot) {
    if let Slot::Planned(waiting) = slot {
        for job in waiting {
            racelens_ide::pool().spawn(job);
        }
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        for level in [Level::Quick, Level::Full, Level::Whole] {
            let mut slot = self.0.slot(level);
            if let Slot::Planned(_) = *slot {
                release(std::mem::take(&mut slot));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    /// A job that asks for the reports, and sends whether it had to make them.
    fn ask(reports: &Arc<Reports>) -> mpsc::Receiver<bool> {
        let ((sender, receiver), own) = (mpsc::channel(), reports.clone());
        let job = move || {
            let mut has_made = false;
            own.get_or_make(Level::Full, || {
                has_made = true;
                Arc::default()
            });
            sender.send(has_made).expect("the test listens");
        };
        reports.run_after(Some(Level::Full), Box::new(job));
        receiver
    }

    #[test]
    fn a_request_waits_for_the_round_and_makes_no_report_of_its_own() {
        let reports = Arc::<Reports>::default();
        let _promise = reports.promise([Level::Full]);
        let answer = ask(&reports);
        reports.get_or_make(Level::Full, Arc::default);
        assert_eq!([answer.recv(), ask(&reports).recv()], [Ok(false); 2]);
    }

    #[test]
    fn a_request_goes_on_alone_once_the_round_is_given_up() {
        let reports = Arc::<Reports>::default();
        let promise = reports.promise([Level::Full]);
        let answer = ask(&reports);
        drop(promise);
        assert_eq!(answer.recv(), Ok(true));
    }
}
