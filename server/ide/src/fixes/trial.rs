//! Tries a fix: the edited program is analysed, and must have lost the finding and gained nothing bad.

use std::collections::{BTreeMap, BTreeSet};

use racelens_analysis::summary::LockOp;
use racelens_analysis::walk::{Doing, Likeness, walk};
use racelens_ir::{Program, Project, program};
use racelens_syntax::class::Class;
use racelens_syntax::{Contents, Db, GapKind};

use super::{Fix, FixKind, candidates};
use crate::failure::{self, Failure};
use crate::{Certainty, Code, Database, Depth, Finding, Report, mentions, naming};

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
    Gap(GapKind),
    /// A thread holds the first lock while it waits for the second, which closes a cycle, or for another thread.
    Hang(String, Option<String>),
    /// A compiler would reject a name that is used above its declaration, though the analysis finds it.
    EarlyUse,
}

fn hangs(db: &dyn Db, program: Program<'_>) -> Vec<Flaw> {
    let name = |lock| naming::lock(lock).unwrap_or_default();
    let mut waits = BTreeSet::<(String, Option<String>)>::new();
    for (event, _) in &walk(db, program).lock_events {
        let (wanted, is_wait) = match &event.doing {
            Doing::Lock(LockOp::Take(_), lock) => (Some(name(lock)), false),
            Doing::Lock(LockOp::Release | LockOp::Reset | LockOp::Clear, _) => continue,
            doing => (None, matches!(doing, Doing::Lock(..))),
        };
        let held = event.held.iter().filter(|held| held.is_sure && !(is_wait && held.likeness > Likeness::Other));
        waits.extend(held.map(|held| (name(&held.targets), wanted.clone())));
    }
    let leads_back = |from: &String, to: &String| {
        let (mut seen, mut pending) = (BTreeSet::new(), vec![from]);
        while let Some(lock) = pending.pop() {
            if seen.insert(lock) {
                pending.extend(waits.iter().filter(|(held, _)| held == lock).filter_map(|(_, wanted)| wanted.as_ref()));
            }
        }
        seen.contains(to)
    };
    let hanging = waits.iter().filter(|(held, wanted)| wanted.as_ref().is_none_or(|wanted| leads_back(wanted, held)));
    hanging.map(|(held, wanted)| Flaw::Hang(held.clone(), wanted.clone())).collect()
}

fn early_uses(db: &dyn Db, program: Program<'_>) -> usize {
    let in_item = |item: mentions::Item<'_>| {
        let is_early = |words: &&[racelens_syntax::items::Word]| {
            let (before, word, after) = (words[0], words[1], words[2]);
            let is_free =
                word.class == Class::Ident && !word.declared && !matches!(before.class, Class::Dot | Class::Arrow);
            let is_own = || item.entry.declares.iter().any(|declared| declared.name == word.text);
            let is_built_in = ["__sync_", "__atomic_"].iter().any(|prefix| word.text.starts_with(prefix));
            is_free
                && !is_built_in
                && (after.class == Class::OpenParen || item.index.definition(word.text).is_some())
                && !is_own()
        };
        // An edit may repeat a use that was there, such as that of a local that hides a later global.
        item.entry.item.words.windows(3).filter(is_early).map(|words| words[1].text).collect::<BTreeSet<_>>().len()
    };
    // The kernel's modelled macros are left undefined, so every use of one would look early.
    if racelens_ir::program::is_kernel(db, program) { 0 } else { mentions::own_items(db, program).map(in_item).sum() }
}

/// The fixes of one project's findings, tried in a database that nothing else is using.
pub struct Trial<'a> {
    db: &'a mut Database,
    project: Project,
    /// Only the programs at these positions are analysed.
    positions: Vec<usize>,
    before: Option<BTreeMap<Flaw, usize>>,
    /// How many more edited programs may be analysed.
    pub budget: usize,
    /// After one, nothing more is tried.
    pub failure: Option<Failure>,
}

impl<'a> Trial<'a> {
    pub fn new(db: &'a mut Database, project: Project, budget: usize) -> Self {
        Self { db, project, positions: Vec::new(), before: None, budget, failure: None }
    }

    fn flaws(&self) -> Result<BTreeMap<Flaw, usize>, Failure> {
        failure::attempt(self.db, PART, || self.count_flaws())?
    }

    fn count_flaws(&self) -> Result<BTreeMap<Flaw, usize>, Failure> {
        let (db, mut report) = (&*self.db, Report::default());
        let all = program::programs(db, self.project);
        let programs: Vec<Program<'_>> =
            self.positions.iter().filter_map(|position| all.get(*position).copied()).collect();
        report.add(db, self.project, Depth::Full, |program| programs.contains(&program));
        // A finding that a failure has lost would look mended.
        if let Some(failure) = report.failures.first() {
            return Err(Failure { part: PART, cause: failure.cause.clone() });
        }
        let findings = report.findings.iter().flat_map(|finding| {
            // Whether the explorer confirms a finding that was there may change with any edit.
            let certainty = finding.evidence.unconfirmed.unwrap_or(finding.certainty);
            let levels = [Certainty::Possible, Certainty::Likely].into_iter().filter(move |level| *level <= certainty);
            levels.map(|level| Flaw::Finding(Identity::of(finding), level))
        });
        let others = programs.iter().flat_map(|program| {
            hangs(db, *program).into_iter().chain(std::iter::repeat_n(Flaw::EarlyUse, early_uses(db, *program)))
        });
        let mut counts = BTreeMap::new();
        findings
            .chain(report.gaps.iter().map(|gap| Flaw::Gap(gap.kind)))
            .chain(others)
            .for_each(|flaw| *counts.entry(flaw).or_default() += 1);
        Ok(counts)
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

    fn works(&mut self, fix: &Fix, mended: &Identity) -> Result<bool, Failure> {
        let positions = failure::attempt(self.db, PART, || self.affected(fix))?;
        if positions != self.positions {
            (self.positions, self.before) = (positions, None);
        }
        let before = match self.before.take() {
            Some(before) => before,
            None => self.flaws()?,
        };
        let edited = failure::attempt(self.db, PART, || fix.apply(self.db))?;
        let originals: Vec<_> = edited.iter().map(|(file, _)| (*file, file.contents(self.db).clone())).collect();
        edited.into_iter().for_each(|(file, text)| _ = self.db.set_contents(file, Contents::Text(text.into())));
        let after = self.flaws();
        originals.into_iter().for_each(|(file, contents)| _ = self.db.set_contents(file, contents));
        let after = after?;
        let count = |flaws: &BTreeMap<Flaw, usize>, flaw: &Flaw| flaws.get(flaw).copied().unwrap_or(0);
        let target = Flaw::Finding(mended.clone(), Certainty::Possible);
        let works = count(&after, &target) < count(&before, &target)
            && after.iter().all(|(flaw, number)| *number <= count(&before, flaw));
        self.before = Some(before);
        Ok(works)
    }

    /// The fixes that work, the preferred one first, and at most `most`. It must run in [`pool`](crate::pool).
    pub fn fixes(&mut self, finding: &Finding, most: usize) -> Vec<Fix> {
        match self.try_fixes(finding, most) {
            Ok(fixes) => fixes,
            Err(failure) => {
                self.budget = 0;
                self.failure = Some(failure);
                Vec::new()
            }
        }
    }

    fn try_fixes(&mut self, finding: &Finding, most: usize) -> Result<Vec<Fix>, Failure> {
        if self.budget == 0 {
            return Ok(Vec::new());
        }
        let proposed = failure::attempt(self.db, PART, || {
            let program = program::programs(self.db, self.project).get(finding.evidence.program).copied();
            program.map(|program| candidates(self.db, program, finding)).unwrap_or_default()
        })?;
        let mut fixes: Vec<Fix> = Vec::new();
        for fix in proposed {
            if fixes.len() < most && self.budget > 0 && fixes.iter().all(|known| known.kind != fix.kind) {
                self.budget -= 1;
                if self.works(&fix, &Identity::of(finding))? {
                    fixes.push(fix);
                }
            }
        }
        Ok(fixes)
    }

    /// The best fix that mends the fault.
    pub fn preferred(&mut self, finding: &Finding) -> Option<Fix> {
        self.fixes(finding, 1).pop().filter(|fix| fix.kind != FixKind::Allow)
    }
}
