//! Filters each set by the type that it is used as, and finds the puns that let other objects through.
//!
//! [`views`](crate::memory::views) says what fits. An object is taken for a struct that it has no part of where the program
//! casts its address to that, or where a use is left with no other object at all.
//!
//! A copy of bytes moves every pointer that it reads to every byte that it writes. Where its pointers may lead to many
//! objects, that would join all their types. There it is taken to copy a struct to another of its type, by way of the
//! [reused](Origin::Reused) structs of that type.

use racelens_domains::Strided;
use racelens_ir::types::Part;
use racelens_ir::{Kind, Type};
use rustc_hash::{FxHashMap, FxHashSet};

use super::cells::{Content, Direction, Sort};
use super::constraints::Node;
use super::graph::LARGE;
use super::objects::{ObjectId, PointerId};
use super::sets::PointerSet;
use super::solver::{COOKIES, Solver, Use};
use crate::IndexSet;
use crate::memory::objects::{Pun, ends_openly};
use crate::memory::views::{Step, element_type, is_filter, is_larger, is_lost, is_untyped, parts_at, step};
use crate::memory::{Arena, Move, ObjectData, Origin, Party, Position, occurrences, offsets_of};

/// A set with no more objects than this is taken at its word, whatever their types.
const FEW_OBJECTS: usize = 4;
/// The pointers in a struct with more parts than this are not told apart in a copy.
const MAX_PARTS: usize = 2000;

/// What a filter lets through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum FilterKind {
    /// The places where a struct of this type can live.
    View(Type),
    /// Nothing. It makes puns of what has pointed to the first type, so that it passes for the second.
    Cast(Option<Type>, Type),
    /// What a copy of bytes may read or write. The type is that of its other side.
    Bytes(Option<Type>, Direction),
}

/// A copy from one node to another that lets only some pointers through.
struct Filter {
    kind: FilterKind,
    source: Node,
    output: Node,
    /// The pointers that have not fitted so far, and those of them that have not been settled yet.
    rejected: PointerSet,
    unsettled: PointerSet,
    /// The pointers to functions that have been held back.
    functions: PointerSet,
    /// Some pointer into the program's own memory has fitted.
    has_fit: bool,
}

/// What the filters of one kind have found of the pointers that they have seen.
#[derive(Default)]
struct Outcomes {
    /// Those that fit as they are.
    fitting: PointerSet,
    rejected: PointerSet,
    /// The rejected ones that have been settled, and those of them that lead to reused memory.
    settled: PointerSet,
    reused: PointerSet,
}

/// The filters, and what they have found.
#[derive(Default)]
pub(super) struct Typing {
    filters: Vec<Filter>,
    outputs: FxHashMap<(Node, FilterKind), Node>,
    /// Each object that may be reused, and the object for the structs that it is then used as.
    pub reuses: IndexSet<(ObjectId, ObjectId)>,
    /// The structs whose pointers are copied to the reused ones of their type, or from there.
    copied: FxHashSet<(PointerId, Direction)>,
    outcomes: FxHashMap<FilterKind, Outcomes>,
    /// The pointers into objects that have come to pass for more types. Where they have been rejected, they may now fit.
    pub changed: PointerSet,
}

/// The structs that start at an offset in a type, the outermost first.
pub(super) fn records_at(mut ty: Type, mut offset: u64) -> Vec<Type> {
    let mut records = Vec::new();
    loop {
        match *ty.kind() {
            Kind::Array(element, _) => (ty, offset) = (element, offset % element.size().unwrap_or(1).max(1)),
            Kind::Record(ref record) => {
                if offset == 0 {
                    records.push(ty.unqualified());
                }
                let Some(field) = record.fields.iter().rfind(|field| field.offset <= offset) else { return records };
                (ty, offset) = (field.ty, offset - field.offset);
            }
            _ => return records,
        }
    }
}

/// A struct may be larger than the object that is taken for it only at its start, where just the first members are used.
fn can_hold(object: &ObjectData, position: Position, ty: Type) -> bool {
    let offset = position.offsets().base().max(0) as u64;
    let room = object.size.or(object.ty.size().filter(|_| object.ty.record().is_some() && !ends_openly(object.ty)));
    offset == 0
        || room.is_none_or(|room| offset + ty.size().unwrap_or(0) <= room)
        || is_larger(object) && offset >= room.unwrap_or(0)
}

/// Whether two structs begin with members of one kind, as those do that a program takes for one another.
fn starts_alike(a: Type, b: Type) -> bool {
    let first = |ty: Type| Some(ty.record()?.fields.first()?.ty);
    first(a).zip(first(b)).is_none_or(|(a, b)| a.is_compatible(b) || a.pointee().and(b.pointee()).is_some())
}

impl Solver<'_> {
    fn filtered(&mut self, source: Node, kind: FilterKind) -> Node {
        let source = self.graph.resolve(source);
        if let Some(&output) = self.typing.outputs.get(&(source, kind)) {
            return output;
        }
        let output = self.graph.add_apart();
        self.graph[output].shares_uses = source == LARGE && matches!(kind, FilterKind::Bytes(..));
        self.typing.outputs.insert((source, kind), output);
        let (rejected, unsettled, functions) = Default::default();
        self.typing.filters.push(Filter { kind, source, output, rejected, unsettled, functions, has_fit: false });
        self.add_own_use(source, Use::Filter(self.typing.filters.len() - 1));
        output
    }

    /// Lets the like filter of [`LARGE`] do the work of one whose source has become large.
    pub(super) fn share_filter(&mut self, filter: usize) {
        let own = &mut self.typing.filters[filter];
        (own.rejected, own.unsettled, own.functions) = Default::default();
        let Filter { kind, output, .. } = *own;
        let shared = self.filtered(LARGE, kind);
        if matches!(kind, FilterKind::Bytes(..)) {
            for usage in std::mem::take(&mut self.graph[output].uses) {
                self.share_use(shared, usage);
            }
        } else {
            self.link(shared, output);
        }
    }

    /// The pointers of a node, as ones to a struct.
    pub(super) fn view(&mut self, node: Node, ty: Type) -> Node {
        self.filtered(node, FilterKind::View(ty))
    }

    pub(super) fn convert(&mut self, src: Node, dst: Node, ty: Type) {
        let view = self.view(src, ty);
        self.link(view, dst);
    }

    pub(super) fn cast(&mut self, src: Node, from: Option<Type>, to: Type) {
        self.view(src, to);
        // A cast to a first member or back joins no types.
        let is_first = |outer, inner| occurrences(outer, inner).iter().any(|part| part.base() == 0);
        if !from.is_some_and(|from| from.record().is_some() && (is_first(from, to) || is_first(to, from))) {
            self.filtered(src, FilterKind::Cast(from, to));
        }
    }

    /// The pointers of a node, as a copy of bytes sees them.
    pub(super) fn bytes(&mut self, node: Node, ty: Option<Type>, direction: Direction) -> Node {
        self.filtered(node, FilterKind::Bytes(ty.map(|ty| element_type(ty).unqualified()), direction))
    }

    pub(super) fn filter(&mut self, filter: usize, pointers: &PointerSet) {
        let Filter { kind, output, .. } = self.typing.filters[filter];
        let mut known = self.typing.outcomes.remove(&kind).unwrap_or_default();
        let mut passed = pointers.within(&known.fitting);
        let functions = pointers.within(&self.objects.functions);
        self.typing.filters[filter].has_fit |= !passed.is_empty();
        for pointer in pointers.without(&passed).without(&known.rejected).without(&functions).iter() {
            let mut results = Vec::new();
            let fits = match kind {
                FilterKind::View(ty) => self.try_view(filter, pointer, ty, &mut results),
                FilterKind::Cast(from, to) => self.try_cast(pointer, from, to),
                FilterKind::Bytes(ty, _) => self.try_bytes(pointer, ty, &mut results),
            };
            if !fits {
                known.rejected.insert(pointer);
            }
            if results == [pointer] && !self.data_at(pointer).is_outside() {
                known.fitting.insert(pointer);
            }
            for result in results {
                passed.insert(result);
            }
        }
        let own = &mut self.typing.filters[filter];
        let rejected = pointers.within(&known.rejected);
        own.rejected.add(&rejected);
        own.unsettled.add(&rejected);
        // Of many pointers, one to a function is no struct's. Alone, it may be on its way back to a function's type.
        own.functions.add(&functions);
        self.typing.outcomes.insert(kind, known);
        self.graph.insert(output, &passed);
    }

    fn try_view(&mut self, filter: usize, pointer: PointerId, ty: Type, passed: &mut Vec<PointerId>) -> bool {
        let (object, position) = self.objects.target(pointer);
        match step(&self.objects[object].data, position, Move::View(ty)) {
            Step::Within(positions) if positions.is_empty() => return false,
            Step::Within(positions) => {
                let data = &self.objects[object].data;
                self.typing.filters[filter].has_fit |= !data.is_outside();
                // What is a struct at one offset must not be reused memory at another, where the two would never meet.
                if data.is_heap() && parts_at(data, position, ty).is_empty() {
                    self.add_pun(object, Pun { offsets: position.offsets(), ty });
                }
                passed.extend(positions.into_iter().map(|position| self.objects.pointer(object, position)));
            }
            // Another library has none of the program's own structs but those that it has been given.
            Step::Outside(_, Party::Library) if ty.is_own_record() => {
                let cookies = self.view(COOKIES, ty);
                self.link(cookies, self.typing.filters[filter].output);
                self.typing.filters[filter].has_fit = true;
                let reused = self.reuse(object, ty);
                passed.push(self.objects.pointer(reused, Position::start()));
            }
            Step::Outside(ty, party) => {
                let outside = self.objects.add(ObjectData::outside(ty, party), None);
                passed.push(self.objects.pointer(outside, Position::start()));
            }
            Step::Reused(_) => return false,
        }
        true
    }

    /// A cast from one struct to another shows a pun at once. One from bytes waits until it is known how many objects it has.
    fn try_cast(&mut self, pointer: PointerId, from: Option<Type>, to: Type) -> bool {
        let (object, position) = self.objects.target(pointer);
        let data = &self.objects[object].data;
        let fits =
            |ty| matches!(step(data, position, Move::View(ty)), Step::Within(positions) if !positions.is_empty());
        if data.is_outside() || fits(to) {
            return true;
        }
        let Some(from) = from.filter(|from| is_filter(*from) && fits(*from)) else { return false };
        // As in `(struct body *)(header + 1)`.
        if position.offsets().exact().is_none() && is_larger(data) && !starts_alike(from, to) {
            self.add_arena(object, Arena { bytes: None, ty: to });
            return false;
        }
        let is_pun = can_hold(data, position, to);
        if is_pun {
            self.add_pun(object, Pun { offsets: position.offsets(), ty: to });
        }
        is_pun
    }

    fn try_bytes(&mut self, pointer: PointerId, ty: Option<Type>, passed: &mut Vec<PointerId>) -> bool {
        let (object, position) = self.objects.target(pointer);
        let data = &self.objects[object].data;
        let is_struct = element_type(data.ty).record().is_some() && !data.is_outside() && !is_untyped(data, position);
        if !is_struct {
            passed.push(pointer);
            // A buffer that is taken for a struct is copied as one too.
            return data.is_outside();
        }
        let parts = ty.map(|ty| parts_at(data, position, ty)).unwrap_or_default();
        passed.extend(parts.iter().map(|part| self.objects.pointer(object, *part)));
        !parts.is_empty()
    }

    /// Notes that the program lays structs out in some memory, if that has no type of its own.
    fn lay_out(&mut self, object: ObjectId, position: Position, ty: Type) {
        let data = &self.objects[object].data;
        let is_behind = is_lost(position, ty) || data.ty.size() <= Some(position.offsets().base().max(0) as u64);
        if position.is_in_bytes() && is_untyped(data, position) {
            let any = position.in_any_element().unwrap_or(position);
            self.add_arena(object, Arena { bytes: Some(any.extent(None)), ty });
        } else if is_untyped(data, position) {
            self.add_arena(object, Arena { bytes: Some((Strided::ANYWHERE, 1)), ty });
        } else if is_behind && is_larger(data) {
            self.add_arena(object, Arena { bytes: None, ty });
        }
    }

    /// Notes that the program uses one of a few objects as a struct that it was not made as.
    fn take_for(&mut self, object: ObjectId, position: Position, ty: Type) {
        let data = &self.objects[object].data;
        let is_in_struct = position.is_in_bytes() && element_type(data.ty).record().is_some();
        if data.is_summary()
            || is_in_struct
            || (is_lost(position, ty) && (data.is_heap() || is_untyped(data, position)))
        {
            self.lay_out(object, position, ty);
        } else if can_hold(data, position, ty) {
            self.add_pun(object, Pun { offsets: position.offsets(), ty });
        }
    }

    pub(super) fn add_pun(&mut self, object: ObjectId, pun: Pun) {
        let puns = &mut self.objects[object].data.puns;
        if let Err(position) = puns.binary_search(&pun) {
            puns.insert(position, pun);
            self.typing.changed.add(&self.objects[object].pointers);
        }
    }

    /// The pointers that are copied into an arena as bytes may be read from its structs.
    pub(super) fn add_arena(&mut self, object: ObjectId, arena: Arena) {
        let arenas = &mut self.objects[object].data.arenas;
        let Err(position) = arenas.binary_search(&arena) else { return };
        arenas.insert(position, arena);
        let reused = self.reuse(object, arena.ty);
        // Nearly all of a program's bytes are in a widened object. There, only a copy that is known to be of this type counts.
        if let Some(bytes) =
            arena.bytes.filter(|_| !self.objects[object].data.is_summary() && arena.ty.size() >= Some(self.word))
        {
            self.copy_bytes((object, bytes), (reused, (Strided::ANYWHERE, 1)));
        }
    }

    fn reused(&mut self, ty: Type) -> ObjectId {
        self.objects.add(ObjectData::new(Origin::Reused(ty), ty), None)
    }

    fn reuse(&mut self, object: ObjectId, ty: Type) -> ObjectId {
        let reused = self.reused(ty);
        self.typing.reuses.insert((object, reused));
        reused
    }

    fn has_few_objects(&self, node: Node) -> bool {
        let mut objects = Vec::new();
        for pointer in self.set(node).iter() {
            let object = self.objects.target(pointer).0;
            if !self.objects[object].data.is_outside() && !objects.contains(&object) {
                if objects.len() == FEW_OBJECTS {
                    return false;
                }
                objects.push(object);
            }
        }
        true
    }

    /// Decides what becomes of the pointers that the filters have rejected.
    pub(super) fn settle_filters(&mut self) {
        while !self.typing.changed.is_empty() {
            let changed = std::mem::take(&mut self.typing.changed);
            for known in self.typing.outcomes.values_mut() {
                known.rejected = known.rejected.without(&changed);
                known.settled = known.settled.without(&changed);
            }
            for filter in 0..self.typing.filters.len() {
                let own = &mut self.typing.filters[filter];
                let again = own.rejected.within(&changed);
                if !again.is_empty() {
                    own.rejected = own.rejected.without(&again);
                    own.unsettled = own.unsettled.without(&again);
                    self.filter(filter, &self.objects.current(again));
                }
            }
        }
        for filter in 0..self.typing.filters.len() {
            self.settle_filter(filter);
        }
    }

    /// A use that only a few objects reach, none of which fits, is taken at its word. This comes last, since each other
    /// step may bring more objects.
    pub(super) fn trust_filters(&mut self) {
        for filter in 0..self.typing.filters.len() {
            let Filter { kind, source, output, has_fit, ref rejected, ref functions, .. } = self.typing.filters[filter];
            let FilterKind::View(ty) = kind else { continue };
            if has_fit
                || source == COOKIES
                || (rejected.is_empty() && functions.is_empty())
                || !self.has_few_objects(source)
            {
                continue;
            }
            for pointer in rejected.clone().iter() {
                let (object, position) = self.objects.target(pointer);
                self.take_for(object, position, ty);
            }
            let functions = std::mem::take(&mut self.typing.filters[filter].functions);
            self.graph.insert(output, &functions);
        }
    }

    fn settle_filter(&mut self, filter: usize) {
        let own = &mut self.typing.filters[filter];
        let Filter { kind, source, output, .. } = *own;
        let rejected = std::mem::take(&mut own.unsettled);
        if let FilterKind::Bytes(Some(ty), _) = kind
            && is_filter(ty)
            && ty.has_pointers()
        {
            let reused = self.reused(ty);
            self.point(output, reused, Position::start());
        }
        if rejected.is_empty() {
            return;
        }
        let mut known = self.typing.outcomes.remove(&kind).unwrap_or_default();
        for pointer in rejected.without(&known.settled).iter() {
            let (object, position) = self.objects.target(pointer);
            let data = &self.objects[object].data;
            match kind {
                FilterKind::View(ty) if data.is_heap() || is_untyped(data, position) => {
                    if data.ty.is_void() && !data.is_heap() {
                        self.lay_out(object, position, ty);
                    }
                    self.reuse(object, ty);
                    known.reused.insert(pointer);
                }
                FilterKind::Cast(from, to) if !from.is_some_and(is_filter) => self.lay_out(object, position, to),
                FilterKind::Bytes(_, direction) => self.copy_by_type(pointer, direction),
                FilterKind::View(_) | FilterKind::Cast(..) => {}
            }
        }
        known.settled.add(&rejected);
        match kind {
            FilterKind::View(ty) if !rejected.within(&known.reused).is_empty() => {
                let reused = self.reused(ty);
                self.point(output, reused, Position::start());
            }
            FilterKind::Bytes(..) if self.has_few_objects(source) => self.graph.insert(output, &rejected),
            FilterKind::View(_) | FilterKind::Cast(..) | FilterKind::Bytes(..) => {}
        }
        self.typing.outcomes.insert(kind, known);
    }

    /// Copies the pointers in the structs at some pointer to the reused ones of their types, or from there.
    fn copy_by_type(&mut self, pointer: PointerId, direction: Direction) {
        if !self.typing.copied.insert((pointer, direction)) {
            return;
        }
        let (object, position) = self.objects.target(pointer);
        let data = &self.objects[object].data;
        let (outermost, offsets) = (element_type(data.ty).unqualified(), position.offsets());
        let repeats = data.ty.is_array() || data.may_be_array();
        let start = if repeats { Strided::at(0).spread(outermost.size().unwrap_or(1), None) } else { Strided::at(0) };
        let mut structs = vec![(outermost, start)];
        if let Some(offset) = offsets.exact() {
            structs.extend(records_at(data.ty, offset.max(0) as u64).into_iter().map(|ty| (ty, offsets)));
        }
        structs.extend(data.puns.iter().map(|pun| (pun.ty, pun.offsets)));
        for (ty, start) in structs.into_iter().filter(|(ty, _)| ty.has_pointers()) {
            let reused = self.reused(ty);
            let parts = ty.parts(MAX_PARTS, &|part| part.pointee().is_some());
            let value =
                |part: &Part| (offsets_of(part), self.word, Content::Value(Sort::pointing_to(part.ty.pointee())));
            let parts =
                parts.map_or(vec![(Strided::ANYWHERE, 1, Content::Any)], |parts| parts.iter().map(value).collect());
            for (part, size, content) in parts {
                let own =
                    part.dimensions().fold(start.shift(part.base()), |own, (stride, count)| own.spread(stride, count));
                let (own, other) = ((object, (own, size)), (reused, (part, size)));
                match direction {
                    Direction::Read => self.copy_cell(own, other, content),
                    Direction::Written => self.copy_cell(other, own, content),
                }
            }
        }
    }
}
