//! `not-linearizable`, and the verdict on each declared stack or queue.

use racelens_analysis::Site;
use racelens_explore::{Deed, Response, Witness};
use racelens_ir::options::Stage;
use racelens_ir::structures::{self, Directive, Discipline, Structure};
use racelens_ir::{Program, program};
use racelens_provers::shape::{self, Facts, Method, Obstacle};
use racelens_syntax::{Db, GapKind};

use super::{Context, Evidence};
use crate::{
    Assertion, AssertionKind, Certainty, Code, Depth, Finding, FindingSite, Gap, Location, Mark, Report, Schedule,
    Status, mentions, naming,
};

/// A comment, and what it declares or what is wrong with it.
pub struct Declaration {
    pub location: Location,
    pub structure: Result<Structure, String>,
    /// The sites on the lines that are marked as linearization points.
    pub marks: Vec<Site>,
}

/// A mark stands for the code on its own line or, if there is none, on the next.
fn marked(db: &dyn Db, program: Program<'_>, mark: Location) -> Vec<Site> {
    let sites = mentions::functions_at(db, program, mark.file, mark.start)
        .flat_map(|(function, body)| body.instrs().map(move |instr| Site { function, span: instr.span }));
    let lines = Vec::from_iter(sites.filter_map(|site| Some((Location::of_site(db, program, site)?.line(db), site))));
    let on = |line: usize| Vec::from_iter(lines.iter().filter(|entry| entry.0 == line).map(|entry| entry.1));
    Some(on(mark.line(db))).filter(|own| !own.is_empty()).unwrap_or_else(|| on(mark.line(db) + 1))
}

pub fn declarations(db: &dyn Db, program: Program<'_>) -> Vec<Declaration> {
    let (mut found, mut marks) = (Vec::<Declaration>::new(), Vec::new());
    for (unit, file) in
        program::units(db, program).iter().flat_map(|unit| structures::own_files(db, *unit).map(|file| (*unit, file)))
    {
        for (range, directive) in structures::directives(db, file) {
            let location = Location { file, start: range.start, end: range.end };
            if *directive == Directive::Point {
                marks.extend(marked(db, program, location));
            } else if found.iter().all(|known| known.location != location) {
                found.push(Declaration {
                    location,
                    structure: Structure::new(db, program, unit, *directive),
                    marks: Vec::new(),
                });
            }
        }
    }
    found.iter_mut().for_each(|declaration| declaration.marks.clone_from(&marks));
    found
}

impl Declaration {
    /// There is none if the declaration is wrong, or the stage is left out.
    pub fn proof<'db>(
        &self,
        db: &'db dyn Db,
        program: Program<'db>,
        method: Method,
    ) -> Option<&'db Result<Facts, Obstacle>> {
        let structure = *self.structure.as_ref().ok().filter(|_| program.options(db).runs(Stage::Shape))?;
        Some(shape::linearizability(db, program, structure, self.marks.clone(), method))
    }
}

pub(crate) fn noun(structure: Structure) -> &'static str {
    if structure.discipline == Discipline::Stack { "stack" } else { "queue" }
}

/// What keeps a proof from being claimed, and where.
fn reason(obstacle: Obstacle) -> (Option<Site>, String) {
    match obstacle {
        Obstacle::Violation => (None, "no choice of linearization points agrees with the sequential order".into()),
        Obstacle::Frees(site) => {
            (site, "a node may be used here after another thread has freed it or been given it".into())
        }
        Obstacle::Weak(site) => {
            let why = "it is proved under sequential consistency, but not that this weaker order allows nothing more";
            (Some(site), why.into())
        }
        Obstacle::Races(site) => {
            (Some(site), "the proof assumes sequential consistency, and a plain access races".into())
        }
        Obstacle::Unsupported(site, what) => (site, format!("the proof can't follow {what}")),
        Obstacle::Budget => (None, "the operations are too large for the proof".into()),
    }
}

/// The calls of a history with their results, in the order of their returns.
fn summary(witness: &Witness) -> String {
    let call = |step: &racelens_explore::Step| {
        let name = witness.threads[step.thread].name();
        let argument = witness.steps.iter().find_map(|own| {
            if let Deed::Invokes(value) = own.deed { value.filter(|_| own.thread == step.thread) } else { None }
        });
        Some(match step.deed {
            Deed::Responds(Response::Inserted) => format!("`{name}({})`", argument?),
            Deed::Responds(Response::FoundNothing) => format!("`{name}` finds nothing"),
            Deed::Responds(Response::Removed(value)) => format!("`{name}` gives {value}"),
            Deed::Responds(Response::Other(status)) => match argument {
                Some(argument) => format!("`{name}({argument})` returns {status}"),
                None => format!("`{name}` gives up"),
            },
            _ => return None,
        })
    };
    Vec::from_iter(witness.steps.iter().filter_map(call)).join(", ")
}

pub(super) fn add(context: &mut Context<'_>, report: &mut Report) {
    let Context { db, program, depth, .. } = *context;
    for declaration in declarations(db, program).into_iter().filter(|_| depth == Depth::Full) {
        let (location, proof) = (declaration.location, declaration.proof(db, program, Method::FULL));
        let mut verdict =
            |status| report.assertions.push(Assertion { kind: AssertionKind::Linearizable, location, status });
        if let Some(Ok(_)) = proof {
            verdict(Status::Proved);
            continue;
        }
        let (structure, obstacle) =
            (declaration.structure.as_ref().ok().copied(), proof.and_then(|proof| proof.as_ref().err()).copied());
        let witness = structure
            .filter(|_| program.options(db).runs(Stage::Explore))
            .and_then(|structure| racelens_explore::history(db, program, structure));
        verdict(if witness.is_some() { Status::Violated } else { Status::Unproved });
        let (site, why) = match (&declaration.structure, obstacle) {
            (Err(mistake), _) => (None, mistake.clone()),
            (_, Some(obstacle)) => reason(obstacle),
            (_, None) => (None, "the `shape` stage is left out".into()),
        };
        let cause = site.and_then(|site| context.locate(site));
        if obstacle != Some(Obstacle::Violation) {
            let kind = if obstacle == Some(Obstacle::Budget) { GapKind::Budget } else { GapKind::Unsupported };
            report.gaps.push(Gap {
                kind,
                location: cause.unwrap_or(location),
                message: format!("linearizability is not proved: {why}"),
            });
        }
        let names = structure
            .map_or(Vec::new(), |structure| vec![structure.insert.name().as_str(), structure.remove.name().as_str()]);
        let message = match (structure, witness) {
            (Some(structure), Some(witness)) => format!(
                "{} are not a linearizable {}: no sequential order explains {}",
                naming::listed(&names),
                noun(structure),
                summary(witness)
            ),
            (Some(structure), None) => {
                format!("{} are not proved to be a linearizable {}: {why}", naming::listed(&names), noun(structure))
            }
            (None, _) => format!("this declaration is not understood: {why}"),
        };
        let has_evidence = structure.is_none() || obstacle == Some(Obstacle::Violation);
        let unconfirmed = if has_evidence { Certainty::Likely } else { Certainty::Possible };
        let certainty = if witness.is_some() { Certainty::Confirmed } else { unconfirmed };
        let finding = Finding {
            code: Code::NotLinearizable,
            certainty,
            subject: names.join(", "),
            message,
            sites: vec![FindingSite {
                mark: Mark { location, message: "declared here".into() },
                certainty,
                is_blamed: true,
            }],
            chains: Vec::new(),
            key: None,
            lapse: None,
            strength: crate::Strength::Plain,
            notes: Vec::from_iter(cause.map(|location| Mark { location, message: why })),
            help: Some("`racelens explain not-linearizable` has the usual causes".into()),
            schedule: witness.map(|witness| Schedule::new(db, program, witness, Code::NotLinearizable)),
            evidence: Evidence { program: context.position, unconfirmed: Some(unconfirmed), ..Evidence::default() },
            fixes: Vec::new(),
        };
        report.findings.extend((!context.allows.silence(Code::NotLinearizable, &[location])[0]).then_some(finding));
    }
}
