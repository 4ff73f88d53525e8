//! The types that specifiers and declarators spell.

use racelens_syntax::ast::{self, Argument, Attribute, Declarator, Derivation, Expr, ExprKind, Specifier, TypeName};
use racelens_syntax::{GapKind, Name, Span};

use super::Lowerer;
use crate::code::{Mention, Named, Op, Operand, Rvalue};
use crate::file_scope::Binding;
use crate::layout::{self, Member};
use crate::types::{Field, Kind, Length, MAX_SIZE, Qualifiers, Rank, Record, Signature, Tag, Type};

/// What a declaration's specifiers say.
pub(super) struct Specified<'a> {
    /// Absent for `__auto_type` and C23's `auto`.
    pub ty: Option<Type>,
    pub qualifiers: Qualifiers,
    specifiers: &'a [Specifier],
}

impl<'a> Specified<'a> {
    pub fn has(&self, keywords: &[&str]) -> bool {
        self.specifiers
            .iter()
            .any(|specifier| matches!(specifier, Specifier::Keyword(word) if keywords.contains(&word.as_str())))
    }

    /// The attributes that apply to one declarator.
    pub fn attributes(&self, declarator: &'a Declarator) -> impl Iterator<Item = &'a Attribute> + Clone + use<'a> {
        let shared = self.specifiers.iter().filter_map(|specifier| match specifier {
            Specifier::Attribute(attribute) => Some(attribute),
            _ => None,
        });
        shared.chain(&declarator.attributes)
    }
}

fn qualify(qualifiers: &mut Qualifiers, word: &str) {
    match word.trim_matches('_') {
        "const" | "constexpr" => qualifiers.constant = true,
        "volatile" => qualifiers.volatile = true,
        "Atomic" => qualifiers.atomic = true,
        _ => {}
    }
}

fn is_packed<'a>(mut attributes: impl Iterator<Item = &'a Attribute>) -> bool {
    attributes.any(|attribute| attribute.name == "packed")
}

/// The size that `mode(…)` asks for.
fn mode_size(mode: &str, word: u64) -> Option<u64> {
    Some(match mode.trim_matches('_') {
        "QI" | "byte" => 1,
        "HI" => 2,
        "SI" => 4,
        "DI" => 8,
        "TI" => 16,
        "word" | "pointer" => word,
        _ => return None,
    })
}

impl Lowerer<'_> {
    /// The value of an integer constant expression.
    pub(super) fn constant(&mut self, expr: &Expr) -> Option<i128> {
        self.unevaluated(|this| this.scalar(expr)).op.int()
    }

    /// As `constant`, where C demands one.
    pub(super) fn required_constant(&mut self, expr: &Expr) -> Option<i128> {
        let value = self.constant(expr);
        if value.is_none() {
            self.gap(GapKind::Unparsed, expr.span, "can't work out this constant".into());
        }
        value
    }

    pub(super) fn type_of(&mut self, argument: &Argument) -> Type {
        match argument {
            Argument::Type(name) => self.type_name(name),
            Argument::Expr(expr) => self.unevaluated(|this| this.expr(expr)).ty(),
        }
    }

    pub(super) fn type_name(&mut self, name: &TypeName) -> Type {
        let specified = self.specifiers(&name.specifiers, None);
        self.declared_type(&specified, &name.declarator)
    }

    /// `alias` is the typedef name that a record with no tag goes by.
    pub(super) fn specifiers<'a>(&mut self, specifiers: &'a [Specifier], alias: Option<Name>) -> Specified<'a> {
        let (mut named, mut qualifiers) = (None, Qualifiers::default());
        let mut words: Vec<&str> = Vec::new();
        let mut implicit = false;
        for specifier in specifiers {
            match specifier {
                Specifier::Keyword(word) => {
                    qualify(&mut qualifiers, word);
                    words.push(word.as_str().trim_matches('_'));
                }
                Specifier::ImplicitInt => implicit = true,
                Specifier::Attribute(_) => {}
                Specifier::Named(name, span) => named = Some(self.named_type(*name, *span)),
                Specifier::Record(record) => named = Some(self.record(record, alias)),
                Specifier::Enum(enumeration) => named = Some(self.enumeration(enumeration)),
                Specifier::Applied(keyword, argument) => named = Some(self.applied(keyword, argument)),
            }
        }
        let has = |word: &str| words.contains(&word);
        let longs = words.iter().filter(|word| **word == "long").count();
        let (target, complex) = (self.target, has("Complex") || has("complex"));
        let signed = !has("unsigned");
        let ty = match named {
            Some(ty) if !signed && ty.is_integer() => target.integer_of_size(ty.size().unwrap_or(1), false),
            Some(ty) => ty,
            None if has("auto_type") || (implicit && has("auto")) => {
                return Specified { ty: None, qualifiers, specifiers };
            }
            None if has("void") => Type::void(),
            None if has("Bool") => target.integer(Rank::Bool, false),
            None if has("float") => target.float(4),
            None if has("double") && longs > 0 => target.long_double(),
            None if has("double") || (complex && !has("int")) => target.float(8),
            None if has("char") && signed && !has("signed") => target.char(),
            None if has("char") => target.integer(Rank::Byte, signed),
            None if has("short") => target.integer(Rank::Short, signed),
            None if has("int128") => target.integer(Rank::Wide, signed),
            None => target.integer([Rank::Int, Rank::Long, Rank::LongLong][longs.min(2)], signed),
        };
        let ty = if complex { Type::new(Kind::Packed(ty), ty.size().map(|size| size * 2), ty.align()) } else { ty };
        Specified { ty: Some(ty.with(qualifiers)), qualifiers, specifiers }
    }

    fn applied(&mut self, keyword: &str, argument: &Argument) -> Type {
        match (keyword, argument) {
            ("_BitInt", Argument::Expr(bits)) => {
                let bits = self.required_constant(bits).unwrap_or(32).clamp(1, 128) as u64;
                self.target.integer_of_size(bits.div_ceil(8), true)
            }
            ("_Atomic", _) => self.type_of(argument).with(Qualifiers { atomic: true, ..Qualifiers::default() }),
            _ if keyword.contains("unqual") => self.type_of(argument).unqualified(),
            _ => self.type_of(argument),
        }
    }

    fn named_type(&mut self, name: Name, span: Span) -> Type {
        if let Some(Binding::Type(ty)) = self.lookup(name) {
            return ty;
        }
        let target = self.target;
        match name.as_str() {
            "bool" => target.integer(Rank::Bool, false),
            "__builtin_va_list" | "__builtin_ms_va_list" => {
                // The pointer is to the next slot of the function's `varargs`.
                let fields = vec![Field { name: None, ty: target.void_pointer(), offset: 0, bits: None }];
                let record =
                    Record { tag: None, alias: Some(Name::new("va_list")), is_union: false, is_own: false, fields };
                let size = if target.pointer == 8 { 24 } else { target.pointer };
                Type::array(Type::new(Kind::Record(record), Some(size), target.pointer), Length::Fixed(1))
            }
            "__int128_t" | "__uint128_t" => target.integer(Rank::Wide, name == "__int128_t"),
            "_Float16" | "__fp16" | "__bf16" => target.float(2),
            "_Float32" | "_Decimal32" => target.float(4),
            "_Float64" | "_Float32x" | "_Decimal64" => target.float(8),
            "_Float128" | "_Float64x" | "__float80" | "__float128" | "_Decimal128" => target.float(16),
            _ => self.invalid(span, format!("the type `{name}` is not declared")).ty,
        }
    }

    fn least_alignment<'a>(&mut self, attributes: impl Iterator<Item = &'a Attribute>) -> u64 {
        let asked = attributes.filter(|attribute| attribute.name == "aligned").filter_map(|attribute| match &attribute
            .argument
        {
            None => Some(16),
            Some(Argument::Expr(expr)) => u64::try_from(self.constant(expr)?).ok(),
            Some(Argument::Type(name)) => Some(self.type_name(name)).map(|ty| self.complete(ty).align()),
        });
        asked.filter(|align| align.is_power_of_two() && *align <= 1 << 28).max().unwrap_or(1)
    }

    fn record(&mut self, record: &ast::Record, alias: Option<Name>) -> Type {
        let is_union = record.is_union;
        let Some(declarations) = &record.members else {
            return record
                .tag
                .map_or(self.target.unknown(), |name| Type::new(Kind::Tag(Tag { name, is_union }), None, 1));
        };
        let mut members = Vec::new();
        for declaration in declarations {
            let specified = self.specifiers(&declaration.specifiers, None);
            let is_anonymous = |specifier: &Specifier| matches!(specifier, Specifier::Record(own) if own.tag.is_none());
            if declaration.declarators.is_empty()
                && (self.target.dialect.embeds_named_records || declaration.specifiers.iter().any(is_anonymous))
                && let Some(ty) = specified.ty.map(|ty| self.complete(ty)).filter(|ty| ty.record().is_some())
            {
                let least_align = self.least_alignment(specified.attributes(&Declarator::default()));
                members.push(Member {
                    name: None,
                    ty,
                    width: None,
                    packed: is_packed(record.attributes.iter()),
                    least_align,
                });
            }
            for member in &declaration.declarators {
                let attributes = specified.attributes(&member.declarator);
                let ty = self.declared_type(&specified, &member.declarator);
                let ty = self.complete(ty);
                let width =
                    member.width.as_ref().map(|width| self.required_constant(width).unwrap_or(1).clamp(0, 128) as u32);
                let packed = is_packed(attributes.clone().chain(&record.attributes));
                members.push(Member {
                    name: member.declarator.name,
                    ty,
                    width,
                    packed,
                    least_align: self.least_alignment(attributes),
                });
            }
        }
        let alias = if record.tag.is_none() { alias } else { None };
        let is_own =
            record.tag.or(alias).is_some_and(|name| !racelens_syntax::unit::is_from_system(self.db, self.unit, name));
        let empty = Record { tag: record.tag, alias, is_union, is_own, fields: Vec::new() };
        let packing = if record.pack == 0 { self.target.dialect.packing } else { Some(record.pack) };
        let most_align = packing.map_or(u64::MAX, u64::from);
        let ty = layout::lay_out(empty, members, self.least_alignment(record.attributes.iter()), most_align);
        for declarator in
            declarations.iter().flat_map(|declaration| &declaration.declarators).map(|member| &member.declarator)
        {
            let position = ty.record().and_then(|record| {
                record.fields.iter().position(|field| field.name.is_some() && field.name == declarator.name)
            });
            self.mentions.extend(position.map(|position| Mention {
                at: declarator.span.last,
                named: Named::Field(ty, position),
                declares: true,
            }));
        }
        self.scope().tags.extend(record.tag.map(|tag| (tag, ty)));
        ty
    }

    fn enumeration(&mut self, enumeration: &ast::Enum) -> Type {
        let (target, underlying) = (self.target, enumeration.underlying.as_ref().map(|name| self.type_name(name)));
        let Some(constants) = &enumeration.constants else {
            let defined = enumeration.tag.and_then(|tag| self.lookup_tag(tag)).filter(|ty| ty.is_integer());
            return underlying.or(defined).unwrap_or(target.integer(Rank::Int, false));
        };
        let fitting = |least: i128, most: i128, smallest: u64| {
            let fits = |size: &u64| {
                let (low, high) = crate::fold::bounds((size * 8) as u8, least < 0);
                *size >= smallest && low <= least && most <= high
            };
            target.integer_of_size([1, 2, 4].into_iter().find(fits).unwrap_or(8), least < 0)
        };
        let (mut next, mut least, mut most) = (0, 0, 0);
        for (name, value) in constants {
            let value = value.as_ref().and_then(|value| self.required_constant(value)).unwrap_or(next);
            let ty = if i32::try_from(value).is_ok() { target.int() } else { fitting(value, value, 4) };
            self.scope().names.insert(*name, Binding::Constant(value, underlying.unwrap_or(ty)));
            (next, least, most) = (value.wrapping_add(1), least.min(value), most.max(value));
        }
        let is_short = target.dialect.has_short_enums || is_packed(enumeration.attributes.iter());
        let smallest = if is_short { 1 } else { target.int().size().unwrap_or(4) };
        let ty = underlying.unwrap_or_else(|| fitting(least, most, smallest));
        self.scope().tags.extend(enumeration.tag.map(|tag| (tag, ty)));
        ty
    }

    pub(super) fn declared_type(&mut self, specified: &Specified<'_>, declarator: &Declarator) -> Type {
        let mut ty = specified.ty.unwrap_or(self.target.int());
        for attribute in specified.attributes(declarator) {
            match (attribute.name.as_str(), &attribute.argument, ty.kind()) {
                ("mode", Some(Argument::Expr(Expr { kind: ExprKind::Name(mode), .. })), &Kind::Int { signed, .. }) => {
                    ty = mode_size(mode, self.target.pointer)
                        .map_or(ty, |size| self.target.integer_of_size(size, signed));
                }
                ("vector_size", Some(Argument::Expr(size)), _) => {
                    let size = self.required_constant(size).unwrap_or(16).clamp(1, 1 << 16) as u64;
                    ty = Type::new(Kind::Packed(ty), Some(size), size.next_power_of_two().min(16));
                }
                _ => {}
            }
        }
        ty = declarator.derivations.iter().fold(ty, |ty, derivation| self.derive(ty, derivation));
        match self.least_alignment(specified.attributes(declarator)) {
            align if align > 1 && specified.has(&["typedef"]) && ty.size().is_some() => ty.aligned(align),
            _ => ty,
        }
    }

    fn derive(&mut self, ty: Type, derivation: &Derivation) -> Type {
        match derivation {
            Derivation::Pointer(words) => {
                let mut pointer = self.target.pointer_to(ty);
                words.iter().for_each(|word| qualify(&mut pointer.qualifiers, word));
                pointer
            }
            Derivation::Array(length) => {
                let length = length.as_ref().map_or(Length::Open, |length| self.array_length(length));
                Type::array(self.complete(ty), length)
            }
            Derivation::Function { parameters, variadic } => {
                let old_style = parameters.iter().all(|parameter| parameter.specifiers == [Specifier::ImplicitInt]);
                let parameters = (*variadic || !old_style)
                    .then(|| self.unevaluated(|this| this.scoped(|this| this.prototype(parameters))));
                Type::new(Kind::Function(Signature { result: ty.by_tag(), parameters, variadic: *variadic }), None, 1)
            }
        }
    }

    fn array_length(&mut self, length: &Expr) -> Length {
        let value = self.scalar(length);
        match self.convert(value, self.target.size_type(), length.span).op {
            Operand::Int(count) => Length::Fixed((count as u64).min(MAX_SIZE)),
            _ if self.owner.is_none() => Length::Open,
            count => {
                let kept = self.code.temp(self.target.size_type());
                self.code.emit(Op::Assign(kept, Rvalue::Use(count)), length.span);
                Length::Variable(kept)
            }
        }
    }

    fn prototype(&mut self, parameters: &[TypeName]) -> Vec<Type> {
        let mut types = Vec::new();
        for parameter in parameters {
            let ty = self.type_name(parameter);
            let ty = self.as_parameter(ty);
            if let Some(name) = parameter.declarator.name {
                let var = self.code.local(None, ty, parameter.declarator.span);
                self.scope().names.insert(name, Binding::Local(var));
            }
            types.extend((!ty.is_void()).then_some(ty.by_tag().unqualified()));
        }
        types
    }

    /// A parameter that is declared as an array or a function is a pointer.
    pub(super) fn as_parameter(&self, ty: Type) -> Type {
        match *ty.kind() {
            Kind::Array(element, _) => self.target.pointer_to(element.with(ty.qualifiers)),
            Kind::Function(_) => self.target.pointer_to(ty),
            _ => ty,
        }
    }
}
