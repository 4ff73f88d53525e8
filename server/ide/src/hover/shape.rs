//! The invariant of a linked structure, in words.

use racelens_analysis::Site;
use racelens_analysis::memory::{MemoryLocation, ObjectData, Origin};
use racelens_domains::Strided;
use racelens_ir::{Base, Named, Operand, Program, Symbol};
use racelens_provers::shape::{self, Facts, Method};
use racelens_syntax::{Db, File, Id};

use crate::findings::linearizable::{declarations, noun};
use crate::{Location, naming};

fn lists(db: &dyn Db, program: Program<'_>, facts: &Facts, is_wanted: impl Fn(Symbol) -> bool) -> Vec<String> {
    let wanted = facts.lists.iter().filter(|((symbol, _), list)| is_wanted(*symbol) && list.is_used && list.is_acyclic);
    let words = wanted.filter_map(|(&(symbol, offset), list)| {
        let object = Id::new(ObjectData::new(Origin::Global(symbol), racelens_ir::variable(db, program, symbol).ty));
        let name = naming::subject(MemoryLocation { object, offsets: Strided::at(offset), size: 1 }, "")?;
        Some(format!("`{name}` heads an acyclic list{}", if list.may_be_null { "" } else { ", which is never empty" }))
    });
    words.collect()
}

/// `at` is the token of the name, in its owner.
pub(crate) fn of_name(
    db: &dyn Db,
    program: Program<'_>,
    named: Named,
    owner: Option<Symbol>,
    at: u32,
) -> Option<String> {
    let facts = || {
        let declared = || {
            declarations(db, program)
                .iter()
                .find_map(|declaration| declaration.proof(db, program, Method::FULL)?.as_ref().ok())
        };
        shape::invariant(db, program, Method::FULL).or_else(declared)
    };
    let words = match named {
        Named::Global(symbol) if racelens_ir::variable(db, program, symbol).ty.has_pointers() => {
            lists(db, program, facts()?, |own| own == symbol)
        }
        Named::Local(var) => {
            let (function, body) =
                owner.and_then(|function| Some((function, racelens_ir::body(db, program, function)?)))?;
            let local = body.locals.get(var.index()).filter(|local| local.ty.pointee().is_some())?;
            let (facts, mut sites) = (facts()?, Vec::new());
            for instr in body.instrs().filter(|instr| instr.span.contains(racelens_syntax::Span::at(at))) {
                instr.op.each_place(|place| {
                    let is_through = matches!(place.base, Base::Pointer(Operand::Var(base), _) if base == var);
                    sites.extend(
                        Some(Site { function, span: instr.span })
                            .filter(|site| is_through && facts.accessed.contains(site)),
                    );
                });
            }
            let is_private = !sites.is_empty() && sites.iter().all(|site| !facts.shared.contains(site));
            let private = local.name.filter(|_| is_private).map(|name| format!("no other thread can reach `{name}`"));
            lists(db, program, facts, |_| !sites.is_empty()).into_iter().chain(private).collect()
        }
        _ => Vec::new(),
    };
    (!words.is_empty()).then(|| format!("For any number of threads: {}", words.join("; ")))
}

pub(crate) fn of_declaration(
    db: &dyn Db,
    program: Program<'_>,
    file: File,
    offset: u32,
) -> Option<(Location, Vec<String>)> {
    let declaration =
        declarations(db, program).into_iter().find(|declaration| declaration.location.holds(file, offset))?;
    let (facts, structure) =
        (declaration.proof(db, program, Method::FULL)?.as_ref().ok()?, declaration.structure.ok()?);
    let verdict = format!("**Proved** for any number of threads: they behave as one sequential {}", noun(structure));
    Some((declaration.location, [vec![verdict], lists(db, program, facts, |_| true)].concat()))
}
