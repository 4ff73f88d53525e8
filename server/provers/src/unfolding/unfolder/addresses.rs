//! Objects, addresses and arithmetic, as terms.

use std::collections::BTreeMap;

use racelens_ir::types::Scalar;
use racelens_ir::{Base, BinOp, Extent, Linkage, Operand, Order, Place, Step, Symbol, fold};

use super::{Cell, Frame, Path, Static, Unfolder};
use crate::unfolding::graph::{Access, Event, Expr, LITERALS, NO_THREAD, Object, StaticVariable, Stored, Term, Write};

impl Path {
    pub(super) fn value(&self, operand: Operand) -> Term {
        match operand {
            Operand::Var(var) => self.registers[var.index()],
            Operand::Int(value) => Term::Int(value),
            Operand::Function(function) => Term::Function(function),
            Operand::Float(_) | Operand::Unknown => Term::Unknown,
        }
    }
}

impl<'db> Unfolder<'_, 'db> {
    /// A value goes where the unfolding does not follow it.
    pub(super) fn leak(&mut self, value: Term) {
        if let Term::Address(object, _) = value {
            self.graph.objects[object].escapes = true;
            self.corrections.shared.extend(self.private.get(&object));
        }
    }

    /// A pointer from outside may lead to any variable that outside code can name.
    pub(super) fn expose_globals(&mut self) {
        for (Static { symbol, .. }, object) in &self.statics {
            self.graph.objects[*object].escapes |= self.has_outside && symbol.linkage() == Linkage::External;
        }
    }

    pub(super) fn object(&mut self, object: Object) -> usize {
        self.graph.objects.push(object);
        self.graph.objects.len() - 1
    }

    fn global(&mut self, symbol: Symbol) -> Option<usize> {
        let variable = racelens_ir::variable(self.db, self.program, symbol);
        let key = Static { symbol, thread: variable.thread_local.then_some(self.thread) };
        if let Some(object) = self.statics.get(&key) {
            return Some(*object);
        }
        let is_known = match symbol.linkage() {
            Linkage::Library { .. } => symbol.is_bookkeeping(),
            _ => variable.defined,
        };
        let loop_id = key.thread.map_or(0, |thread| self.graph.nodes[self.graph.threads[thread].start].loop_id);
        // A callback runs in a thread that may have run anything before.
        let is_known = is_known && !(key.thread.is_some() && self.graph.loops[loop_id].thread == NO_THREAD);
        let object = self.object(Object { loop_id, initial: is_known.then(BTreeMap::new), ..Object::default() });
        self.statics.insert(key, object);
        self.graph.variables.push(StaticVariable { symbol, object });
        if racelens_ir::body(self.db, self.program, symbol).is_some() {
            let was_initialising = std::mem::replace(&mut self.is_initialising, true);
            let outer_calls = std::mem::take(&mut self.calls);
            let nodes = self.graph.nodes.len();
            self.call(symbol, &[], Path { node: 0, registers: Vec::new(), cells: BTreeMap::new(), inside: 0 })?;
            self.is_initialising = was_initialising;
            self.calls = outer_calls;
            if nodes != self.graph.nodes.len() {
                return None;
            }
        }
        Some(object)
    }

    fn expr(&mut self, expr: Expr, operands: &[Term]) -> Term {
        for operand in operands {
            self.leak(*operand);
        }
        if !matches!(expr, Expr::Index(..)) && operands.contains(&Term::Unknown) {
            return Term::Unknown;
        }
        self.graph.exprs.push(expr);
        Term::Expr(self.graph.exprs.len() - 1)
    }

    pub(super) fn cast(&mut self, value: Term, to: Scalar) -> Term {
        let width = racelens_ir::program::program_target(self.db, self.program).pointer * 8;
        match (value, to) {
            (Term::Int(value), Scalar::Int { bits, signed }) => Term::Int(fold::wrap(value, bits, signed)),
            (Term::Address(..) | Term::Function(_) | Term::Thread(_), Scalar::Int { bits, .. })
                if u64::from(bits) >= width =>
            {
                value
            }
            _ => self.expr(Expr::Cast(value, to), &[value]),
        }
    }

    pub(super) fn binary(&mut self, op: BinOp, scalar: Scalar, a: Term, b: Term) -> Term {
        match (a, b, scalar, op) {
            (Term::Int(a), Term::Int(b), Scalar::Int { bits, signed }, _) => {
                fold::integer(op, bits, signed, a, b).map_or(Term::Unknown, Term::Int)
            }
            (Term::Address(object, _), Term::Int(0), _, BinOp::Eq | BinOp::Ne) => {
                if self.graph.objects[object].is_fleeting { Term::Unknown } else { Term::Int((op == BinOp::Ne).into()) }
            }
            _ => self.expr(Expr::Binary(op, scalar, a, b), &[a, b]),
        }
    }

    fn index(&mut self, base: Term, index: Term, stride: u64) -> Term {
        let bytes = if let Term::Int(index) = index { index.checked_mul(stride.into()) } else { None };
        match (base, bytes.and_then(|bytes| i64::try_from(bytes).ok())) {
            (_, Some(0)) => base,
            (Term::Address(object, offset), Some(bytes)) => Term::Address(object, offset.wrapping_add(bytes)),
            _ => self.expr(Expr::Index(base, index, stride), &[base, index]),
        }
    }

    pub(super) fn address(&mut self, frame: &mut Frame<'db>, path: &Path, place: &Place) -> Option<Term> {
        let mut address = match place.base {
            Base::Global(symbol) => Term::Address(self.global(symbol)?, 0),
            Base::Local(var) if let Some(object) = frame.objects.get(&var) => Term::Address(*object, 0),
            Base::Local(var) => {
                let object = self.object(Object { loop_id: frame.loop_id, ..Object::default() });
                frame.objects.insert(var, object);
                if !self.corrections.shared.contains(&(frame.function, var)) {
                    self.private.insert(object, (frame.function, var));
                }
                Term::Address(object, 0)
            }
            Base::Literal(_) => Term::Address(LITERALS, 0),
            Base::Pointer(pointer, _) => path.value(pointer),
        };
        for step in &place.steps {
            address = match *step {
                Step::Shift(bytes) => self.index(address, Term::Int(bytes.into()), 1),
                Step::Element { index, stride, .. } | Step::Advance { index, stride } => {
                    self.index(address, path.value(index), stride)
                }
            };
        }
        Some(address)
    }

    fn object_of(&self, address: Term) -> Option<usize> {
        match address {
            Term::Address(object, _) => Some(object),
            Term::Expr(expr) if let Expr::Index(base, ..) = self.graph.exprs[expr] => self.object_of(base),
            _ => None,
        }
    }

    /// Any access that is not to a private variable. Gives what it reads.
    pub(super) fn access(&mut self, path: &mut Path, access: Access) -> Term {
        let object = self.object_of(access.address);
        let value = access.write;
        if let Some(Write::Value(value) | Write::Bytes(value)) = value {
            self.leak(value);
        }
        self.corrections.shared.extend(object.and_then(|object| self.private.get(&object)));
        match (object, access.address, access.size, value) {
            (Some(LITERALS), ..) => Term::Unknown,
            _ if !self.is_initialising => Term::Read(self.emit(path, Event::Access(Access { object, ..access }))),
            (_, Term::Address(object, offset), Some(size), Some(write)) => {
                let initial = &mut self.graph.objects[object].initial;
                let overlaps = |cells: &BTreeMap<i64, Stored>| {
                    cells
                        .range(..offset.saturating_add_unsigned(size))
                        .next_back()
                        .is_some_and(|(at, cell)| at + cell.size as i64 > offset)
                };
                if initial.as_ref().is_some_and(overlaps) {
                    *initial = None;
                }
                if let Some(cells) = initial
                    && write != Write::Bytes(Term::Int(0))
                {
                    let value = if let Write::Value(value) = write { value } else { Term::Unknown };
                    cells.insert(offset, Stored { size, value });
                }
                Term::Unknown
            }
            (object, .., write) => {
                if let Some(object) = object
                    && write.is_some()
                {
                    self.graph.objects[object].initial = None;
                }
                Term::Unknown
            }
        }
    }

    /// The cell of a private variable, if the bytes are one cell or none.
    fn cell(&self, path: &Path, address: Term, size: Option<u64>) -> Option<(Cell, u64)> {
        let (Term::Address(object, offset), Some(size)) = (address, size) else { return None };
        let start = Cell { object, offset: i64::MIN };
        let end = Cell { object, offset: offset.saturating_add_unsigned(size) };
        let last = path.cells.range(start..end).next_back();
        let fits = last.is_none_or(|(key, cell)| {
            (key.offset, cell.size) == (offset, size) || key.offset + cell.size as i64 <= offset
        });
        (fits && self.private.contains_key(&object)).then_some((Cell { object, offset }, size))
    }

    pub(super) fn load(&mut self, path: &mut Path, address: Term, place: &Place, order: Option<Order>) -> Term {
        let size = place.size();
        let scalar = place.ty.scalar();
        let loads = if place.bits.is_none() { Some(scalar) } else { None };
        if order.is_none()
            && loads.is_some()
            && let Some((key, _)) = self.cell(path, address, size)
        {
            return self.cast(path.cells.get(&key).map_or(Term::Unknown, |cell| cell.value), scalar);
        }
        let read = self.access(path, Access { address, object: None, size, loads, write: None, order });
        if loads.is_some() { read } else { Term::Unknown }
    }

    pub(super) fn store(
        &mut self,
        path: &mut Path,
        address: Term,
        size: Option<u64>,
        write: Write,
        order: Option<Order>,
    ) {
        match (self.cell(path, address, size), write, order) {
            (Some((key, size)), Write::Value(value), None) => {
                path.cells.insert(key, Stored { size, value });
            }
            _ => {
                self.access(path, Access { address, object: None, size, loads: None, write: Some(write), order });
            }
        }
    }

    /// An access that changes no value, and so matters only where another thread can reach.
    pub(super) fn touch_if_shared(
        &mut self,
        frame: &mut Frame<'db>,
        path: &mut Path,
        place: &Place,
        extent: Extent,
        write: Option<Write>,
    ) -> Option<()> {
        let address = self.address(frame, path, place)?;
        if self.object_of(address).is_some_and(|object| self.private.contains_key(&object)) {
            return Some(());
        }
        self.touch(frame, path, place, extent, write)
    }

    /// Reads or writes raw bytes.
    pub(super) fn touch(
        &mut self,
        frame: &mut Frame<'db>,
        path: &mut Path,
        place: &Place,
        extent: Extent,
        write: Option<Write>,
    ) -> Option<()> {
        let size = match extent {
            Extent::Typed => place.size(),
            Extent::Object => Some(1),
            Extent::Bytes(size) if let Term::Int(size) = path.value(size) => u32::try_from(size).ok().map(u64::from),
            _ => None,
        };
        let address = self.address(frame, path, place)?;
        self.access(path, Access { address, object: None, size, loads: None, write, order: None });
        Some(())
    }
}
