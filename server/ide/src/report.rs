//! The report on a project.

use clap::ValueEnum;
pub use racelens_analysis::questions::Depth;
pub use racelens_explore::Status;
use racelens_ir::options::Check;
use racelens_ir::{Program, Project, program};
use racelens_syntax::{Db, GapKind, Unit};
use strum::IntoEnumIterator;

use crate::failure::{self, Failure};
use crate::fixes::Fix;
use crate::{Allow, Database, Location, Schedule, findings, gaps, repeats, workers};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, strum::EnumIter)]
pub enum Code {
    DataRace,
    Deadlock,
    DoubleLock,
    UnlockNotHeld,
    LockLeak,
    WaitWithoutLock,
    IrqUnsafeLock,
    Assertion,
    MissingFence,
    NotLinearizable,
    /// What one of `--checks` finds.
    #[strum(disabled)]
    Error(Check),
}

impl Code {
    pub fn all() -> impl Iterator<Item = Self> {
        Self::iter().chain(Check::value_variants().iter().copied().map(Self::Error))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::DataRace => "data-race",
            Self::Deadlock => "deadlock",
            Self::DoubleLock => "double-lock",
            Self::UnlockNotHeld => "unlock-not-held",
            Self::LockLeak => "lock-leak",
            Self::WaitWithoutLock => "wait-without-lock",
            Self::IrqUnsafeLock => "irq-unsafe-lock",
            Self::Assertion => "assertion",
            Self::MissingFence => "missing-fence",
            Self::NotLinearizable => "not-linearizable",
            Self::Error(Check::Bounds) => "out-of-bounds",
            Self::Error(Check::Overflow) => "overflow",
            Self::Error(Check::Division) => "division-by-zero",
            Self::Error(Check::Null) => "null-dereference",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Certainty {
    Possible,
    Likely,
    Confirmed,
}

impl Certainty {
    pub fn name(self) -> &'static str {
        match self {
            Self::Possible => "possible",
            Self::Likely => "likely",
            Self::Confirmed => "confirmed",
        }
    }
}

/// How good the evidence for a finding is, among those of its certainty. It only orders them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Strength {
    /// A read that has no lock to go by, or an assertion.
    Plain,
    /// Writes from several threads that have no lock to go by.
    Writes,
    /// A breach of a lock rule, with how many places keep to that for each that does not, in tenths.
    Breach(usize),
    /// A fault of locking, or a breach of a rule that the source states.
    Stated,
}

/// A place, and what is said of it. In all messages, text from the program stands between backticks.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Mark {
    pub location: Location,
    pub message: String,
}

/// A place at fault.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FindingSite {
    pub mark: Mark,
    /// It may be less than the finding's, if this access only may reach the location.
    pub certainty: Certainty,
    /// If not, it keeps to the lock rule that another site breaks, only reads what another writes, or its caller is to blame.
    pub is_blamed: bool,
}

/// A function that lacks a lock. The findings with the same one most likely have one cause.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Lapse {
    pub function: &'static str,
    pub lock: String,
}

/// The calls from a thread's start to a site.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CallChain {
    /// What happens at the site, as in "write".
    pub deed: &'static str,
    pub site: Location,
    /// The outermost first. There is one more than there are calls.
    pub functions: Vec<&'static str>,
    pub calls: Vec<Mark>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Finding {
    pub code: Code,
    pub certainty: Certainty,
    pub subject: String,
    /// What baselines and fingerprints know its subject by, where that may be another name.
    pub(crate) key: Option<String>,
    pub message: String,
    /// The most suspect first. There is at least one.
    pub sites: Vec<FindingSite>,
    pub notes: Vec<Mark>,
    /// To its main sites, unless a thread's own function has those.
    pub chains: Vec<CallChain>,
    pub help: Option<String>,
    /// It is there exactly if the finding is confirmed.
    pub schedule: Option<Schedule>,
    pub strength: Strength,
    pub lapse: Option<Lapse>,
    pub(crate) evidence: findings::Evidence,
    /// Those that have been tried and work, the preferred one first.
    pub fixes: Vec<Fix>,
}

impl Finding {
    pub fn location(&self) -> Location {
        self.sites[0].mark.location
    }

    /// What baselines and fingerprints know its subject by.
    pub fn key(&self) -> &str {
        self.key.as_deref().unwrap_or(&self.subject)
    }

    /// Its notes, and then the calls of its chains.
    pub fn all_notes(&self) -> Vec<&Mark> {
        let mut all = Vec::from_iter(&self.notes);
        for call in self.chains.iter().flat_map(|chain| &chain.calls) {
            if !all.contains(&call) {
                all.push(call);
            }
        }
        all
    }

    /// What to say at a site other than the first.
    pub fn message_at(&self, site: &FindingSite) -> String {
        match self.code {
            Code::DataRace => format!("`{}` takes part in a race here: {}", self.subject, site.mark.message),
            _ => format!("{}: {}", self.message, site.mark.message),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AssertionKind {
    /// One that the program makes.
    Assert,
    Check(Check),
    Linearizable,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Assertion {
    pub kind: AssertionKind,
    pub location: Location,
    pub status: Status,
}

/// A shared location that is always accessed under these locks.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Guard {
    pub subject: String,
    pub locks: Vec<String>,
    /// So are all the allocations that it leads to.
    pub reaches: bool,
}

impl Guard {
    /// As in "`slots[i]` and all that it reaches: guarded by `locks[i]`".
    pub fn message(&self) -> String {
        let locks = crate::naming::listed(&self.locks);
        let text = format!(
            "`{}`{}: guarded by {locks}",
            self.subject,
            if self.reaches { " and all that it reaches" } else { "" }
        );
        if locks.contains("[*]") && self.subject.contains("[*]") { text.replace("[*]", "[i]") } else { text }
    }
}

/// The lock that a shared location seems meant to have, whether or not that is proved.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LockRule {
    pub subject: String,
    pub lock: String,
    /// At how many places it is held, and how many access the location. Set-up and tear-down do not count.
    pub held: usize,
    pub accesses: usize,
    /// The source says so.
    pub is_stated: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gap {
    pub kind: GapKind,
    pub location: Location,
    pub message: String,
}

/// How much a report is to say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Coverage {
    pub depth: Depth,
    /// If this is more than `Possible`, the less certain races, the guards and the lock rules may be left out. In a large program
    /// those take most of the time.
    pub least: Certainty,
}

impl From<Depth> for Coverage {
    fn from(depth: Depth) -> Self {
        Self { depth, least: Certainty::Possible }
    }
}

pub struct Progress {
    pub done: usize,
    pub total: usize,
    pub doing: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    pub findings: Vec<Finding>,
    pub assertions: Vec<Assertion>,
    pub guards: Vec<Guard>,
    pub lock_rules: Vec<LockRule>,
    pub gaps: Vec<Gap>,
    /// Every allow comment, whether it is used or not.
    pub allows: Vec<Allow>,
    /// With any of these, the report is incomplete. Each is a gap too.
    pub failures: Vec<Failure>,
}

impl Report {
    /// Adds the programs of a project that are `wanted`. It must run in [`pool`](crate::pool).
    pub fn add(
        &mut self,
        db: &Database,
        project: Project,
        coverage: impl Into<Coverage>,
        wanted: impl Fn(Program<'_>) -> bool,
    ) {
        self.read(db, project, &|_| {});
        self.add_programs(db, project, coverage.into(), wanted, &|_| {});
    }

    pub(crate) fn read(&mut self, db: &Database, project: Project, watch: &(dyn Fn(Progress) + Sync)) {
        self.attempt(db, "reading", || workers::timed("reading", || workers::index_ahead(db, project, watch)));
        self.gaps.extend(gaps::of_project(db, project));
    }

    /// `watch` is told how far it has got.
    pub(crate) fn add_programs(
        &mut self,
        db: &Database,
        project: Project,
        Coverage { depth, least }: Coverage,
        wanted: impl Fn(Program<'_>) -> bool,
        watch: &(dyn Fn(Progress) + Sync),
    ) {
        let programs = self.attempt(db, "linking", || workers::timed("linking", || program::programs(db, project)));
        let programs = programs.unwrap_or_default();
        self.place_failures(db, project.units(db));
        for (position, &program) in programs.iter().enumerate() {
            let mut own = Self::default();
            if own.attempt(db, "linking", || wanted(program)) == Some(true) {
                let begin = |stage| watch(workers::progress(position, programs.len(), stage));
                let reached = workers::analyse(db, project, position, depth, &begin, &mut own);
                begin("findings");
                let gaps = own.attempt(db, "gaps", || workers::timed("gaps", || gaps::gaps(db, program)));
                own.gaps.extend(gaps.unwrap_or_default());
                workers::timed("findings", || {
                    findings::add(db, program, position, Coverage { depth: reached, least }, &mut own)
                });
            }
            if !own.is_complete() {
                let units = own.attempt(db, "linking", || program::units(db, program));
                own.place_failures(db, units.unwrap_or(project.units(db)));
            }
            self.append_program(own);
        }
        self.tidy(db);
    }

    pub fn is_complete(&self) -> bool {
        self.failures.is_empty()
    }

    /// Records a failure in work on a project, other than that of making this report.
    pub fn add_failure(&mut self, db: &dyn Db, project: Project, failure: Failure) {
        self.note_failure(failure);
        self.place_failures(db, project.units(db));
        self.tidy(db);
    }

    /// Runs some work, and records its failure.
    pub(crate) fn attempt<T>(&mut self, db: &dyn Db, part: &'static str, work: impl FnOnce() -> T) -> Option<T> {
        match failure::attempt(db, part, work) {
            Ok(result) => Some(result),
            Err(failure) => {
                self.note_failure(failure);
                None
            }
        }
    }

    fn note_failure(&mut self, failure: Failure) {
        if self.failures.iter().all(|known| known.part != failure.part) {
            self.failures.push(failure);
        }
    }

    /// Gives each failure that has no gap yet one, at the start of the first of some units.
    fn place_failures(&mut self, db: &dyn Db, units: &[Unit]) {
        let Some(unit) = units.first() else { return };
        for failure in &self.failures {
            let message = failure.message();
            if self.gaps.iter().all(|gap| gap.message != message) {
                let location = Location::start_of(unit.file(db));
                self.gaps.push(Gap { kind: GapKind::Unsupported, location, message });
            }
        }
    }

    /// Whether a gap stands for a failure.
    pub fn is_failure(&self, gap: &Gap) -> bool {
        self.failures.iter().any(|failure| failure.message() == gap.message)
    }

    /// Adds another project's report.
    pub fn merge(&mut self, db: &dyn Db, other: Self) {
        self.append_program(other);
        self.tidy(db);
    }

    /// Adds what is on another program than all so far.
    pub(crate) fn append_program(&mut self, mut other: Self) {
        repeats::add_program(&mut self.findings, std::mem::take(&mut other.findings));
        self.append(other);
    }

    pub(crate) fn append(&mut self, other: Self) {
        self.findings.extend(other.findings);
        self.assertions.extend(other.assertions);
        self.guards.extend(other.guards);
        self.lock_rules.extend(other.lock_rules);
        self.gaps.extend(other.gaps);
        self.allows.extend(other.allows);
        for failure in other.failures {
            self.note_failure(failure);
        }
    }

    /// Sorts everything, and drops what two programs both say.
    fn tidy(&mut self, db: &dyn Db) {
        let places = |finding: &Finding| finding.sites.iter().map(|site| site.mark.location).collect::<Vec<_>>();
        self.findings.sort_by_cached_key(|finding| {
            (std::cmp::Reverse(finding.certainty), finding.location().order(db), finding.subject.clone())
        });
        let mut seen = rustc_hash::FxHashSet::default();
        self.findings.retain(|finding| seen.insert((finding.code, finding.subject.clone(), places(finding))));
        self.assertions.sort_by_cached_key(|assertion| {
            (assertion.location.order(db), assertion.kind, std::cmp::Reverse(assertion.status))
        });
        self.assertions.dedup_by_key(|assertion| (assertion.location, assertion.kind));
        self.allows.sort_by_cached_key(|allow| (allow.location.order(db), allow.code.clone(), !allow.used));
        self.allows.dedup_by(|a, b| (a.location, &a.code) == (b.location, &b.code));
        self.guards.sort_by(|a, b| (&a.subject, &a.locks, b.reaches).cmp(&(&b.subject, &b.locks, a.reaches)));
        self.guards.dedup_by(|a, b| (&a.subject, &a.locks) == (&b.subject, &b.locks));
        self.lock_rules
            .sort_by(|a, b| (&a.subject, &a.lock, b.accesses, a.held).cmp(&(&b.subject, &b.lock, a.accesses, b.held)));
        self.lock_rules.dedup_by(|a, b| (&a.subject, &a.lock) == (&b.subject, &b.lock));
        self.gaps.sort_by_cached_key(|gap| (gap.location.order(db), gap.kind, gap.message.clone()));
        self.gaps.dedup();
    }
}
