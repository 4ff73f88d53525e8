//! Copies the way in which the program takes a lock at one access to another access.

use std::ops::Range;

use racelens_analysis::Site;
use racelens_analysis::locksets::summary::lock_calls::LockStep;
use racelens_ir::{Linkage, Named, program};
use racelens_syntax::Span;

use super::{Form, Spelling, calls_on, is_constant, is_visible, plain_locking};
use crate::fixes::access::Access;
use crate::fixes::obstacle::{Attempt, Obstacle};
use crate::fixes::source::Source;
use crate::fixes::written::{Node, Syntax};

/// A part of one access, and the part of another that plays its role.
struct Counterpart<'db> {
    old: Node<'db>,
    new: Node<'db>,
    /// The operators that follow them, if they are objects and not indices.
    operators: Option<[&'db str; 2]>,
}

/// A section that the program has.
#[derive(Clone, Copy)]
pub(in crate::fixes) struct Example<'db> {
    source: Source<'db>,
    take: Node<'db>,
    release: Node<'db>,
    /// One that the section guards.
    access: Option<Node<'db>>,
}

impl<'db> Example<'db> {
    /// The section that is nearest above an access, or else the function's first.
    pub fn find(source: Source<'db>, lock: &str, step: LockStep, access: Option<Access<'db>>) -> Option<Self> {
        let calls = calls_on(source.db, source.program, source.function, lock);
        let takes = calls.iter().filter(|call| call.step == step);
        let above = takes.clone().filter(|call| access.is_some_and(|own| call.span.first < own.touch.site.span.first));
        let take = above.max_by_key(|call| call.span).or(takes.min_by_key(|call| call.span))?;
        let releases = calls.iter().filter(|call| call.step == LockStep::Release && call.span > take.span);
        let release = releases.min_by_key(|call| call.span)?;
        let [take, release] = [take, release].map(|call| source.node_of(call.span).ok());
        let (take, release) = (take?, release?);
        // The kernel's locks that can be interrupted have a result, which may not be dropped.
        let is_tested = take.parent().is_none_or(|parent| parent.kind() != "expression_statement");
        if (is_tested && program::is_kernel(source.db, source.program))
            || source.conditions(take) != source.conditions(release)
        {
            return None;
        }
        Some(Self { source, take, release, access: access.map(|own| own.node) })
    }

    pub fn is_pair(self) -> bool {
        self.take != self.release
    }

    /// The outermost first.
    fn counterparts(self, target: Source<'db>, access: Node<'db>) -> Vec<Counterpart<'db>> {
        let (mut found, mut pair) = (Vec::new(), self.access.map(|old| (old, access)));
        while let Some((old, new)) = pair.take().filter(|(old, new)| old.kind() == new.kind()) {
            let Some((old_base, new_base)) = old.part("argument").zip(new.part("argument")) else { break };
            match (old.part("field").zip(new.part("field")), old.part("index").zip(new.part("index"))) {
                (Some((old_field, new_field)), _) => {
                    let named = |source: Source<'db>, field| source.mention(field).map(|mention| mention.named);
                    if named(self.source, old_field).is_none_or(|old| Some(old) != named(target, new_field)) {
                        break;
                    }
                    found.push(Counterpart {
                        old: old_base,
                        new: new_base,
                        operators: Some([old.operator(), new.operator()]),
                    });
                }
                (_, Some((old, new))) if old.kind() != "number_literal" => {
                    found.push(Counterpart { old, new, operators: None })
                }
                _ => {}
            }
            pair = Some((old_base.without_parentheses(), new_base.without_parentheses()));
        }
        let is_usable = |own: &Counterpart<'_>| own.operators.is_none() || !is_constant(target, own.new);
        found.retain(|own| !own.old.has_side_effect() && !own.new.has_side_effect() && is_usable(own));
        found
    }

    /// What stands for a node of a call at another access, and the part of that node which it replaces.
    fn replacement(self, node: Node<'db>, target: Source<'db>, with: &Counterpart<'db>) -> Option<(String, Node<'db>)> {
        let (source, new) = (self.source, target.spelled(with.new));
        let is_old =
            |part: Node<'_>| source.is_alike(part.without_parentheses(), source, with.old.without_parentheses());
        let inner = node.part("argument").filter(|inner| is_old(*inner));
        let Some([old_operator, new_operator]) = with.operators else {
            let is_operand = node.parent().is_some_and(|parent| parent.kind().ends_with("ary_expression"));
            let is_atom = with.new.parts().is_empty();
            return is_old(node)
                .then(|| (if is_operand && !is_atom { format!("({new})") } else { new.to_owned() }, node));
        };
        let pointer = if new_operator == "->" { new.to_owned() } else { format!("&{new}") };
        let is_argument = node.parent().is_some_and(|parent| parent.kind() == "argument_list");
        match (node.kind(), inner) {
            ("field_expression", Some(inner)) if node.operator() == old_operator => {
                Some((format!("{new}{new_operator}{}", source.spelled(node.part("field")?)), inner))
            }
            ("pointer_expression", Some(inner)) if node.operator() == "&" && old_operator == "." => {
                Some((pointer, inner))
            }
            _ if is_argument && is_old(node) && old_operator == "->" => Some((pointer, node)),
            _ => None,
        }
    }

    /// Rewrites some of a call's text for another access, and notes in `spelling` what it then depends on.
    fn rewritten(
        self,
        call: Node<'db>,
        bytes: Range<u32>,
        target: Source<'db>,
        access: Node<'db>,
        spelling: &mut Spelling<'db>,
        replaced: &mut Vec<Span>,
    ) -> String {
        let (source, counterparts) = (self.source, self.counterparts(target, access));
        let (mut text, mut done) = (String::new(), bytes.start);
        for node in call.part("arguments").into_iter().flat_map(Syntax::subtree) {
            if node.bytes().start < done || node.bytes().end > bytes.end {
                continue;
            }
            let mut found = counterparts.iter().filter_map(|with| Some((self.replacement(node, target, with)?, with)));
            let Some(((new, old), with)) = found.next() else { continue };
            text += source.location(done..node.bytes().start).text(source.db);
            text += &new;
            done = node.bytes().end;
            replaced.extend(source.spans(old.bytes()));
            spelling.operands.push(with.new);
            spelling.dereferences |= with.new.dereferences() || with.operators.is_none_or(|[_, new]| new == "->");
            spelling.is_from_object |= with.operators.is_some();
        }
        text + source.location(done..bytes.end).text(source.db)
    }

    /// Whether each name in a call, and in the macros that it uses, means the same at another place.
    fn has_same_names(self, call: Site, replaced: &[Span], target: Source<'db>, access: Node<'db>) -> bool {
        let source = self.source;
        let declared = Vec::from_iter(source.mentions(call.span).filter(|own| own.declares).map(|own| own.named));
        let kept =
            source.mentions(call.span).filter(|own| !replaced.iter().any(|span| span.contains(Span::at(own.at))));
        kept.filter(|own| !declared.contains(&own.named)).all(|mention| {
            let name = source.words(Span::at(mention.at))[0].text;
            let is_in_scope = || target.function == source.function && target.declares_for(&name, access);
            match mention.named {
                Named::Field(..) => true,
                Named::Global(symbol) if matches!(symbol.linkage(), Linkage::Within(..)) => is_in_scope(),
                Named::Global(symbol) | Named::Function(symbol) => is_visible(target, symbol, access),
                // A pointer or a number may have another value there, or none.
                Named::Local(var) => {
                    let body = racelens_ir::body(source.db, source.program, source.function);
                    body.is_some_and(|body| body.locals[var.index()].ty.is_aggregate()) && is_in_scope()
                }
            }
        })
    }

    /// The same section, for another access.
    pub fn at(self, target: Source<'db>, access: Node<'db>) -> Attempt<Spelling<'db>> {
        let source = self.source;
        if !target.conditions(access).imply(&source.conditions(self.take)) {
            return Err(Obstacle::Configurations);
        }
        let (mut spelling, mut replaced) = (Spelling::plain("", ""), Vec::new());
        let mut rewritten =
            |call: Node<'db>, bytes| self.rewritten(call, bytes, target, access, &mut spelling, &mut replaced);
        let (form, calls, work) = if self.take == self.release {
            let mut arguments = self.take.part("arguments").into_iter().flat_map(Syntax::parts);
            let work = arguments
                .find(|own| self.access.is_some_and(|access| own.holds(access)))
                .ok_or(Obstacle::NoSpelling)?;
            let (whole, inner) = (self.take.bytes(), work.bytes());
            let form = Form::Around {
                before: rewritten(self.take, whole.start..inner.start),
                after: rewritten(self.take, inner.end..whole.end),
            };
            (form, vec![self.take], Some(source.site(inner)?.span))
        } else {
            let [take, release] = [self.take, self.release].map(|call| rewritten(call, call.bytes()));
            (Form::Pair { take, release }, vec![self.take, self.release], None)
        };
        replaced.extend(work);
        let mut operations = 0;
        for call in calls {
            let (site, locking) = (source.site(call.bytes())?, plain_locking(source, call, &replaced)?);
            if !self.has_same_names(site, &replaced, target, access) {
                return Err(Obstacle::NoSpelling);
            }
            operations += locking.operations;
            // One that is given the lock is found by that lock's name.
            if call.part("arguments").is_none_or(|arguments| arguments.parts().is_empty()) {
                spelling.wrappers.push(source.spelled(call.part("function").unwrap_or(call)));
            }
            spelling.memory.extend(locking.pointers);
            spelling.copied.push((site, replaced.clone()));
        }
        if operations == 2 { Ok(Spelling { form, ..spelling }) } else { Err(Obstacle::NoSpelling) }
    }
}
