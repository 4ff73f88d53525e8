//! The normaliser's walk over statements, and its recovery from syntax errors.

use super::normalise::{Normaliser, Place};
use super::tree;
use crate::Span;
use crate::class::Class;

impl Normaliser<'_> {
    pub(super) fn block(&mut self) {
        let open = self.at as u32;
        self.take();
        self.scoped(|this| {
            while !this.done() && this.peek(0) != Class::CloseBrace {
                let (start, length, errors) = (this.at, this.text.len(), this.errors.len());
                this.statement(true);
                if this.at == start {
                    this.take_as(Class::Stray);
                }
                if this.careful && !this.too_deep && !this.parses_from(length) {
                    this.text.truncate(length);
                    this.sources.truncate(length);
                    this.errors.truncate(errors);
                    this.skip_from(start);
                }
            }
        });
        if !self.take_if(Class::CloseBrace) {
            self.errors.push(Span::at(open));
            self.insert(Class::CloseBrace);
        }
    }

    /// Once patience has run out, everything passes here, and the item fails as a whole.
    fn parses_from(&mut self, start: usize) -> bool {
        self.patience = self.patience.saturating_sub(self.text.len() - start + 1);
        self.patience == 0 || tree::accepts(&[&[Class::Probe.byte()], &self.text[start..]].concat())
    }

    /// Skips a broken statement up to the end of its line, a `;` or a brace. What is being typed is rarely longer.
    fn skip_from(&mut self, start: usize) {
        self.at = start;
        self.take_as(Class::Skipped);
        while !self.done()
            && self.words[self.at - 1].class != Class::Semicolon
            && !self.words[self.at].starts_line
            && !matches!(self.peek(0), Class::OpenBrace | Class::CloseBrace)
        {
            self.at += 1;
        }
        self.errors.push(Span { first: start as u32, last: self.at as u32 - 1 });
    }

    fn inner_statement(&mut self) {
        self.nested(|this| this.statement(false));
    }

    /// In a block a label gets an empty statement of its own. That admits C23's labels, and keeps the tree flat.
    fn after_label(&mut self, in_block: bool) {
        self.take_if(Class::Colon);
        if in_block { self.insert(Class::Semicolon) } else { self.inner_statement() }
    }

    pub(super) fn statement(&mut self, in_block: bool) {
        let start = self.at;
        self.skip_attributes();
        if self.at_name(0) && self.peek(1) == Class::Colon {
            self.take_name();
            return self.after_label(in_block);
        }
        if self.at_type(Place::Block) {
            self.at = start;
            return self.declaration(Place::Block);
        }
        match self.peek(0) {
            Class::OpenBrace => return self.block(),
            Class::Case | Class::Default => {
                self.take();
                self.expression(&[Class::Colon]);
                return self.after_label(in_block);
            }
            keyword @ (Class::If | Class::While | Class::Switch) => {
                self.take();
                self.group();
                self.inner_statement();
                if keyword == Class::If && self.take_if(Class::Else) {
                    self.inner_statement();
                }
                return;
            }
            Class::For => return self.scoped(Self::for_loop),
            Class::Do => {
                self.take();
                self.inner_statement();
                self.take_if(Class::While);
                self.group();
            }
            Class::StaticAssert => self.at = self.after_group(self.at + 1),
            Class::Goto | Class::LocalLabel => {
                self.take();
                while self.take_name() && self.take_if(Class::Comma) {}
                self.expression(&[]);
            }
            Class::Asm => {
                self.take();
                while matches!(self.peek(0), Class::Qualifier | Class::Storage | Class::Goto) {
                    self.at += 1;
                }
                self.asm_operands();
            }
            _ => self.expression(&[]),
        }
        self.take_if(Class::Semicolon);
    }

    fn for_loop(&mut self) {
        self.take();
        self.take_if(Class::OpenParen);
        self.statement(false);
        self.expression(&[]);
        self.take_if(Class::Semicolon);
        self.expression(&[]);
        self.take_if(Class::CloseParen);
        self.inner_statement();
    }

    fn asm_operands(&mut self) {
        self.take_if(Class::OpenParen);
        loop {
            match self.peek(0) {
                Class::OpenParen => self.group(),
                Class::Ident | Class::TypeName => self.take_as(Class::Ident),
                Class::String | Class::Colon | Class::Comma | Class::OpenBracket | Class::CloseBracket => self.take(),
                _ => break,
            }
        }
        self.take_if(Class::CloseParen);
    }
}
