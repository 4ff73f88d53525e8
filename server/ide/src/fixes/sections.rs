//! Puts accesses into critical sections.
//!
//! A section is a run of statements, or a part of a loop's or an `if`'s header. Every jump out of it releases the lock.

use std::collections::BTreeMap;

use racelens_ir::{Program, Symbol};
use racelens_syntax::ast::{Expr, ExprKind, Function, Initializer, Stmt, StmtKind};
use racelens_syntax::class::Class;
use racelens_syntax::items::Entry;
use racelens_syntax::unit::Index;
use racelens_syntax::{Db, Name, Span, parse};

use super::text::{Edits, Text};
use crate::Location;
use crate::findings::Touch;
use crate::location::defining_item;

/// How to take and release a lock.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Spelling {
    /// Two expressions.
    Pair(String, String),
    /// The text around the argument of a macro that does both.
    Around(String, String),
}

/// Consecutive statements.
#[derive(Clone, Copy)]
pub(super) struct Run<'db> {
    /// The statements of their block, or the one statement if it has no braces.
    pub siblings: &'db [Stmt],
    pub first: usize,
    pub last: usize,
    pub braced: bool,
}

impl<'db> Run<'db> {
    pub fn statements(self) -> &'db [Stmt] {
        &self.siblings[self.first..=self.last]
    }

    pub fn span(self) -> Span {
        Span { first: self.siblings[self.first].span.first, last: self.siblings[self.last].span.last }
    }
}

/// The statements directly inside one.
fn inner(statement: &Stmt) -> Vec<Run<'_>> {
    fn alone(statement: &Stmt) -> Run<'_> {
        Run { siblings: std::slice::from_ref(statement), first: 0, last: 0, braced: false }
    }
    match &statement.kind {
        StmtKind::Block(siblings) => {
            (0..siblings.len()).map(|at| Run { siblings, first: at, last: at, braced: true }).collect()
        }
        StmtKind::If(_, then, otherwise) => [then].into_iter().chain(otherwise).map(|arm| alone(arm)).collect(),
        StmtKind::Switch(_, body) | StmtKind::While(_, body) | StmtKind::Do(body, _) | StmtKind::For { body, .. } => {
            vec![alone(body)]
        }
        StmtKind::Label(_, body) | StmtKind::Case(_, _, body) | StmtKind::Default(body) => vec![alone(body)],
        _ => Vec::new(),
    }
}

pub(super) fn is_loop(statement: &Stmt) -> bool {
    matches!(statement.kind, StmtKind::While(..) | StmtKind::Do(..) | StmtKind::For { .. })
}

fn is_label(statement: &Stmt) -> bool {
    matches!(statement.kind, StmtKind::Label(..) | StmtKind::Case(..) | StmtKind::Default(_))
}

fn is_jump(statement: &Stmt) -> bool {
    matches!(statement.kind, StmtKind::Return(_) | StmtKind::Break | StmtKind::Continue | StmtKind::Goto(_))
}

fn has_any(span: Span, touches: &[&Touch]) -> bool {
    touches.iter().any(|touch| span.contains(touch.site.span))
}

/// Edits one function.
pub(super) struct Editor<'db, 'e> {
    db: &'db dyn Db,
    index: &'db Index,
    entry: &'db Entry,
    function: &'db Function,
    pub text: Text<'db>,
    pub edits: &'e mut Edits,
    names: Vec<String>,
    /// The statements that are inside a section already.
    covered: Vec<Span>,
}

/// The accesses of each function, in the order of the source.
pub(super) fn by_function<'t>(db: &dyn Db, touches: &[&'t Touch]) -> Vec<(Symbol, Vec<&'t Touch>)> {
    let mut grouped: BTreeMap<Symbol, Vec<&Touch>> = BTreeMap::new();
    touches.iter().for_each(|touch| grouped.entry(touch.site.function).or_default().push(touch));
    grouped.values_mut().for_each(|touches| touches.sort_by_key(|touch| touch.site.span));
    let mut grouped = Vec::from_iter(grouped);
    grouped.sort_by_cached_key(|(_, touches)| touches[0].location.order(db));
    grouped
}

impl<'db, 'e> Editor<'db, 'e> {
    pub fn new(db: &'db dyn Db, program: Program<'db>, function: Symbol, edits: &'e mut Edits) -> Option<Self> {
        let (index, entry) = defining_item(db, program, function)?;
        let StmtKind::Function(function) = &parse::parsed(db, &entry.item).root.as_ref()?.kind else { return None };
        let text = Text::new(db, index.files[entry.origins[0].file as usize].file);
        Some(Self { db, index, entry, function, text, edits, names: Vec::new(), covered: Vec::new() })
    }

    /// Where some tokens are, if they can be edited as a whole: they neither start nor end inside a macro's use.
    pub fn locate(&self, span: Span) -> Option<Location> {
        let origins = &self.entry.origins;
        let (first, last) = (origins[span.first as usize], origins[span.last as usize]);
        let before =
            span.first.checked_sub(1).map(|at| origins[at as usize]).filter(|before| before.file == first.file);
        let after = origins.get(span.last as usize + 1).filter(|after| after.file == last.file);
        let whole = [first, last].iter().all(|end| end.generated || !end.in_macro);
        let apart =
            before.is_none_or(|before| before.last < first.first) && after.is_none_or(|after| after.first > last.last);
        Location::of_span(self.db, self.index, self.entry, span)
            .filter(|location| whole && apart && location.file == self.text.file)
    }

    fn source(&self, expr: &Expr) -> Option<(Location, &'db str)> {
        let location = self.locate(expr.span)?;
        Some((location, location.text(self.db)))
    }

    /// The statements that hold a span and can be edited, the outermost first.
    pub fn path(&self, span: Span) -> Vec<Run<'db>> {
        let (mut path, mut statement) = (Vec::new(), &self.function.body);
        while let Some(run) =
            inner(statement).into_iter().find(|run| run.span().contains(span) && self.locate(run.span()).is_some())
        {
            path.push(run);
            statement = &run.siblings[run.first];
        }
        path
    }

    fn fresh(&mut self, wanted: &str) -> String {
        let name = self.text.fresh_name(wanted, |name| self.names.iter().any(|taken| taken == name));
        self.names.push(name.clone());
        name
    }

    /// Adds statements before and after a run, and braces if it needs them.
    pub fn surround(&mut self, run: Run<'_>, before: &[String], after: &[String]) -> Option<()> {
        let (text, Location { file, start, end }) = (self.text, self.locate(run.span())?);
        let (size, newline) = (i64::from(end - start), text.newline());
        let line_end = text.end_if_last(end).filter(|_| text.starts_line(start));
        let gap = if line_end.is_some() { format!("{newline}{}", text.indentation(start)) } else { " ".to_owned() };
        let mut opening: String = before.iter().map(|statement| format!("{statement}{gap}")).collect();
        // Before C23 a declaration may not follow a label.
        let after_label = run.siblings[..run.first].last().is_some_and(is_label);
        if after_label && before.first().is_some_and(|first| first.starts_with("int ") || first.contains(" = ")) {
            opening.insert_str(0, "; ");
        }
        let mut closing: String = after.iter().map(|statement| format!("{gap}{statement}")).collect();
        if !run.braced && line_end.is_some() {
            let header_end = text.previous_end(start);
            self.edits.insert(file, header_end, " {".into(), 0);
            closing += &format!("{newline}{}}}", text.indentation(header_end.saturating_sub(1)));
        } else if !run.braced {
            (opening, closing) = (format!("{{ {opening}"), closing + " }");
        }
        // At one place, what closes comes before what opens, and the inner closes first and opens last.
        self.edits.insert(file, start, opening, i64::MAX - size);
        self.edits.insert(file, line_end.unwrap_or(end), closing, i64::MIN + size);
        Some(())
    }

    /// Adds statements at the start and at the end of a loop's body.
    fn inside(&mut self, body: &'db Stmt, before: &[String], after: &[String]) -> Option<()> {
        match &body.kind {
            StmtKind::Block(siblings) if !siblings.is_empty() => {
                self.surround(Run { siblings, first: 0, last: siblings.len() - 1, braced: true }, before, after)
            }
            StmtKind::Block(_) | StmtKind::Empty => {
                let space = if body.kind == StmtKind::Empty { " " } else { "" };
                self.edits
                    .replace(self.locate(body.span)?, format!("{space}{{ {} }}", [before, after].concat().join(" ")));
                Some(())
            }
            _ => self.surround(
                Run { siblings: std::slice::from_ref(body), first: 0, last: 0, braced: false },
                before,
                after,
            ),
        }
    }

    /// The function's result type as it is spelled, ready for a name to follow.
    fn result_type(&self) -> Option<String> {
        let words = &self.entry.item.words[..self.function.declarator.span.first as usize];
        let kept =
            words.iter().take_while(|word| word.class != Class::OpenParen).filter(|word| word.class != Class::Storage);
        let spelled: String =
            kept.map(|word| format!("{}{}", word.text, if word.class == Class::Star { "" } else { " " })).collect();
        let plain =
            !words.iter().any(|word| matches!(word.class, Class::OpenParen | Class::OpenBrace | Class::AttributeList));
        plain.then(|| if spelled.is_empty() { "int ".to_owned() } else { spelled })
    }

    /// What must come before a jump so that it leaves with the lock released. A result is worked out first.
    fn before_jump(&mut self, jump: &Stmt, unlock: &str, is_guarded: &dyn Fn(Span) -> bool) -> Option<Vec<String>> {
        let needs_lock = |value: &&Expr| {
            let words = &self.entry.item.words[value.span.first as usize..=value.span.last as usize];
            let calls = words.windows(2).any(|pair| pair[0].class == Class::Ident && pair[1].class == Class::OpenParen);
            calls || is_guarded(value.span)
        };
        let value = if let StmtKind::Return(value) = &jump.kind { value.as_ref().filter(needs_lock) } else { None };
        let Some(value) = value else { return Some(vec![unlock.to_owned()]) };
        let (location, source) = self.source(value)?;
        let source = if matches!(value.kind, ExprKind::Binary(operator, ..) if operator == ",") {
            format!("({source})")
        } else {
            source.to_owned()
        };
        let ty = self.result_type().filter(|ty| ty != "void ")?;
        let name = self.fresh("result");
        self.edits.replace(location, name.clone());
        Some(vec![format!("{ty}{name} = {source};"), unlock.to_owned()])
    }

    /// The jumps that leave a run. There is no answer if one can't be edited, or if a jump leads into the run.
    pub fn exits(&self, run: Run<'db>) -> Option<Vec<Run<'db>>> {
        let words = |span: Span| &self.entry.item.words[span.first as usize..=span.last as usize];
        let (mut exits, mut gotos, mut labels, mut jumps) = (Vec::new(), Vec::new(), Vec::<Name>::new(), 0);
        let mut pending: Vec<_> =
            (run.first..=run.last).map(|at| (Run { first: at, last: at, ..run }, false, false)).collect();
        while let Some((single, in_loop, in_switch)) = pending.pop() {
            let statement = &single.siblings[single.first];
            jumps += usize::from(is_jump(statement));
            match statement.kind {
                StmtKind::Return(_) => exits.push(single),
                StmtKind::Break if !in_loop && !in_switch => exits.push(single),
                StmtKind::Continue if !in_loop => exits.push(single),
                StmtKind::Goto(label) => gotos.push((label, single)),
                StmtKind::Label(label, _) => labels.push(label),
                StmtKind::Case(..) | StmtKind::Default(_) if !in_switch => return None,
                _ => {}
            }
            let is_switch = matches!(statement.kind, StmtKind::Switch(..));
            pending.extend(
                inner(statement).into_iter().map(|run| (run, in_loop || is_loop(statement), in_switch || is_switch)),
            );
        }
        let uses = |span, label: &Name| {
            words(span)
                .windows(2)
                .filter(|pair| matches!(pair[0].class, Class::Goto | Class::AndAnd) && pair[1].text == *label)
                .count()
        };
        let entered = labels.iter().any(|label| uses(self.function.body.span, label) > uses(run.span(), label));
        // Any other jump hides in a statement expression.
        let hidden = words(run.span())
            .iter()
            .filter(|word| matches!(word.class, Class::Return | Class::Break | Class::Goto))
            .count()
            > jumps;
        exits.extend(gotos.into_iter().filter(|(label, _)| !labels.contains(label)).map(|(_, goto)| goto));
        exits.sort_by_key(|exit| exit.span());
        (!entered && !hidden).then_some(exits)
    }

    /// Makes every jump out of a run release the lock. Gives what must follow the run.
    fn release_on_exits(&mut self, run: Run<'db>, unlock: &str, touches: &[&Touch]) -> Option<Vec<String>> {
        for exit in self.exits(run)? {
            let before = self.before_jump(&exit.siblings[exit.first], unlock, &|span| has_any(span, touches))?;
            self.surround(exit, &before, &[])?;
        }
        self.covered.push(run.span());
        Some(Vec::from_iter((!is_jump(&run.siblings[run.last])).then(|| unlock.to_owned())))
    }

    /// The returns after a place, and the end of the function if it does not end in one.
    pub fn ends_after(&self, span: Span) -> Vec<Span> {
        let (mut ends, mut pending, body) = (Vec::new(), inner(&self.function.body), &self.function.body);
        let falls_off = pending.last().is_none_or(|last| !is_jump(&last.siblings[last.first]));
        while let Some(statement) = pending.pop().map(|run| &run.siblings[run.first]) {
            ends.extend(
                (matches!(statement.kind, StmtKind::Return(_)) && statement.span.first > span.last)
                    .then_some(statement.span),
            );
            pending.extend(inner(statement));
        }
        ends.into_iter().chain(falls_off.then(|| Span::at(body.span.last))).collect()
    }

    /// Releases a lock where the function or its thread ends. With `result_first`, after it has worked out its result.
    pub fn release_at(&mut self, exit: Span, unlock: &str, result_first: bool) -> Option<()> {
        let Some(run) = self.path(exit).pop() else {
            return self.inside(&self.function.body, &[], &[unlock.to_owned()]);
        };
        let statement = &run.siblings[run.first];
        let before = self.before_jump(statement, unlock, &|_| result_first)?;
        self.surround(run, &before, &[])
    }

    pub fn guard_run(&mut self, run: Run<'db>, lock: &str, unlock: &str, touches: &[&Touch]) -> Option<()> {
        if let [jump @ Stmt { kind: StmtKind::Return(_), .. }] = run.statements() {
            let before =
                [vec![lock.to_owned()], self.before_jump(jump, unlock, &|span| has_any(span, touches))?].concat();
            self.covered.push(run.span());
            return self.surround(run, &before, &[]);
        }
        let after = self.release_on_exits(run, unlock, touches)?;
        self.surround(run, &[lock.to_owned()], &after)
    }

    /// Replaces a condition. Gives the assignment that works it out, and the name that then holds it.
    fn tested(&mut self, test: &Expr, replacement: impl Fn(&str, &str) -> String) -> Option<(String, String)> {
        let ((location, source), name) = (self.source(test)?, self.fresh("holds"));
        let is_truth = match &test.kind {
            ExprKind::Binary(operator, ..) => {
                matches!(operator.as_str(), "==" | "!=" | "<" | ">" | "<=" | ">=" | "&&" | "||")
            }
            ExprKind::Prefix(operator, _) => *operator == "!",
            _ => false,
        };
        let is_simple = matches!(
            test.kind,
            ExprKind::Name(_)
                | ExprKind::Member { .. }
                | ExprKind::Index(..)
                | ExprKind::Call(..)
                | ExprKind::Prefix(..)
        );
        let value = match (is_truth, is_simple) {
            (true, _) => source.to_owned(),
            (false, true) => format!("{source} != 0"),
            (false, false) => format!("({source}) != 0"),
        };
        let assignment = format!("{name} = {value}");
        self.edits.replace(location, replacement(&assignment, &name));
        self.covered.push(test.span);
        Some((assignment, name))
    }

    /// Guards a loop's condition in each round, and with it the body if `with_body`.
    fn guard_round(
        &mut self,
        test: &Expr,
        body: &'db Stmt,
        with_body: bool,
        [lock, unlock]: [&str; 2],
        touches: &[&Touch],
    ) -> Option<()> {
        if !with_body {
            let (assignment, name) = self.tested(test, |_, _| "1".into())?;
            return self.inside(
                body,
                &[lock.into(), format!("int {assignment};"), unlock.into(), format!("if (!{name}) break;")],
                &[],
            );
        }
        let (location, source) = self.source(test)?;
        self.edits.replace(location, "1".into());
        self.covered.push(test.span);
        let run = match &body.kind {
            StmtKind::Block(siblings) => Run { siblings, first: 0, last: siblings.len().checked_sub(1)?, braced: true },
            _ => Run { siblings: std::slice::from_ref(body), first: 0, last: 0, braced: false },
        };
        let after = self.release_on_exits(run, unlock, touches)?;
        self.surround(run, &[lock.into(), format!("if (!({source})) {{ {unlock} break; }}")], &after)
    }

    /// Guards an expression whose value is not used, with the comma operator.
    fn guard_effect(&mut self, effect: &Expr, take: &str, release: &str) -> Option<()> {
        let (location, source) = self.source(effect)?;
        self.edits.replace(location, format!("{take}, {source}, {release}"));
        self.covered.push(effect.span);
        Some(())
    }

    /// The run that an access is best guarded with: up to the write that a read leads to, and any accesses next to it.
    pub fn extended(&self, mut run: Run<'db>, touches: &[&Touch]) -> Run<'db> {
        let within = |span: Span, writes_only: bool| {
            touches.iter().any(|touch| span.contains(touch.site.span) && (touch.writes || !writes_only))
        };
        let is_plain = |statement: &Stmt| {
            matches!(statement.kind, StmtKind::Expr(_) | StmtKind::Declaration(_) | StmtKind::Return(_))
        };
        loop {
            let later = run.siblings.iter().enumerate().skip(run.last + 1);
            let mut later = later.take_while(|(_, statement)| !is_loop(statement) && !is_label(statement));
            let next = match within(run.span(), true) {
                true => later.next().filter(|(_, statement)| is_plain(statement) && within(statement.span, false)),
                false => {
                    later.find(|(at, statement)| within(statement.span, *at > run.last + 1 || !is_plain(statement)))
                }
            };
            match next
                .map(|(last, _)| Run { last, ..run })
                .filter(|longer| !is_jump(&run.siblings[run.last]) && self.locate(longer.span()).is_some())
            {
                Some(longer) => run = longer,
                None => return run,
            }
        }
    }

    pub fn is_covered(&self, span: Span) -> bool {
        self.covered.iter().any(|covered| covered.contains(span))
    }

    pub fn cover(&mut self, span: Span) {
        self.covered.push(span);
    }

    /// Guards one access. If `whole`, a test and the write that depends on it stay in one section.
    pub fn guard(&mut self, touch: &Touch, touches: &[&Touch], spelling: &Spelling, whole: bool) -> Option<()> {
        let span = touch.site.span;
        let single = self.path(span).pop()?;
        let statement = &single.siblings[single.first];
        let run = if whole { self.extended(single, touches) } else { single };
        let (take, release) = match (spelling, &statement.kind) {
            (Spelling::Pair(take, release), _) => (take, release),
            (Spelling::Around(before, after), StmtKind::Expr(expr))
                if run.first == run.last && !matches!(expr.kind, ExprKind::Binary(..)) =>
            {
                let (location, source) = self.source(expr)?;
                self.edits.replace(location, format!("{before}{source}{after}"));
                self.covered.push(expr.span);
                return Some(());
            }
            (Spelling::Around(..), _) => return None,
        };
        let (lock, unlock) = (format!("{take};"), format!("{release};"));
        let then_sets = |body: Span| {
            whole && touches.iter().any(|other| other.writes && body.contains(other.site.span) && !body.contains(span))
        };
        let is_macro = self.entry.origins[statement.span.first as usize].generated;
        match &statement.kind {
            _ if is_macro => self.guard_run(run, &lock, &unlock, touches),
            StmtKind::If(test, then, otherwise)
                if run.first == run.last && ![then].into_iter().chain(otherwise).any(|arm| then_sets(arm.span)) =>
            {
                let (assignment, _) = self.tested(test, |_, name| name.into())?;
                self.surround(single, &[lock, format!("int {assignment};"), unlock], &[])
            }
            StmtKind::While(test, body) => {
                self.guard_round(test, body, then_sets(body.span), [&lock, &unlock], touches)
            }
            StmtKind::For { test: Some(test), body, .. } if test.span.contains(span) => {
                self.guard_round(test, body, then_sets(body.span), [&lock, &unlock], touches)
            }
            StmtKind::For { step: Some(step), .. } if step.span.contains(span) => {
                self.guard_effect(step, take, release)
            }
            StmtKind::For { init, .. } => match &init.kind {
                StmtKind::Expr(start) => self.guard_effect(start, take, release),
                StmtKind::Declaration(declaration) => {
                    let (first, values) =
                        (&declaration.declarators.first()?.declarator, declaration.declarators.iter());
                    let mut values = values
                        .filter(|init| init.declarator.derivations.len() == first.derivations.len())
                        .filter_map(|init| init.initializer.as_ref());
                    let Some(Initializer::Expr(value)) =
                        values.find(|value| matches!(value, Initializer::Expr(value) if value.span.contains(span)))
                    else {
                        return None;
                    };
                    let ty = &self.text.text
                        [self.locate(init.span)?.start as usize..self.locate(first.span)?.start as usize];
                    let ((location, source), name) = (self.source(value)?, self.fresh("first"));
                    self.edits.replace(location, name.clone());
                    self.covered.push(value.span);
                    self.surround(single, &[lock, format!("{ty}{name} = {source};"), unlock], &[])
                }
                _ => None,
            },
            StmtKind::Do(_, test) => {
                let (_, name) =
                    self.tested(test, |assignment, name| format!("{take}, {assignment}, {release}, {name}"))?;
                self.surround(single, &[format!("int {name};")], &[])
            }
            _ => self.guard_run(run, &lock, &unlock, touches),
        }
    }
}

/// Guards accesses, each with the lock that `spell` gives for it.
pub(super) fn guard_all(
    db: &dyn Db,
    program: Program<'_>,
    touches: &[&Touch],
    whole: bool,
    spell: impl Fn(&Touch) -> Option<Spelling>,
) -> Option<Edits> {
    let mut edits = Edits::default();
    for (function, touches) in by_function(db, touches) {
        let mut editor = Editor::new(db, program, function, &mut edits)?;
        for touch in &touches {
            if !editor.is_covered(touch.site.span) {
                editor.guard(touch, &touches, &spell(touch)?, whole)?;
            }
        }
    }
    Some(edits)
}
