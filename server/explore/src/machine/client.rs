//! The callers of a declared stack or queue. Each call is a thread of its own.

use racelens_ir::structures::{Handle, Structure};
use racelens_ir::{Local, Symbol, Type};

use super::{Machine, Outcome, Status};
use crate::inputs::Value;
use crate::memory::{Content, Object};
use crate::trace::{Deed, Event, Response};
use crate::{Owner, Witness};

/// What `init` gets for a number. That is mostly a size, and no history has more calls than this.
const CAPACITY: i128 = 16;

/// A call that has begun.
#[derive(Clone, Copy)]
pub(crate) struct Invocation {
    pub thread: usize,
    /// The address that a removal writes its value to.
    out: Option<i128>,
}

impl Machine<'_, '_> {
    pub(super) fn reuse(&mut self, size: Option<u64>, zeroed: bool) -> Outcome<Option<i128>> {
        let mut blocks = self.recycled.clone().unwrap_or_default();
        blocks.retain(|block| self.memory.objects[block.object].size == size);
        if blocks.is_empty() {
            return Ok(None);
        }
        let block = blocks[self.choose(blocks.len(), blocks.len(), 0)?];
        self.recycled.iter_mut().for_each(|all| all.retain(|other| *other != block));
        if zeroed {
            let object = &mut self.memory.objects[block.object];
            (object.cells, object.background) = (Default::default(), Content::Bytes(0));
        }
        Ok(Some(self.memory.address(block)))
    }

    fn blank(&mut self, owner: Owner, ty: Type) -> Option<i128> {
        self.memory.add(Object::new(owner, Some(ty), ty.size(), Content::Bytes(0)))
    }

    fn begin(&mut self, function: Symbol, arguments: &[Value]) -> Option<usize> {
        self.current = 0;
        let thread = self.start(function, arguments).ok()?;
        self.threads[thread].is_caller = true;
        Some(thread)
    }

    /// Gives the arguments that every call starts with.
    pub fn set_up(&mut self, structure: Structure, most_steps: u64) -> Option<Vec<Value>> {
        self.recycled = Some(Vec::new());
        let mut handle = Vec::new();
        if let Handle::Blank(ty) = structure.handle {
            handle.push(Value::Int(self.blank(Owner::Other, ty)?));
        }
        if let Some(init) = structure.init {
            let parameters =
                racelens_ir::body(self.code.db, self.code.program, init).map(|body| &body.locals[..body.parameters])?;
            let other =
                |parameter: &Local| if parameter.ty.is_integer() { Value::Int(CAPACITY) } else { Value::Opaque };
            let arguments =
                Vec::from_iter(handle.iter().copied().chain(parameters.iter().skip(handle.len()).map(other)));
            let thread = self.begin(init, &arguments)?;
            while self.is_enabled(thread) && self.steps < most_steps {
                self.advance(thread);
            }
            let Status::Ended(result) = self.threads[thread].status else { return None };
            handle.extend((structure.handle == Handle::FromInit).then_some(result));
        }
        self.trace.iter_mut().for_each(|event| event.thread = 0);
        Some(handle)
    }

    /// The address of a new node, for a structure whose values are nodes.
    pub fn new_node(&mut self, ty: Type) -> Option<i128> {
        self.blank(Owner::Other, ty)
    }

    /// With no value, it is a removal. An insert passes the `node` that stands for its value, if there is one.
    pub fn invoke(
        &mut self,
        structure: Structure,
        handle: &[Value],
        value: Option<i128>,
        node: Option<i128>,
    ) -> Option<Invocation> {
        let owner = Owner::Local { function: structure.remove, name: None };
        let out =
            if value.is_none() && structure.flag.is_some() { Some(self.blank(owner, structure.value)?) } else { None };
        let arguments = Vec::from_iter(handle.iter().copied().chain(node.or(value).or(out).map(Value::Int)));
        let thread = self.begin(if value.is_some() { structure.insert } else { structure.remove }, &arguments)?;
        self.trace.push(Event { thread, site: None, deed: Deed::Invokes(value) });
        Some(Invocation { thread, out })
    }

    /// What a call that has ended has returned, and what it has written through its pointer.
    pub fn results(&self, invocation: Invocation) -> [Option<i128>; 2] {
        let number = |value| match self.known(value) {
            Value::Int(number) => Some(number),
            Value::Float(number) => Some(number as i128),
            _ => None,
        };
        let written = invocation.out.and_then(|out| {
            match self.memory.objects[self.memory.pointer(out)?.object].at(0).1.content {
                Content::Value(value) => number(value),
                Content::Bytes(0) => Some(0),
                _ => None,
            }
        });
        [
            if let Status::Ended(result) = self.threads[invocation.thread].status { number(result) } else { None },
            written,
        ]
    }

    pub fn respond(&mut self, invocation: Invocation, result: Response) {
        self.trace.push(Event { thread: invocation.thread, site: None, deed: Deed::Responds(result) });
    }

    /// The calls and returns, and the accesses to shared memory of those calls that overlap another.
    pub fn history(&self) -> Option<Witness> {
        let (mut running, mut overlapping) = (Vec::new(), Vec::new());
        for event in &self.trace {
            match event.deed {
                Deed::Invokes(_) => running.push(event.thread),
                Deed::Responds(_) => running.retain(|thread| *thread != event.thread),
                _ => continue,
            }
            overlapping.extend(running.iter().filter(|_| running.len() > 1).copied());
        }
        let is_shown = |at: &usize| match self.trace[*at].deed {
            Deed::Invokes(_) | Deed::Responds(_) => true,
            Deed::Reads { place, .. } | Deed::Writes { place, .. }
                if matches!(self.memory.objects[place.0.object].owner, Owner::Local { .. }) =>
            {
                false
            }
            Deed::Frees(_) => self.trace[*at].thread > 0,
            _ => overlapping.contains(&self.trace[*at].thread),
        };
        (self.doubts == 0).then(|| self.witness_of((0..self.trace.len()).filter(is_shown).collect(), 0, None))
    }
}
