//! `assertion`, the findings of `--checks`, and the verdict on each assertion and check.

use racelens_analysis::detect::evidence::evidence;
use racelens_analysis::locksets::contexts::activity;
use racelens_analysis::questions::{Depth, Ledger, Question};
use racelens_analysis::{Site, memory};
use racelens_explore::{Deed, Verdict, Witness};
use racelens_ir::options::Check;
use racelens_ir::{Named, Program, Symbol, program};
use racelens_provers::slices;
use racelens_provers::values::{self, Focus};
use racelens_syntax::{GapKind, Span};
use rustc_hash::FxHashSet;

use super::{Context, Draft, missing_fence};
use crate::hover::invariants::Obstacles;
use crate::{Assertion, AssertionKind, Certainty, Code, Gap, Location, Report, Status, naming, schedule};

/// So many unproved assertions are explained. Each costs another analysis of its function.
const MAX_EXPLAINED: usize = 12;

fn failing_thread(witness: &Witness) -> String {
    witness.steps.last().map(|last| schedule::thread_names(witness).swap_remove(last.thread)).unwrap_or_default()
}

pub(super) fn add(context: &mut Context<'_>, report: &mut Report) {
    let Context { db, program, explored, .. } = *context;
    let mut functions: FxHashSet<Symbol> = memory::solution(db, program).reachable.iter().copied().collect();
    functions.extend(program::own_functions(db, program));
    let bodies = functions.into_iter().filter_map(|function| {
        Some((function, racelens_ir::body(db, program, function).filter(|body| !body.synthetic)?))
    });
    let sites =
        bodies.flat_map(|(function, body)| body.assertions.iter().map(move |span| Site { function, span: *span }));
    let mut sites: Vec<(Site, Location)> = sites.filter_map(|site| Some((site, context.locate(site)?))).collect();
    sites.sort_by_cached_key(|(site, location)| (location.order(db), *site));
    let (ledger, mut explained) = (racelens_provers::ledger(db, program, context.depth), 0);
    for (site, location) in sites {
        let Verdict { status, witness } = explored.assertion(&ledger, site);
        report.assertions.push(Assertion { kind: AssertionKind::Assert, location, status });
        if let Some(draft) =
            missing_fence::draft(context, &ledger, site, witness).filter(|_| status >= Status::Unproved)
        {
            report.findings.extend(context.finding(draft));
        } else if status >= Status::Unproved {
            explained += 1;
            let obstacles = if explained <= MAX_EXPLAINED {
                Obstacles::of(db, context.best_view(site), site, location)
            } else {
                Obstacles::default()
            };
            report.findings.extend(context.finding(draft(context, &ledger, site, location, obstacles, witness)));
        }
    }
    add_checks(context, &ledger, report);
}

impl<'db> Context<'db> {
    /// The program that says most of an open assertion. A slice that is cut has values that the program never has.
    fn best_view(&self, site: Site) -> Program<'db> {
        let slice = (self.depth == Depth::Full).then(|| slices::slice_of(self.db, self.program, site));
        slice.filter(|slice| !slice.is_cut(self.db)).unwrap_or(self.program)
    }
}

fn surely_fails(context: &Context<'_>, site: Site, check: Option<Check>) -> bool {
    let program = if check.is_some() { context.program } else { context.best_view(site) };
    values::values(context.db, program, Focus::Findings)
        .verdicts
        .get(&(site, check))
        .is_some_and(|verdict| if check.is_some() { verdict.fails_somewhere } else { verdict.always_fails() })
}

/// What the names in an assertion stand for.
fn mentioned<'a>(context: &'a Context<'_>, site: Site, location: Location) -> impl Iterator<Item = Named> + Clone + 'a {
    let all = racelens_ir::body(context.db, context.program, site.function).map_or(&[][..], |body| &body.mentions);
    let is_inside = move |own: Location| location.holds(own.file, own.start);
    all.iter()
        .filter(move |own| context.locate(Site { span: Span::at(own.at), ..site }).is_some_and(is_inside))
        .map(|own| own.named)
}

/// Whether an execution fails an assertion by its choice of an input, with no other thread's part in it.
fn is_about_input(witness: &Witness) -> bool {
    let mut acting = witness.steps.iter().filter(|step| !matches!(step.deed, Deed::Starts(_))).map(|step| step.thread);
    let first = acting.next();
    acting.all(|thread| Some(thread) == first)
        && witness.steps.iter().any(|step| matches!(step.deed, Deed::Assumes(..)))
}

/// Whether one of an assertion's own accesses likely races.
fn reads_racy_data(context: &Context<'_>, assertion: Site) -> bool {
    let Some(whole) = context.locate(assertion) else { return false };
    let accesses = &activity(context.db, context.program).accesses;
    let blamed = evidence(context.db, context.program).suspicions.iter().flat_map(|suspicion| &suspicion.blamed);
    let sites =
        blamed.map(|access| accesses[*access as usize].0.site).filter(|site| site.function == assertion.function);
    sites.filter_map(|site| context.locate(site)).any(|own| whole.holds(own.file, own.start))
}

fn draft<'a>(
    context: &Context<'_>,
    ledger: &Ledger<'_>,
    site: Site,
    location: Location,
    obstacles: Obstacles,
    witness: Option<&'a Witness>,
) -> Draft<'a> {
    // One with no variable, as `assert(!"unreachable")`, only says that the code is not reached.
    let mut mentions = mentioned(context, site, location);
    let has_call = mentions.clone().any(|named| matches!(named, Named::Function(function) if Location::of_symbol(context.db, context.program, function).is_some()));
    let (subject, is_sure) = (
        naming::shortened(location.text(context.db)),
        surely_fails(context, site, None) && mentions.any(|named| !matches!(named, Named::Function(_))),
    );
    let known =
        if obstacles.known.is_empty() { String::new() } else { format!("; here {}", naming::listed(&obstacles.known)) };
    let is_on_input = !is_sure && witness.is_some_and(is_about_input);
    let witness = witness.filter(|_| !is_on_input);
    let (message, label) = match (witness, obstacles.writes.first()) {
        _ if is_on_input => (format!("`{subject}` fails for some inputs, whatever the threads do"), "may fail here"),
        (Some(witness), _) => (format!("`{subject}` fails in `{}`", failing_thread(witness)), "fails here"),
        _ if is_sure => (format!("`{subject}` fails if it is reached{known}"), "fails here"),
        (_, Some((_, write))) => (format!("`{subject}` is not proved: {write}{known}"), "may fail here"),
        _ if let Some(reason) = ledger.skipped(Question::Assertion(site)).map(naming::skip_reason) => {
            (format!("`{subject}` is not proved: {reason}{known}"), "may fail here")
        }
        _ => (format!("`{subject}` is not proved{known}"), "may fail here"),
    };
    let has_evidence = is_sure
        || (obstacles.has_known_write && !has_call)
        || (!obstacles.writes.is_empty() && reads_racy_data(context, site));
    Draft {
        code: Code::Assertion,
        message,
        subject,
        sites: vec![(site, label.into())],
        help: match obstacles.writes.is_empty() {
            true => "check the values that lead here",
            false => "hold one lock from where the condition is established up to here, and at those writes",
        }
        .into(),
        notes: obstacles.writes,
        unconfirmed: Some(if has_evidence && !is_on_input { Certainty::Likely } else { Certainty::Possible }),
        witness,
    }
}

fn add_checks(context: &mut Context<'_>, ledger: &Ledger<'_>, report: &mut Report) {
    let Context { db, program, explored, .. } = *context;
    let values = values::values(db, program, Focus::Findings);
    if program.options(db).checks_any() {
        let cut_short = values.undecided.iter().filter_map(|function| Location::of_symbol(db, program, *function));
        let gap = |kind, message: &str, location| Gap { kind, location, message: message.into() };
        report.gaps.extend(
            cut_short.map(|location| gap(GapKind::Budget, "this function is too large for `--checks`", location)),
        );
        let first = program::units(db, program)
            .first()
            .filter(|_| !values.is_done)
            .map(|unit| Location::start_of(unit.file(db)));
        report
            .gaps
            .extend(first.map(|location| gap(GapKind::Unsupported, "`--checks` needs the `values` stage", location)));
    }
    for (site, check, Verdict { status, witness }) in explored.checks(ledger) {
        let Some(location) = context.locate(site) else { continue };
        report.assertions.push(Assertion { kind: AssertionKind::Check(check), location, status });
        if status < Status::Unproved {
            continue;
        }
        let (subject, is_sure) = (naming::shortened(location.text(db)), surely_fails(context, site, Some(check)));
        let (sure, unsure, help) = match check {
            Check::Bounds => ("is out of bounds", "may be out of bounds", "compare the index with the length first"),
            Check::Overflow => {
                ("overflows", "may overflow", "limit the operands first, or use a wider or an unsigned type")
            }
            Check::Division => ("divides by zero", "may divide by zero", "test the divisor first"),
            Check::Null => ("follows a null pointer", "may follow a null pointer", "test the pointer first"),
        };
        let deed = if is_sure || witness.is_some() { sure } else { unsure };
        let unconfirmed = Some(if is_sure { Certainty::Likely } else { Certainty::Possible });
        let (message, sites) = (format!("`{subject}` {deed}"), vec![(site, format!("this {deed}"))]);
        let draft = Draft {
            code: Code::Error(check),
            subject,
            message,
            sites,
            notes: Vec::new(),
            help: help.into(),
            unconfirmed,
            witness,
        };
        report.findings.extend(context.finding(draft));
    }
}
