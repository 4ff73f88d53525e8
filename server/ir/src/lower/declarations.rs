//! Declarations of variables, and definitions of functions.

use racelens_syntax::ast::{
    self, Argument, Declaration, Declarator, Derivation, ExprKind, InitDeclarator, Initializer,
};
use racelens_syntax::items::Startup;
use racelens_syntax::{GapKind, Name, Span};

use super::builder::Builder;
use super::specifiers::Specified;
use super::statements::Ending;
use super::{Lowerer, Typed, Value};
use crate::code::*;
use crate::file_scope::{self, Binding};
use crate::symbol::{Linkage, Symbol};
use crate::types::{Kind, Length, Type};

pub(crate) const THREAD_LOCAL: [&str; 3] = ["_Thread_local", "thread_local", "__thread"];

impl Lowerer<'_> {
    pub(super) fn declaration(&mut self, declaration: &Declaration) {
        let is_typedef = declaration
            .specifiers
            .iter()
            .any(|specifier| matches!(specifier, ast::Specifier::Keyword(word) if *word == "typedef"));
        let alias = declaration.declarators.first().filter(|_| is_typedef).and_then(|first| first.declarator.name);
        let specified = self.specifiers(&declaration.specifiers, alias);
        for init in &declaration.declarators {
            let Some(name) = init.declarator.name else { continue };
            if let (None, Some(Initializer::Expr(expr)), true) =
                (specified.ty, &init.initializer, self.scopes.len() > 1)
            {
                let value = self.rvalue(expr);
                let var = self.declare_local(
                    name,
                    value.ty().unqualified().with(specified.qualifiers),
                    &specified,
                    &init.declarator,
                );
                self.store(&self.local_place(var), value, init.declarator.span);
                continue;
            }
            let ty = self.declared_type(&specified, &init.declarator);
            self.note_ignored_attributes(&specified, &init.declarator);
            if is_typedef {
                self.scope().names.insert(name, Binding::Type(ty));
            } else if ty.is_function() {
                self.bind_function(name, ty, &specified, &init.declarator);
            } else {
                let ty = init.initializer.as_ref().map_or(ty, |initializer| self.sized_by(ty, initializer));
                self.variable(name, ty, &specified, init);
            }
        }
    }

    /// Makes a gap of each attribute that changes what runs, and that no stage follows.
    fn note_ignored_attributes(&mut self, specified: &Specified<'_>, declarator: &Declarator) {
        for attribute in specified.attributes(declarator) {
            let operand = if let Some(Argument::Expr(expr)) = &attribute.argument { Some(&expr.kind) } else { None };
            let loss = match (attribute.name.as_str(), operand) {
                ("ifunc", _) => "its resolver is not run",
                ("constructor" | "destructor", None | Some(ExprKind::Number(_))) => continue,
                ("constructor" | "destructor", _) => "a priority that is not a plain number may be misread",
                ("section", Some(ExprKind::Strings(parts))) if self.scopes.len() > 1 => {
                    let section = String::from_iter(parts.iter().map(|part| part.as_str().trim_matches('"')));
                    if Startup::of_section(&section).is_none() {
                        continue;
                    }
                    "the function that it lists is not run"
                }
                _ => continue,
            };
            let message = format!("this `{}` attribute is not followed, so {loss}", attribute.name);
            self.gap(GapKind::Unsupported, declarator.span, message);
        }
    }

    /// Makes a variable's lifetime end with the current scope, if another thread could get hold of it.
    pub(super) fn limit_lifetime(&mut self, var: Var) {
        let Local { name, ty, .. } = self.code.locals[var.index()];
        let may_be_addressed = ty.is_aggregate() || name.is_none_or(|name| self.addressed.contains(&name));
        if may_be_addressed && !self.is_lasting_scope() {
            self.flow.add_cleanup(Ending::Expire(var));
        }
    }

    fn bind_function(&mut self, name: Name, ty: Type, specified: &Specified<'_>, declarator: &Declarator) {
        let noreturn = specified.has(&["_Noreturn"])
            || specified.attributes(declarator).any(|attribute| attribute.name == "noreturn");
        let symbol = file_scope::symbol_of(self.db, self.unit, name);
        self.bind(name, Binding::Function { symbol, ty, noreturn }, declarator.span);
    }

    fn variable(&mut self, name: Name, ty: Type, specified: &Specified<'_>, init: &InitDeclarator) {
        let (span, thread_local) = (init.declarator.span, specified.has(&THREAD_LOCAL));
        let fixed = ty.is_integer() && ty.qualifiers.constant && !ty.qualifiers.volatile;
        let is_automatic = self.scopes.len() > 1 && !specified.has(&["extern", "static", "constexpr"]) && !thread_local;
        let value = match &init.initializer {
            Some(Initializer::Expr(expr)) if fixed && !is_automatic => {
                self.constant(expr).and_then(|value| crate::fold::cast(Operand::Int(value), ty.scalar())?.int())
            }
            _ => None,
        };
        if self.scopes.len() == 1 || specified.has(&["extern"]) {
            let symbol = file_scope::symbol_of(self.db, self.unit, name);
            self.bind(name, Binding::Global { symbol, ty, thread_local, value }, span);
        } else if !is_automatic {
            let ty = self.complete(ty);
            let symbol = self.add_static(name, Variable { ty, thread_local, defined: true }, span);
            self.bind(name, Binding::Global { symbol, ty, thread_local, value }, span);
            init.initializer.iter().for_each(|initializer| self.initialize_static(symbol, ty, initializer, span));
        } else if ty.is_variable_length() {
            let size = self.size_of(ty, span).op;
            let address = self.code.temp(self.target.void_pointer());
            self.code.emit(Op::Allocate { dst: address, size, zeroed: init.initializer.is_some() }, span);
            self.scope().names.insert(name, Binding::Allocated(address, ty));
            if !self.is_lasting_scope() {
                self.flow.add_cleanup(Ending::Free(address));
            }
        } else {
            let var = self.declare_local(name, self.complete(ty), specified, &init.declarator);
            init.initializer.iter().for_each(|initializer| self.initialize(&self.local_place(var), initializer, span));
        }
    }

    pub(super) fn local_place(&self, var: Var) -> Place {
        Place::new(Base::Local(var), self.code.locals[var.index()].ty)
    }

    fn declare_local(&mut self, name: Name, ty: Type, specified: &Specified<'_>, declarator: &Declarator) -> Var {
        let var = self.code.local(Some(name), ty, declarator.span);
        self.bind(name, Binding::Local(var), declarator.span);
        self.limit_lifetime(var);
        for attribute in specified.attributes(declarator).filter(|attribute| attribute.name == "cleanup") {
            if let Some(Argument::Expr(function)) = &attribute.argument {
                let function = self.scalar(function);
                self.flow.add_cleanup(Ending::Call { function, var, span: declarator.span });
            }
        }
        var
    }

    pub(super) fn add_static(&mut self, name: Name, variable: Variable, span: Span) -> Symbol {
        let owner = self.owner.map_or_else(Symbol::start, |(_, owner)| owner);
        let symbol = Symbol::new(name, Linkage::Within(owner, self.statics.len() as u32));
        self.statics.push(Static { symbol, variable, initializer: None, span });
        symbol
    }

    pub(super) fn initialize_static(&mut self, symbol: Symbol, ty: Type, initializer: &Initializer, span: Span) {
        // The initialiser may name the function's locals, in `sizeof`, so it starts with a copy of them.
        let inner = Builder { locals: self.code.locals.clone(), ..Builder::new() };
        let outer = (std::mem::replace(&mut self.code, inner), std::mem::replace(&mut self.in_static, true));
        let (scope, flow) = (self.scopes.len(), self.flow.suspend());
        self.scopes.push(Default::default());
        self.initialize(&Place::new(Base::Global(symbol), ty), initializer, span);
        self.scopes.truncate(scope);
        self.flow.resume(flow);
        self.code.jump(Jump::Return(Operand::Unknown), span);
        let inner = std::mem::replace(&mut self.code, outer.0);
        self.in_static = outer.1;
        if let Some(found) = self.statics.iter_mut().rfind(|found| found.symbol == symbol) {
            found.initializer = Some(super::finish::finish(inner));
        }
    }

    pub(super) fn declare_function(&mut self, function: &ast::Function) {
        let specified = self.specifiers(&function.specifiers, None);
        let ty = self.declared_type(&specified, &function.declarator);
        self.note_ignored_attributes(&specified, &function.declarator);
        if let Some(name) = function.declarator.name {
            self.bind_function(name, ty, &specified, &function.declarator);
        }
    }

    pub(super) fn function(&mut self, function: &ast::Function) {
        let (name, span) = (function.declarator.name, function.body.span);
        let Some(Derivation::Function { parameters, variadic }) = function.declarator.derivations.last() else {
            return self.code.jump(Jump::Return(Operand::Unknown), span);
        };
        let signature = match name.and_then(|name| self.lookup(name)) {
            Some(Binding::Function { ty, .. }) => ty.signature(),
            _ => None,
        };
        self.result = self.complete(signature.map_or(self.target.int(), |signature| signature.result));
        let is_void = |parameter: &ast::TypeName| {
            parameters.len() == 1 && parameter.declarator.name.is_none() && parameter.declarator.derivations.is_empty()
        };
        let parameters = if parameters.first().is_some_and(is_void) { &[] } else { &parameters[..] };
        let incoming = self.made_up_parameters(std::iter::repeat_n(self.target.void_pointer(), parameters.len()));
        if *variadic {
            let slot = self.target.integer_of_size(VARARG_SLOT, false);
            self.code.varargs = Some(self.code.local(None, Type::array(slot, Length::Open), function.declarator.span));
        }
        self.scoped(|this| {
            for (parameter, value) in parameters.iter().zip(incoming) {
                this.receive(function, parameter, value.op);
            }
            // The verification competition's convention: such a function runs atomically.
            let atomic = name.is_some_and(|name| name.starts_with("__VERIFIER_atomic_"));
            if atomic {
                this.call_by_name("__VERIFIER_atomic_begin", function.declarator.span);
                this.flow.ends_atomic_section = true;
            }
            this.statement(&function.body);
            let value = if name.is_some_and(|name| name == "main") { Operand::Int(0) } else { Operand::Unknown };
            this.leave_function(value, Span::at(span.last));
        });
    }

    fn receive(&mut self, function: &ast::Function, parameter: &ast::TypeName, incoming: Operand) {
        let Declarator { name, span, .. } = parameter.declarator;
        let mut old = function
            .old_parameters
            .iter()
            .flat_map(|old| old.declarators.iter().map(move |init| (old, &init.declarator)));
        let ty = match old.find(|(_, declarator)| declarator.name == name) {
            Some((old, declarator)) => {
                let specified = self.specifiers(&old.specifiers, None);
                self.declared_type(&specified, declarator)
            }
            None => self.type_name(parameter),
        };
        let ty = self.complete(self.as_parameter(ty));
        let var = self.code.local(name, ty, span);
        name.into_iter().for_each(|name| self.bind(name, Binding::Local(var), span));
        if name.is_some() {
            self.limit_lifetime(var);
        }
        let value = match incoming {
            _ if ty.is_aggregate() => Value::Place(Place::new(Base::Pointer(incoming, ty), ty)),
            Operand::Var(register) => {
                self.code.locals[register.index()].ty = ty;
                Typed { op: incoming, ty }.into()
            }
            _ => return,
        };
        self.store(&self.local_place(var), value, span);
    }

    /// The body of a function that is an alias of another.
    pub(super) fn forward(&mut self, other: Name) -> Option<()> {
        let Binding::Function { symbol, ty, .. } = self.lookup(other)? else { return None };
        let Kind::Function(signature) = ty.kind() else { return None };
        let pointer = self.target.void_pointer();
        let types = signature.parameters.iter().flatten().map(|ty| if ty.is_aggregate() { pointer } else { *ty });
        let parameters = self.made_up_parameters(types);
        let arguments = self.arguments(parameters.into_iter());
        let callee = Callee::Value(Operand::Function(symbol));
        let result = self.code.define(pointer, Span::default(), |dst| Op::Call { dst: Some(dst), callee, arguments });
        self.code.jump(Jump::Return(result), Span::default());
        Some(())
    }
}
