//! From tree-sitter's tree to the typed one. A `None` means that the tree does not fit the grammar.

use super::tree::{Node, Tree};
use crate::ast::*;
use crate::class::Class;
use crate::items::Word;
use crate::{Name, literal};

struct Converter<'w> {
    sources: &'w [u32],
    words: &'w [Word],
}

pub(super) fn item(tree: &Tree, sources: &[u32], words: &[Word]) -> Option<Stmt> {
    Converter { sources, words }.statement(tree.root().child(0)?)
}

/// Converts a part that may be absent.
fn optional<'t, T>(node: Option<Node<'t>>, convert: impl FnOnce(Node<'t>) -> Option<T>) -> Option<Option<T>> {
    node.map_or(Some(None), |node| convert(node).map(Some))
}

impl Converter<'_> {
    fn word(&self, token: usize) -> &Word {
        &self.words[self.sources[token] as usize]
    }

    /// The text of a node's first token.
    fn text(&self, node: Node<'_>) -> Name {
        self.word(node.start()).text
    }

    fn span(&self, node: Node<'_>) -> Span {
        let (first, last) = (self.sources[node.start()], self.sources[node.end() - 1]);
        Span { first, last: last.max(first) }
    }

    fn attributes(&self, parent: Node<'_>) -> Option<Vec<Attribute>> {
        parent.all("trailing").map(|node| self.attribute(node)).collect()
    }

    fn attribute(&self, node: Node<'_>) -> Option<Attribute> {
        let word = self.word(node.start());
        let name = if word.class == Class::Alignas { "aligned" } else { word.text.trim_matches('_') };
        let argument = optional(node.child(1), |argument| self.argument(argument))?;
        Some(Attribute { name: Name::new(&name.to_ascii_lowercase()), argument })
    }

    fn argument(&self, node: Node<'_>) -> Option<Argument> {
        Some(match node.kind() {
            "type_name" => Argument::Type(Box::new(self.type_name(node)?)),
            _ => Argument::Expr(self.expr(node)?),
        })
    }

    fn specifiers(&self, parent: Node<'_>) -> Option<Vec<Specifier>> {
        parent.child(0)?.children().map(|node| self.specifier(node)).collect()
    }

    fn specifier(&self, node: Node<'_>) -> Option<Specifier> {
        let tag = || node.find("Ident").map(|tag| self.text(tag));
        Some(match node.kind() {
            "ImplicitInt" => Specifier::ImplicitInt,
            "TypeName" => Specifier::Named(self.text(node), self.span(node)),
            "typeof" => Specifier::Applied(self.text(node), self.argument(node.child(0)?)?),
            "leading" => Specifier::Attribute(self.attribute(node)?),
            "record" => Specifier::Record(Box::new(Record {
                is_union: self.text(node) == "union",
                tag: tag(),
                members: optional(node.find("members"), |members| self.declarations(members))?,
                attributes: self.attributes(node)?,
                pack: self.word(node.start()).pack,
                span: self.span(node),
            })),
            "enumeration" => Specifier::Enum(Box::new(Enum {
                tag: tag(),
                underlying: optional(node.find("underlying"), |node| self.type_name(node.child(1)?))?,
                constants: optional(node.find("enumerators"), |list| {
                    list.children()
                        .map(|constant| Some((self.text(constant), self.optional_expr(constant.child(1))?)))
                        .collect()
                })?,
                attributes: self.attributes(node)?,
            })),
            _ => Specifier::Keyword(self.text(node)),
        })
    }

    fn declarator(&self, declared: Node<'_>) -> Option<Declarator> {
        let (mut node, mut derivations) = (declared.child(0)?, Vec::new());
        loop {
            let (derivation, inner) = match node.kind() {
                "pointer" => {
                    let qualifiers = node.all("Qualifier").map(|qualifier| self.text(qualifier)).collect();
                    (Derivation::Pointer(qualifiers), node.children().last())
                }
                "array" => (Derivation::Array(self.optional_expr(node.child(1))?), node.child(0)),
                "prototype" => {
                    let parameters = node.all("type_name").map(|node| self.type_name(node)).collect::<Option<_>>()?;
                    (Derivation::Function { parameters, variadic: node.find("Ellipsis").is_some() }, node.child(0))
                }
                kind => {
                    let name = (kind == "Ident").then(|| self.text(node));
                    return Some(Declarator {
                        name,
                        span: self.span(node),
                        derivations,
                        attributes: self.attributes(declared)?,
                    });
                }
            };
            derivations.push(derivation);
            node = inner?;
        }
    }

    fn type_name(&self, node: Node<'_>) -> Option<TypeName> {
        Some(TypeName { specifiers: self.specifiers(node)?, declarator: self.declarator(node.child(1)?)? })
    }

    fn declarations(&self, parent: Node<'_>) -> Option<Vec<Declaration>> {
        parent.all("declaration").map(|node| self.declaration(node)).collect()
    }

    fn declaration(&self, node: Node<'_>) -> Option<Declaration> {
        let declarators = node.all("init_declarator").map(|node| {
            let initializer = node.children().skip(1).find(|part| part.kind() != "width");
            Some(InitDeclarator {
                declarator: self.declarator(node.child(0)?)?,
                width: optional(node.find("width"), |width| self.expr(width.child(0)?))?,
                initializer: optional(initializer, |initializer| self.initializer(initializer))?,
            })
        });
        Some(Declaration { specifiers: self.specifiers(node)?, declarators: declarators.collect::<Option<_>>()? })
    }

    fn initializer(&self, node: Node<'_>) -> Option<Initializer> {
        if node.kind() != "list" {
            return self.expr(node).map(Initializer::Expr);
        }
        let entries = node.children().map(|entry| {
            let mut designators = Vec::new();
            for part in entry.children() {
                designators.push(match part.kind() {
                    "at_field" => Designator::Field(self.text(part.child(0)?)),
                    "at_index" => Designator::Index(self.expr(part.child(0)?)?, self.optional_expr(part.child(2))?),
                    _ => return Some((designators, self.initializer(part)?)),
                });
            }
            None
        });
        entries.collect::<Option<_>>().map(Initializer::List)
    }

    fn statement(&self, node: Node<'_>) -> Option<Stmt> {
        let expr = |position| self.expr(node.child(position)?);
        let inner = |position| self.statement(node.child(position)?).map(Box::new);
        let last = || self.statement(node.children().last()?).map(Box::new);
        let kind = match node.kind() {
            "empty" => StmtKind::Empty,
            "Skipped" => StmtKind::Skipped,
            "evaluate" => StmtKind::Expr(expr(0)?),
            "declaration" => StmtKind::Declaration(self.declaration(node)?),
            "function" => StmtKind::Function(Box::new(Function {
                specifiers: self.specifiers(node)?,
                declarator: self.declarator(node.child(1)?)?,
                old_parameters: self.declarations(node)?,
                body: *last()?,
            })),
            "local_labels" => StmtKind::LocalLabels(node.children().map(|label| self.text(label)).collect()),
            "block" => StmtKind::Block(node.children().map(|child| self.statement(child)).collect::<Option<_>>()?),
            "if" => StmtKind::If(expr(0)?, inner(1)?, optional(node.child(2), |_| last())?),
            "switch" => StmtKind::Switch(expr(0)?, last()?),
            "while" => StmtKind::While(expr(0)?, last()?),
            "do" => StmtKind::Do(inner(0)?, expr(1)?),
            "for" => StmtKind::For {
                init: inner(0)?,
                test: self.optional_expr(node.child(1)?.child(0))?.map(Box::new),
                step: self.optional_expr(node.child(3).and(node.child(2)))?.map(Box::new),
                body: last()?,
            },
            "goto" => StmtKind::Goto(self.text(node.child(0)?)),
            "computed_goto" => StmtKind::ComputedGoto(expr(0)?),
            "break" if self.text(node) == "break" => StmtKind::Break,
            "break" => StmtKind::Continue,
            "return" => StmtKind::Return(self.optional_expr(node.child(0))?),
            "label" => StmtKind::Label(self.text(node), last()?),
            "case" => StmtKind::Case(expr(0)?, self.optional_expr(node.child(2))?.map(Box::new), last()?),
            "default" => StmtKind::Default(last()?),
            "asm" => StmtKind::Asm(Box::new(self.asm(node)?)),
            _ => return None,
        };
        Some(Stmt { kind, span: self.span(node) })
    }

    fn string(&self, strings: Node<'_>) -> String {
        let units = strings.children().flat_map(|part| literal::units(&self.text(part), true));
        units.filter_map(char::from_u32).collect()
    }

    fn asm(&self, node: Node<'_>) -> Option<Asm> {
        let mut asm = Asm { template: self.string(node.child(0)?), ..Asm::default() };
        for (position, section) in node.all("asm_section").enumerate() {
            for operand in section.children() {
                let constraint = operand.find("strings").map(|strings| self.string(strings));
                match position {
                    0 => asm.outputs.push((constraint?, self.expr(operand.children().last()?)?)),
                    1 => asm.inputs.push((constraint?, self.expr(operand.children().last()?)?)),
                    2 => asm.clobbers.push(constraint?),
                    _ => asm.labels.push(self.text(operand)),
                }
            }
        }
        Some(asm)
    }

    fn optional_expr(&self, node: Option<Node<'_>>) -> Option<Option<Expr>> {
        optional(node, |node| self.expr(node))
    }

    fn expr(&self, node: Node<'_>) -> Option<Expr> {
        let operand = |position| self.expr(node.child(position)?).map(Box::new);
        let operator = || Some(self.word(node.child(0)?.end()).text);
        let type_name = || self.type_name(node.find("type_name")?).map(Box::new);
        let kind = match node.kind() {
            "Ident" => ExprKind::Name(self.text(node)),
            "Number" => ExprKind::Number(self.text(node)),
            "Char" => ExprKind::Char(self.text(node)),
            "Line" => ExprKind::Line,
            "strings" => ExprKind::Strings(node.children().map(|part| self.text(part)).collect()),
            "paren" => return self.expr(node.child(0)?),
            "statements" => ExprKind::Statements(Box::new(self.statement(node.child(0)?)?)),
            "generic" => {
                let choices = node.all("association").map(|choice| {
                    let ty = optional(choice.find("type_name"), |ty| self.type_name(ty))?;
                    Some((ty, self.expr(choice.children().last()?)?))
                });
                ExprKind::Generic(Box::new(self.argument(node.child(0)?)?), choices.collect::<Option<_>>()?)
            }
            "call" => {
                let arguments = node.children().skip(1).map(|argument| self.argument(argument));
                ExprKind::Call(operand(0)?, arguments.collect::<Option<_>>()?)
            }
            "index" => ExprKind::Index(operand(0)?, operand(1)?),
            "member" => {
                ExprKind::Member { base: operand(0)?, field: self.text(node.child(1)?), arrow: operator()? == "->" }
            }
            "postfix" => ExprKind::Postfix(operator()?, operand(0)?),
            "prefix" => ExprKind::Prefix(self.text(node), operand(0)?),
            "sizeof_type" => ExprKind::Measure(self.text(node), type_name()?),
            "compound" => ExprKind::Compound(type_name()?, Box::new(self.initializer(node.child(1)?)?)),
            "cast" => ExprKind::Cast(type_name()?, operand(1)?),
            "label_address" => ExprKind::LabelAddress(self.text(node.child(0)?)),
            "assign" => ExprKind::Assign(operator()?, operand(0)?, operand(1)?),
            "conditional" => match node.child(2) {
                Some(_) => ExprKind::Conditional(operand(0)?, Some(operand(1)?), operand(2)?),
                None => ExprKind::Conditional(operand(0)?, None, operand(1)?),
            },
            _ => ExprKind::Binary(operator()?, operand(0)?, operand(1)?),
        };
        Some(Expr { kind, span: self.span(node) })
    }
}
