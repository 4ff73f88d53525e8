//! What the value analysis knows, as C expressions over the program's names.

use racelens_domains::Strided;
use racelens_domains::numeric::{Dimension, Domain, INFINITY, Interval, Linear, Numbers};
use racelens_ir::types::Scalar;
use racelens_ir::{Body, Program, Type, fold};
use racelens_provers::values::{self, Cell, Dim, Environment, Focus, Pointer, Value};
use racelens_syntax::Db;

use crate::naming;

/// A hover gives so many facts at most.
const MAX_FACTS: usize = 6;

#[derive(Clone, Copy)]
pub(crate) struct Writer<'db> {
    pub db: &'db dyn Db,
    pub program: Program<'db>,
    pub focus: Focus,
    /// The function whose registers are meant.
    pub body: Option<&'db Body>,
}

fn limits(ty: Type) -> (i128, i128) {
    match ty.scalar() {
        _ if ty.is_bool() => (0, 1),
        Scalar::Int { bits: bits @ ..=64, signed } => fold::bounds(bits, signed),
        _ => (-INFINITY, INFINITY),
    }
}

/// What a value says of an expression of some type, beyond what the type does.
pub(super) fn of_value(name: &str, ty: Type, value: Value) -> Option<String> {
    let ((least, most), range) = (limits(ty), value.raw());
    if ty.pointee().is_some() {
        return match (value.pointer, range.constant()) {
            (Some(Pointer::Into { object, may_be_null }), _)
                if let Some(target) = pointee(object, value.number, ty) =>
            {
                Some(format!(
                    "{name} == {target}{}",
                    if may_be_null { format!(" || {name} == NULL") } else { String::new() }
                ))
            }
            (_, Some(0)) => Some(format!("{name} == NULL")),
            _ => (!range.contains(0)).then(|| format!("{name} != NULL")),
        };
    }
    let range = range.clamped(least, most)?;
    if let Some(constant) = range.constant() {
        return Some(format!("{name} == {constant}"));
    }
    let (modulus, residue) = range.congruence();
    if range.least() + modulus == range.most() && modulus > 1 {
        return Some(format!("{name} == {} || {name} == {}", range.least(), range.most()));
    }
    let (has_least, has_most) = (range.least() - least >= modulus, most - range.most() >= modulus);
    let lower = has_least.then(|| {
        if has_most { format!("{} <= {name}", range.least()) } else { format!("{name} >= {}", range.least()) }
    });
    let upper = has_most.then(|| format!("{name} <= {}", range.most()));
    let step =
        (modulus > 1 && (residue == 0 || range.least() >= 0)).then(|| format!("{name} % {modulus} == {residue}"));
    let parts: Vec<String> = lower
        .into_iter()
        .chain(upper)
        .chain(step)
        .chain(range.holes().map(|hole| format!("{name} != {hole}")))
        .collect();
    (!parts.is_empty()).then(|| parts.join(" && "))
}

fn pointee(object: racelens_analysis::memory::Object, offset: Interval, ty: Type) -> Option<String> {
    let size = ty.pointee()?.size().or(object.size).unwrap_or(1);
    let location = racelens_analysis::memory::MemoryLocation {
        object,
        offsets: Strided::at(offset.constant()?.try_into().ok()?),
        size,
    };
    let name = naming::subject(location, "").filter(|_| !object.is_heap())?;
    Some(if object.function().is_some() { name } else { format!("&{name}") })
}

/// The values that a write may have, in words.
pub(crate) fn in_words(ty: Type, value: Value) -> String {
    let ((least, most), range) = (limits(ty), value.raw());
    match range.clamped(least, most).filter(|_| ty.pointee().is_none()) {
        None if range.constant() == Some(0) => "`NULL`".into(),
        None => "a pointer".into(),
        Some(range) => match (range.least() > least, range.most() < most) {
            _ if let Some(constant) = range.constant() => constant.to_string(),
            _ if range.least() + range.congruence().0 == range.most() => {
                format!("{} or {}", range.least(), range.most())
            }
            (false, false) => "any value".into(),
            (true, false) => format!("{} or more", range.least()),
            (false, true) if least < 0 => format!("{} or less", range.most()),
            _ => format!("{} to {}", range.least(), range.most()),
        },
    }
}

/// The same equalities on some variables, in a form that depends only on the order of those.
fn in_order<'a>(rows: impl Iterator<Item = &'a Linear<Dim>>, order: &[Dim]) -> Vec<Linear<Dim>> {
    fn renamed<A: Dimension, B: Dimension>(row: &Linear<A>, mut name: impl FnMut(A) -> B) -> Linear<B> {
        row.terms().iter().fold(row.rest.into(), |sum, &(old, factor)| sum.add(factor.into(), &Linear::of(name(old))))
    }
    let (mut all, mut ranked) = (order.to_vec(), Numbers::default());
    for row in rows {
        let rank = |dim| all.iter().position(|own| *own == dim).unwrap_or_else(|| (all.push(dim), all.len() - 1).1);
        _ = ranked.equate(&renamed(row, rank));
    }
    ranked.retain(|rank| rank < order.len());
    ranked.equalities().iter().map(|row| renamed(row, |rank| order[rank])).collect()
}

impl Writer<'_> {
    /// A cell that stands for every element of an array is named as in `table[*]`.
    pub fn cell(self, cell: Cell) -> Option<(String, Type)> {
        let (ty, offsets) = values::describe(self.db, self.program, self.focus, cell)?;
        let first = Strided::at(cell.offset.into());
        let offsets =
            if offsets.constant().is_some() { first } else { first.spread(offsets.congruence().0 as u64, None) };
        Some((
            naming::subject(
                racelens_analysis::memory::MemoryLocation { object: cell.object, offsets, size: ty.size()? },
                "",
            )?,
            ty,
        ))
    }

    pub fn variable(self, dim: Dim) -> Option<(String, Type)> {
        match dim {
            Dim::Cell(cell) => self.cell(cell),
            Dim::Register(0, var) => {
                self.body?.locals.get(var.index()).and_then(|local| Some((local.name?.to_string(), local.ty)))
            }
            _ => None,
        }
    }

    /// `value == 0` or `value <= 0`, with no term negative.
    fn relation(self, environment: &Environment, value: &Linear<Dim>, is_equality: bool) -> Option<String> {
        let side = |sign: i64| {
            let terms = value.terms().iter().filter(|term| term.1.signum() == sign).map(|&(dim, factor)| {
                let (name, _) =
                    self.variable(dim).filter(|(_, ty)| ty.is_integer() && environment.pointer(dim).is_none())?;
                Some(if factor.abs() == 1 { name } else { format!("{} * {name}", factor.abs()) })
            });
            terms.collect::<Option<Vec<_>>>().map(|mut terms| (terms.sort(), terms.join(" + ")).1)
        };
        let (left, right, constant) = (side(1)?, side(-1)?, -value.rest.constant()?);
        let sign = if is_equality { "==" } else { "<=" };
        Some(match constant {
            _ if right.is_empty() => format!("{left} {sign} {constant}"),
            _ if left.is_empty() => format!("{right} {} {}", if is_equality { "==" } else { ">=" }, -constant),
            0 if is_equality && right < left => format!("{right} == {left}"),
            0 => format!("{left} {sign} {right}"),
            -1 if !is_equality => format!("{left} < {right}"),
            1.. => format!("{left} {sign} {right} + {constant}"),
            _ => format!("{left} + {} {sign} {right}", -constant),
        })
    }

    /// The facts that mention a variable which `wanted` picks. None follows from those before it.
    pub fn facts(self, environment: &Environment, wanted: impl Fn(Dim) -> bool, with_ranges: bool) -> Vec<String> {
        let (mut facts, mut said, numbers) = (Vec::new(), Numbers::default(), &environment.numbers);
        let is_wanted = |value: &&Linear<Dim>| value.variables().any(&wanted);
        let all = numbers
            .ranges()
            .iter()
            .map(|entry| entry.0)
            .chain(environment.pointed())
            .collect::<std::collections::BTreeSet<_>>();
        let mut variables: Vec<(String, Type, Dim)> =
            all.into_iter().filter_map(|dim| self.variable(dim).map(|(name, ty)| (name, ty, dim))).collect();
        variables.sort();
        for (_, ty, dim) in variables.iter().filter(|variable| variable.1.is_integer()) {
            let (least, most) = limits(*ty);
            said.set(*dim, if with_ranges { Interval::between(least, most) } else { numbers.range(*dim) });
        }
        let inequalities = numbers.inequalities();
        let tight = inequalities.iter().filter(|value| numbers.bound(value).constant() == Some(0));
        let order = Vec::from_iter(variables.iter().map(|variable| variable.2));
        for row in in_order(numbers.equalities().iter().chain(tight), &order).iter().filter(is_wanted) {
            facts.extend(self.relation(environment, row, true).filter(|_| said.equate(row)));
        }
        let equalities = facts.len();
        for (name, ty, dim) in variables.iter().filter(|variable| with_ranges && wanted(variable.2)) {
            let value = environment.get(*dim);
            if value.pointer.is_some() || !value.number.includes(said.bound(&Linear::of(*dim))) {
                facts.extend(
                    of_value(name, *ty, value).filter(|_| value.pointer.is_some() || said.restrict(*dim, value.number)),
                );
            }
        }
        let mut ranges = equalities..facts.len();
        let mut bounds: Vec<Linear<Dim>> = inequalities.iter().filter(is_wanted).cloned().collect();
        // A bound that is only an accident of the ranges comes last, and is often implied by then.
        bounds.retain(|value| value.rest.constant().is_some_and(|constant| constant.abs() <= 16));
        bounds.sort_by_key(|value| {
            (value.rest.least().abs(), value.terms().iter().map(|term| term.1).sum::<i64>().abs())
        });
        for value in bounds {
            if said.bound(&value).most() > 0 {
                facts.extend(self.relation(environment, &value, false).filter(|_| said.guard(&value)));
            }
        }
        // A relation says more than a range does.
        while facts.len() > MAX_FACTS && ranges.len() > MAX_FACTS / 2 {
            ranges.end -= 1;
            facts.remove(ranges.end);
        }
        facts.truncate(MAX_FACTS);
        facts
    }
}
