//! Tries a fix: the edited program is analysed, and must have lost the finding and gained nothing bad.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use racelens_analysis::detect::locking::{Hang, hangs};
use racelens_ir::{Program, Project, program};
use racelens_syntax::{Contents, File, GapKind};

use super::{Chooser, Fix, FixKind, Proposals, propose};
use crate::failure::{self, Failure};
use crate::{Certainty, Code, Database, Depth, Finding, Report};

/// What a failure in a trial is called.
const PART: &str = "fixes";

/// What stays the same of a finding while its file is edited.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Identity {
    code: Code,
    /// Absent for scattered accesses, whose subject is only an example.
    subject: Option<String>,
}

impl Identity {
    pub fn of(finding: &Finding) -> Self {
        Self { code: finding.code, subject: (!finding.evidence.scattered).then(|| finding.subject.clone()) }
    }
}

/// Something that a fix must not add to.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Flaw {
    /// Findings of at least this certainty.
    Finding(Identity, Certainty),
    /// The places at which a lock is misused, or takes part in a deadlock.
    Misuse(Identity),
    Gap(GapKind),
    Hang(Hang),
}

/// The report on some programs, as a trial judges it.
pub(super) struct Survey {
    pub findings: Vec<Finding>,
    flaws: BTreeMap<Flaw, usize>,
}

impl Survey {
    pub fn new(db: &Database, project: Project, depth: Depth, wanted: impl Fn(usize) -> bool) -> Result<Self, Failure> {
        failure::attempt(db, PART, || {
            let all = program::programs(db, project).into_iter().enumerate();
            let programs = Vec::from_iter(all.filter(|(position, _)| wanted(*position)).map(|(_, program)| program));
            let mut report = Report::default();
            report.add(db, project, depth, |program| programs.contains(&program));
            Self::of(db, &programs, report)
        })?
    }

    /// `report` is on all of the project's programs, at full depth.
    pub fn from_report(db: &Database, project: Project, report: Report) -> Result<Self, Failure> {
        failure::attempt(db, PART, || Self::of(db, &program::programs(db, project), report))?
    }

    fn of(db: &Database, programs: &[Program<'_>], report: Report) -> Result<Self, Failure> {
        // A finding that a failure has lost would look mended.
        if let Some(failure) = report.failures.first() {
            return Err(Failure { part: PART, cause: failure.cause.clone() });
        }
        let mut all = Vec::from_iter(report.gaps.iter().map(|gap| Flaw::Gap(gap.kind)));
        all.extend(programs.iter().flat_map(|program| hangs(db, *program)).map(Flaw::Hang));
        for finding in &report.findings {
            let is_misuse = (Code::Deadlock..=Code::IrqUnsafeLock).contains(&finding.code);
            // Whether the explorer confirms a race that was there may change with any edit.
            let certainty = finding.evidence.unconfirmed.filter(|_| !is_misuse).unwrap_or(finding.certainty);
            let levels = [Certainty::Possible, Certainty::Likely].into_iter().filter(|level| *level <= certainty);
            all.extend(levels.map(|level| Flaw::Finding(Identity::of(finding), level)));
            if is_misuse {
                all.extend(finding.sites.iter().map(|_| Flaw::Misuse(Identity::of(finding))));
            }
        }
        let mut flaws = BTreeMap::new();
        for flaw in all {
            *flaws.entry(flaw).or_default() += 1;
        }
        Ok(Self { findings: report.findings, flaws })
    }

    pub fn is_no_worse_than(&self, before: &Self) -> bool {
        self.flaws.iter().all(|(flaw, number)| before.flaws.get(flaw).is_some_and(|old| number <= old))
    }

    /// Whether a fix has taken away the finding that it is for.
    pub fn has_mended(&self, before: &Self, identity: &Identity, fix: &Fix) -> bool {
        let is_it = |finding: &&Finding| finding.certainty >= fix.mends && Identity::of(finding) == *identity;
        self.findings.iter().filter(is_it).count() < before.findings.iter().filter(is_it).count()
    }
}

/// What some files held before they were edited in the database.
pub(super) struct Backup(Vec<(File, Contents)>);

impl Backup {
    /// Gives each file its new text, and keeps what it held.
    pub fn replace(db: &mut Database, edited: Vec<(File, String)>) -> Self {
        let old = edited.iter().map(|(file, _)| (*file, file.contents(db).clone())).collect();
        for (file, text) in edited {
            db.set_contents(file, Contents::Text(text.into()));
        }
        Self(old)
    }

    pub fn restore(self, db: &mut Database) {
        for (file, contents) in self.0 {
            db.set_contents(file, contents);
        }
    }
}

/// The fixes that pass the checks on the program as it is.
pub(super) fn proposals(
    db: &Database,
    project: Project,
    finding: &Finding,
    chooser: Chooser,
) -> Result<Proposals, Failure> {
    failure::attempt(db, PART, || {
        let program = program::programs(db, project).get(finding.evidence.program).copied();
        program.map(|program| propose(db, program, finding, chooser)).unwrap_or_default()
    })
}

impl FixKind {
    /// Whether it only adds locking or atomicity. The first stages show all that this can mend or spoil, unless a prover clears it.
    fn only_synchronises(self) -> bool {
        matches!(
            self,
            Self::Widen | Self::HoldLock | Self::ReleaseLock | Self::SaveIrqs | Self::NewMutex | Self::MakeAtomic
        )
    }
}

/// Different ways to make one kind of fix for a finding. The first that works is the fix.
struct Candidates {
    /// Its position among those that are asked about.
    finding: usize,
    fixes: Vec<Fix>,
}

/// The fixes of one project's findings, tried in a database that nothing else is using.
pub struct Trial<'a> {
    db: &'a mut Database,
    project: Project,
    /// Of the project as it is, by the positions of the programs that are analysed.
    before: BTreeMap<(Vec<usize>, Depth), Survey>,
    /// How many more fixes may be tried.
    budget: usize,
    /// After one, nothing more is tried.
    pub failure: Option<Failure>,
}

impl<'a> Trial<'a> {
    pub fn new(db: &'a mut Database, project: Project, budget: usize) -> Self {
        Self { db, project, before: BTreeMap::new(), budget, failure: None }
    }

    /// The programs that a fix's files are part of.
    fn affected(&self, fix: &Fix) -> Vec<usize> {
        let db = &*self.db;
        let is_edited = |unit: &racelens_syntax::Unit| {
            racelens_syntax::unit::index(db, *unit)
                .files
                .iter()
                .any(|source| fix.edits.iter().any(|edit| edit.location.file == source.file))
        };
        let programs = program::programs(db, self.project).into_iter().enumerate();
        programs
            .filter(|(_, program)| program::units(db, *program).iter().any(is_edited))
            .map(|(position, _)| position)
            .collect()
    }

    fn works_at(&mut self, depth: Depth, positions: &[usize], fix: &Fix, mended: &Identity) -> Result<bool, Failure> {
        let survey = |db: &Database| Survey::new(db, self.project, depth, |position| positions.contains(&position));
        let before = match self.before.entry((positions.to_vec(), depth)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(slot) => slot.insert(survey(self.db)?),
        };
        let edited = failure::attempt(self.db, PART, || fix.apply(self.db))?;
        let backup = Backup::replace(self.db, edited);
        let after = survey(self.db);
        backup.restore(self.db);
        let after = after?;
        Ok(after.has_mended(before, mended, fix) && after.is_no_worse_than(before))
    }

    fn works(&mut self, fix: &Fix, mended: &Identity) -> Result<bool, Failure> {
        let positions = failure::attempt(self.db, PART, || self.affected(fix))?;
        Ok((fix.kind.only_synchronises() && self.works_at(Depth::Locksets, &positions, fix, mended)?)
            || self.works_at(Depth::Full, &positions, fix, mended)?)
    }

    /// The fixes that work, the preferred one first. It must run in [`pool`](crate::pool).
    pub fn fixes(&mut self, finding: &Finding) -> Vec<Fix> {
        self.fixes_of_all(&[finding]).remove(0)
    }

    /// The same for each of some findings. The first have the first call on the budget.
    pub fn fixes_of_all(&mut self, findings: &[&Finding]) -> Vec<Vec<Fix>> {
        let mut all = vec![Vec::new(); findings.len()];
        if let Err(failure) = self.try_all(findings, &mut all) {
            self.budget = 0;
            self.failure = Some(failure);
        }
        all.iter_mut().for_each(|fixes| fixes.sort_by_key(|fix| fix.kind));
        all
    }

    fn try_all(&mut self, findings: &[&Finding], found: &mut [Vec<Fix>]) -> Result<(), Failure> {
        // All that reads the analysis of the unedited code comes first, while the database still has it. A comment changes no code.
        let mut all = Vec::new();
        for (finding, position) in findings.iter().zip(0..) {
            if all.len() >= self.budget {
                break;
            }
            let proposed = proposals(self.db, self.project, finding, Chooser::Person)?.fixes;
            let kinds = proposed.chunk_by(|a, b| a.kind == b.kind);
            all.extend(kinds.map(|fixes| Candidates { finding: position, fixes: fixes.to_vec() }));
        }
        all.truncate(self.budget);
        all.sort_by_key(|candidates| candidates.fixes[0].kind != FixKind::Allow);
        for Candidates { finding, fixes } in all {
            for fix in fixes.into_iter().take(self.budget) {
                self.budget -= 1;
                if self.works(&fix, &Identity::of(findings[finding]))? {
                    found[finding].push(fix);
                    break;
                }
            }
        }
        Ok(())
    }
}
