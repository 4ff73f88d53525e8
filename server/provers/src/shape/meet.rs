//! The meet of two threads' views of one state: every way to lay the nodes of the one over those of the other.

use smallvec::SmallVec;

use super::heap::{GapPosition, Heap, Holder, Node, NodeId, Status, Value, Vocabulary};

/// A matching of two heaps' nodes. The first heap grows to have the nodes of the second.
#[derive(Clone)]
pub(super) struct Overlay {
    pub own: Heap,
    other: Heap,
    /// From a node of the other to one of its own.
    pairs: SmallVec<[(NodeId, NodeId); 12]>,
    /// So many of the pairs are known to agree.
    checked: usize,
}

impl Overlay {
    /// The meets on what the variables reach.
    pub fn all(vocabulary: &Vocabulary, own: &Heap, other: &Heap) -> Vec<Self> {
        let pairs = (0..vocabulary.statics).map(|node| (node, node)).collect();
        let mut found = Vec::new();
        Self { own: own.clone(), other: other.clone(), pairs, checked: 0 }.check(vocabulary, &mut found);
        found
    }

    fn image(&self, other: NodeId) -> Option<NodeId> {
        self.pairs.iter().find(|pair| pair.0 == other).map(|pair| pair.1)
    }

    /// A value of the other heap, unless it points to a node that has no place yet.
    pub fn translated(&self, value: Value) -> Option<Value> {
        match value {
            Value::Pointer(node, offset) => Some(Value::Pointer(self.image(node.into())? as u8, offset)),
            _ => Some(value.foreign()),
        }
    }

    fn is_free(&self, own: NodeId) -> bool {
        self.own.nodes[own].status != Status::Private && self.pairs.iter().all(|pair| pair.1 != own)
    }

    /// Says whether two values can be the same, and pairs the nodes that they point to.
    fn equate(&mut self, own: Value, other: Value) -> bool {
        match (own, other) {
            (Value::Pointer(a, at), Value::Pointer(b, from)) if at == from => match self.image(b.into()) {
                Some(image) => image == usize::from(a),
                None if self.is_free(a.into()) => {
                    self.pairs.push((b.into(), a.into()));
                    true
                }
                None => false,
            },
            _ if own.is_exact() || other.is_exact() => own == other && own.node().is_none(),
            (Value::Unknown, _) | (_, Value::Unknown) => true,
            (Value::Taken(_, Holder::ThisThread), Value::Taken(_, Holder::ThisThread)) => false,
            (Value::Taken(a, _), Value::Taken(b, _)) => a == b,
            (Value::Taken(a, _), Value::Int(b)) | (Value::Int(a), Value::Taken(b, _)) => a == b,
            _ => own == other,
        }
    }

    fn check(mut self, vocabulary: &Vocabulary, found: &mut Vec<Self>) {
        while let Some(&(other, own)) = self.pairs.get(self.checked) {
            self.checked += 1;
            let a = self.own.nodes[own].clone();
            let b = self.other.nodes[other].clone();
            let link = vocabulary.kinds.link(a.kind);
            if a.kind != b.kind
                || b.status == Status::Private
                || (a.status, b.status) == (Status::Claimed, Status::Claimed)
                || (a.unlinked_from.is_some() && a.unlinked_from == b.unlinked_from)
                || !(0..a.cells.len()).all(|cell| Some(cell) == link || self.equate(a.cells[cell], b.cells[cell]))
            {
                return;
            }
            let Some(link) = link else { continue };
            let own_gap = self.own.gaps[own].is_some();
            let other_gap = self.other.gaps[other].is_some();
            // The next node of either may be in the gap of the other.
            if let Value::Pointer(next, Some(0)) = b.cells[link]
                && own_gap
                && self.image(next.into()).is_none()
            {
                let mut split = self.clone();
                let position = if other_gap { GapPosition::Anywhere } else { GapPosition::First };
                let inner = split.own.materialise(own, link, position);
                split.pairs.extend(inner.map(|inner| (next.into(), inner)));
                split.check(vocabulary, found);
            }
            if let Value::Pointer(next, Some(0)) = a.cells[link]
                && other_gap
                && self.is_free(next.into())
            {
                let mut split = self.clone();
                let inner = split.other.materialise(other, link, GapPosition::First);
                split.pairs.extend(inner.map(|inner| (inner, next.into())));
                split.check(vocabulary, found);
            }
            if !other_gap {
                self.own.gaps[own] = None;
            }
            if !self.equate(a.cells[link], b.cells[link]) {
                return;
            }
        }
        found.push(self);
    }

    /// The ways in which a node of the other, which no variable reaches, is one that this heap has too.
    pub fn identify(&self, vocabulary: &Vocabulary, other: NodeId, found: &mut Vec<Self>) {
        let kind = self.other.nodes[other].kind;
        for own in (0..self.own.nodes.len()).filter(|own| self.is_free(*own) && self.own.nodes[*own].kind == kind) {
            let mut inside = self.clone();
            if let Some(inner) =
                vocabulary.kinds.link(kind).and_then(|link| inside.own.materialise(own, link, GapPosition::Anywhere))
            {
                inside.pairs.push((other, inner));
                inside.check(vocabulary, found);
            }
            let mut same = self.clone();
            same.pairs.push((other, own));
            same.check(vocabulary, found);
        }
    }

    /// The ways to give a place to all that a value of the other reaches. A node that this heap lacks is copied.
    pub fn place(mut self, vocabulary: &Vocabulary, value: Value) -> Vec<Self> {
        let Some(other) = value.node().filter(|other| self.image(*other).is_none()) else { return vec![self] };
        let Node { kind, status, cells, .. } = self.other.nodes[other].clone();
        let gap = self.other.gaps[other].clone();
        let mut found = Vec::new();
        self.identify(vocabulary, other, &mut found);
        let copy =
            self.own.add(Node::new(kind, Status::Shared, cells.iter().map(|_| Value::Unknown).collect()), gap.clone());
        self.pairs.push((other, copy));
        self.checked += 1;
        let mut copies = Vec::new();
        // Its gap may run into a node that this heap has.
        if let Some(link) = vocabulary.kinds.link(kind)
            && gap.is_some()
            && status != Status::Private
        {
            let mut split = self.clone();
            let inner = split.other.materialise(other, link, GapPosition::Anywhere);
            if let Some(inner) = inner {
                split.identify(vocabulary, inner, &mut copies);
            }
        }
        copies.push(self);
        for cell in 0..cells.len() {
            let fill = |overlay: Self| {
                let value = overlay.other.nodes[other].cells[cell];
                overlay.place(vocabulary, value).into_iter().map(move |mut overlay| {
                    overlay.own.nodes[copy].cells[cell] = overlay.translated(value).unwrap_or(Value::Unknown);
                    overlay
                })
            };
            copies = copies.into_iter().flat_map(fill).collect();
        }
        found.extend(copies);
        found
    }
}
