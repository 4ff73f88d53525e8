//! The values of registers.

use crate::memory::Move;
use racelens_domains::Range;
use racelens_ir::types::Scalar;
use racelens_ir::{Base, BinOp, Operand, Place, Rvalue, Type, Var, fold};

use super::Privacy;
use super::machine::Summariser;
use super::regions::Region;
use super::state::State;
use super::value::{Address, Atom, Index, Root, Value};
use crate::memory::{ObjectData, PointsToSet, moves};

/// The register that a place is reached through.
pub(super) fn base_of(place: &Place) -> Option<Var> {
    if let Base::Pointer(pointer, _) = place.base { pointer.var() } else { None }
}

impl Summariser<'_> {
    /// An operand's value. A register that holds nothing definite is given a name, so that its later uses agree.
    pub(super) fn value(&self, state: &mut State, operand: Operand) -> Option<Value> {
        Some(match operand {
            Operand::Var(var) => match state.get(var) {
                Some(Value::Number(range)) if range.constant().is_none() => {
                    state.name(var, &self.facts.targets(var), *range)
                }
                Some(value) => value.clone(),
                None => state.name(var, &self.facts.targets(var), Range::ALL),
            },
            Operand::Int(value) => Value::number(value),
            Operand::Function(function) => {
                let object = ObjectData::of_function(function);
                Value::Address(Address::from(Root::Object(object)).into())
            }
            Operand::Float(_) | Operand::Unknown => return None,
        })
    }

    /// The values of several operands. Naming one register can take an old name from another, so all are named first.
    pub(super) fn values(
        &self,
        state: &mut State,
        operands: impl Iterator<Item = Operand> + Clone,
    ) -> Vec<Option<Value>> {
        for operand in operands.clone() {
            self.value(state, operand);
        }
        operands.map(|operand| self.settled(state, operand)).collect()
    }

    fn settled(&self, state: &mut State, operand: Operand) -> Option<Value> {
        match operand {
            Operand::Var(var) => state.get(var).cloned(),
            _ => self.value(state, operand),
        }
    }

    fn as_pointer(&self, value: Option<Value>, operand: Operand) -> Address {
        value.and_then(|value| value.as_address()).unwrap_or_else(|| Root::Loose(self.facts.pointees(operand)).into())
    }

    pub(super) fn pointer(&self, state: &mut State, operand: Operand) -> Address {
        let value = self.value(state, operand);
        self.as_pointer(value, operand)
    }

    pub(super) fn address(&self, state: &mut State, place: &Place) -> Address {
        for step in moves(place) {
            step.map(|index| self.value(state, index));
        }
        let start = match place.base {
            Base::Pointer(pointer, _) => self.pointer(state, pointer),
            base => self.facts.object(base).map_or_else(|| Root::Loose(PointsToSet::default()), Root::Object).into(),
        };
        start.then(
            moves(place)
                .map(|step| step.map(|index| self.settled(state, index).map_or(Index::Any, |value| value.as_index(0)))),
        )
    }

    /// Gives a register what is known of the pointer that it is derived from, or nothing.
    pub(super) fn inherit(&self, state: &mut State, dst: Var, source: Option<Var>, region: Option<Region>) {
        let token = source.and_then(|source| state.tokens.get(source)).cloned();
        let unlent = source.and_then(|source| state.unlent.get(source)).copied();
        self.set_region(state, dst, region);
        self.set_token(state, dst, token, unlent.unwrap_or(Privacy::No));
    }

    pub(super) fn assign(&self, state: &mut State, dst: Var, value: &Rvalue) {
        let (source, region) = match *value {
            _ if !self.facts.targets(dst).any_shared_heap() => (None, None),
            Rvalue::Use(source) | Rvalue::Retype(source, _) | Rvalue::Cast { value: source, .. } => {
                (source.var(), self.region_of(state, source))
            }
            Rvalue::Address(ref place) => {
                let address = self.address(state, place);
                let base = base_of(place);
                let region = self.region_at(state, &address, base);
                let strays = self.strays(&address.root_targets(), address.known_moves());
                (base, region.filter(|region| !strays || matches!(region, Region::Slot(own) if **own == address)))
            }
            _ => (None, None),
        };
        self.inherit(state, dst, source, region);
        let value = match *value {
            // The address of a first member keeps the struct's type, which names it. An outside object goes by that alone.
            Rvalue::Retype(operand, ty) if self.facts.of_operand(operand).any_shared() && !self.points_to(dst, ty) => {
                Some(Value::Address(self.pointer(state, operand).then([Move::View(ty)]).into()))
            }
            // What another library hands back as one of the program's structs is known only by this register's targets.
            Rvalue::Retype(operand, ty) if ty.is_own_record() && self.facts.of_operand(operand).any_from_library() => {
                None
            }
            Rvalue::Use(operand) | Rvalue::Retype(operand, _) => self.value(state, operand),
            Rvalue::Address(ref place) if matches!(place.base, Base::Literal(_)) => {
                Some(Value::Number(Range::except(0)))
            }
            Rvalue::Address(ref place) => Some(Value::Address(self.address(state, place).into())),
            Rvalue::Cast { value, from, to } => self.cast(state, value, from, to),
            Rvalue::Binary(op, Scalar::Int { bits, signed }, a, b) => self.binary(state, op, bits, signed, [a, b]),
            Rvalue::Input { least, most } | Rvalue::Outcome { least, most, .. } => {
                Some(Value::Number(Range::between(least, most)))
            }
            Rvalue::Binary(..) | Rvalue::Distance(..) | Rvalue::Compute(..) | Rvalue::Outside => None,
        };
        state.set(dst, value);
        if self.merging.contains(&dst) {
            self.name_if_new(state, dst);
        }
    }

    /// Lets a register that holds null or new memory go by its own name, so that it is still private where such paths meet.
    fn name_if_new(&self, state: &mut State, var: Var) {
        let own = Atom::Var(var);
        match state.get(var).cloned() {
            Some(value) if value.constant() == Some(0) => {
                _ = state.name(var, &self.facts.targets(var), Range::exactly(0))
            }
            Some(ref value @ Value::Atom(atom, _, 0))
                if atom != own && self.parameter(atom).is_none() && state.private.contains(&atom) =>
            {
                let renamed = state.name(var, &self.facts.targets(var), state.range(value));
                state.rewrite(&|other| other == atom, &|_, _: &PointsToSet| Some(renamed.clone()));
            }
            _ => return,
        }
        state.private.push(own);
    }

    fn points_to(&self, register: Var, ty: Type) -> bool {
        self.body.locals[register.index()].ty.pointee().is_some_and(|own| own.unqualified().is_compatible(ty))
    }

    /// A value survives a conversion that can't change it.
    fn cast(&self, state: &mut State, operand: Operand, from: Scalar, to: Scalar) -> Option<Value> {
        let (Scalar::Int { bits: old, signed: was_signed }, Scalar::Int { bits, signed }) = (from, to) else {
            return None;
        };
        let value = self.value(state, operand)?;
        let (least, most) = fold::bounds(bits, signed);
        let (old_least, old_most) = fold::bounds(old, was_signed);
        match value.constant() {
            Some(constant) => Some(Value::number(fold::wrap(constant.into(), bits, signed))),
            None => ((least <= old_least && old_most <= most) || state.range(&value).is_within(least, most))
                .then_some(value),
        }
    }

    fn binary(&self, state: &mut State, op: BinOp, bits: u8, signed: bool, operands: [Operand; 2]) -> Option<Value> {
        let values = self.values(state, operands.into_iter());
        let a = values[0].as_ref()?;
        let b = values[1].as_ref()?;
        let constant = |value: &Value| state.range(value).constant();
        // Signed overflow is undefined, so only signed sums are exact.
        match (constant(a), constant(b), op) {
            (Some(a), Some(b), _) => fold::integer(op, bits, signed, a.into(), b.into()).map(Value::number),
            (_, Some(b), _) if op.compares() => Some(a.compare(op, b)),
            (Some(a), _, _) if op.compares() => Some(b.compare(op.mirrored(), a)),
            _ if op.compares() => self.comparison(state, op, operands, [a, b]),
            (_, Some(b), BinOp::Add) if signed => a.plus(b),
            (_, Some(b), BinOp::Sub) if signed => a.plus(-b),
            (Some(a), _, BinOp::Add) if signed => b.plus(a),
            _ => None,
        }
    }
}
