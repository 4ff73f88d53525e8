//! The lines that start with `#`.

use std::sync::Arc;

use super::macros::Macro;
use super::platforms::{PLATFORMS, Platform};
use super::{Conditional, Origin, Preprocessor, Token, condition, spell};
use crate::lexer::{Kind, Lexeme};
use crate::{GapKind, Name};

/// A directive that has been taken from its file.
struct Line<'a> {
    name: &'static str,
    /// What follows the name.
    rest: &'a [Lexeme],
    origin: Origin,
}

impl Line<'_> {
    fn tokens(&self) -> Vec<Token> {
        self.rest.iter().map(|lexeme| Token::new(*lexeme, self.origin)).collect()
    }
}

/// What the analysis misses of a pragma that changes who runs, or what a name stands for.
fn loss_by_ignoring(words: &[&str]) -> Option<&'static str> {
    match words {
        ["omp", "simd", ..] | ["omp", "declare", "simd", ..] => None,
        ["omp" | "acc" | "cilk", ..] => Some("the threads that it starts or orders are not analysed"),
        ["weak", _, "=", ..] | ["redefine_extname", ..] => Some("its two names are taken for two things"),
        ["weak", _] => Some("its name is taken to be defined"),
        ["init" | "fini" | "startup" | "exit", _, ..] => Some("the function that it names is not run"),
        ["scalar_storage_order", ..] => Some("bytes are taken to be in the machine's order"),
        _ => None,
    }
}

impl<'a> Preprocessor<'a> {
    fn take_line(&mut self) -> Option<Line<'a>> {
        let frame = self.frames.last_mut()?;
        let (start, end) = (frame.at, frame.line_end());
        let origin = Origin { last: frame.token(end - 1).origin.last, ..frame.token(start).origin };
        frame.at = end;
        self.state.work += end - start;
        Some(match &frame.lexemes[start + 1..end] {
            marker @ [first, ..] if first.kind == Kind::Number => Line { name: "line", rest: marker, origin },
            [name, rest @ ..] => Line { name: name.text.as_str(), rest, origin },
            [] => Line { name: "", rest: &[], origin },
        })
    }

    pub(super) fn directive(&mut self) {
        let Some(line) = self.take_line() else { return };
        match (line.name, line.rest) {
            ("define", [name, ..]) if let Some(platform) = self.replacing(name.text) => {
                self.state.macros.extend(platform.replacements[&name.text].clone().map(|ours| (name.text, ours)));
                self.state.macros.extend(platform.helpers.iter().cloned());
            }
            ("define", [name, rest @ ..]) if name.kind == Kind::Word => match Macro::parse(rest) {
                Some(definition) => _ = self.state.macros.insert(name.text, Arc::new(definition)),
                None => self.problem(GapKind::Unparsed, line.origin, format!("`{}` is not a valid macro", name.text)),
            },
            ("undef", [name, ..]) => _ = self.state.macros.remove(&name.text),
            ("include" | "include_next" | "import", _) => self.include(line.tokens(), line.name, line.origin),
            ("if" | "ifdef" | "ifndef", _) => {
                let taken = self.holds(&line);
                self.conditionals().into_iter().for_each(|open| open.push(Conditional { taken, origin: line.origin }));
                if !taken {
                    self.skip_branches();
                }
            }
            ("elif" | "elifdef" | "elifndef" | "else" | "endif", _) => match self.conditionals() {
                Some(open) if !open.is_empty() && line.name == "endif" => _ = open.pop(),
                Some(open) if !open.is_empty() => self.skip_branches(),
                _ => self.problem(GapKind::Unparsed, line.origin, format!("this `#{}` has no `#if`", line.name)),
            },
            ("pragma", _) => self.pragma(line.rest, line.origin),
            ("line", _) => self.renumber(&line),
            ("error", _) => self.problem(GapKind::Unparsed, line.origin, format!("#error {}", spell(&line.tokens()))),
            ("embed", _) => {
                self.problem(GapKind::Unsupported, line.origin, "`#embed` is read as one zero byte".into());
                self.output.push(Token::new(Lexeme::new("0", Kind::Number), line.origin));
            }
            ("" | "warning" | "ident" | "sccs" | "assert" | "unassert", _) => {}
            (name, _) => self.problem(GapKind::Unparsed, line.origin, format!("can't read this `#{name}`")),
        }
    }

    /// The platform whose header is defining a macro that we replace.
    fn replacing(&self, name: Name) -> Option<&'static Platform> {
        let platform = PLATFORMS.iter().find(|platform| platform.replacements.contains_key(&name))?;
        let is_own = self.frames.last().is_none_or(|frame| self.state.files[frame.file as usize].own);
        ((platform.is_vendored || !is_own) && self.state.macros.contains_key(&platform.mark)).then_some(platform)
    }

    fn conditionals(&mut self) -> Option<&mut Vec<Conditional>> {
        self.frames.last_mut().map(|frame| &mut frame.conditionals)
    }

    fn holds(&mut self, line: &Line<'_>) -> bool {
        let defined = line.rest.first().map(|name| self.state.macros.contains_key(&name.text));
        let value = match line.name {
            "else" => Some(true),
            "ifdef" | "elifdef" => defined,
            "ifndef" | "elifndef" => defined.map(|defined| !defined),
            _ => {
                self.in_condition = true;
                let tokens = self.expand_alone(line.tokens());
                self.in_condition = false;
                condition::evaluate(&tokens, self.state.value_of("__CHAR_UNSIGNED__").is_none())
            }
        };
        value.unwrap_or_else(|| {
            self.problem(
                GapKind::Unparsed,
                line.origin,
                "can't evaluate this condition, so it is taken as false".into(),
            );
            false
        })
    }

    /// Skips to the first branch of the innermost conditional that is to be read, or past its end.
    fn skip_branches(&mut self) {
        let mut depth = 0;
        while let Some(frame) = self.frames.last_mut() {
            let skipped = frame.lexemes[frame.at..].iter().take_while(|lexeme| !lexeme.starts_directive()).count();
            frame.at += skipped;
            self.state.work += skipped;
            let taken = frame.conditionals.last().is_some_and(|open| open.taken);
            if frame.at == frame.lexemes.len() {
                return;
            }
            let Some(line) = self.take_line() else { return };
            match line.name {
                "if" | "ifdef" | "ifndef" => depth += 1,
                "endif" if depth > 0 => depth -= 1,
                "endif" => {
                    self.conditionals().and_then(Vec::pop);
                    return;
                }
                "elif" | "elifdef" | "elifndef" | "else" if depth == 0 && !taken && self.holds(&line) => {
                    if let Some(open) = self.conditionals().and_then(|open| open.last_mut()) {
                        open.taken = true;
                    }
                    return;
                }
                _ => {}
            }
        }
    }

    /// `#line` changes `__LINE__` and `__FILE__`, and no position in a report.
    fn renumber(&mut self, line: &Line<'_>) {
        let tokens = self.expand_alone(line.tokens());
        let Some(number) = tokens.first().and_then(|token| token.text().parse::<u32>().ok()) else { return };
        let next_line = self.physical_line(line.origin) + 1;
        let Some(frame) = self.frames.last_mut() else { return };
        frame.line_shift = i64::from(number) - next_line;
        if let Some(name) = tokens.get(1).filter(|name| name.lexeme.kind == Kind::String) {
            frame.presumed_name = Some(name.text());
        }
    }

    pub(super) fn pragma(&mut self, lexemes: &[Lexeme], origin: Origin) {
        let words: Vec<&str> = lexemes.iter().map(|lexeme| lexeme.text.as_str()).collect();
        if let Some(loss) = loss_by_ignoring(&words) {
            return self.problem(GapKind::Unsupported, origin, format!("`#pragma {}` is ignored, so {loss}", words[0]));
        }
        let state = &mut self.state;
        match words[..] {
            ["once"] => {
                state.included_once.extend(self.frames.last().map(|frame| state.files[frame.file as usize].file))
            }
            ["push_macro", "(", name, ")"] => {
                let name = Name::new(name.trim_matches('"'));
                state.pushed_macros.push((name, state.macros.get(&name).cloned()));
            }
            ["pop_macro", "(", name, ")"] => {
                let found = state.pushed_macros.iter().rposition(|(pushed, _)| *pushed == name.trim_matches('"'));
                match found.map(|index| state.pushed_macros.remove(index)) {
                    Some((name, Some(definition))) => _ = state.macros.insert(name, definition),
                    Some((name, None)) => _ = state.macros.remove(&name),
                    None => {}
                }
            }
            ["GCC", "visibility", ..] => state.has_visibility_pragma = true,
            ["pack", "(", "pop", ..] if state.packing.len() > 1 => _ = state.packing.pop(),
            ["pack", "(", ref operands @ ..] => {
                let given = operands.iter().find_map(|word| word.parse::<u8>().ok()).filter(|n| n.is_power_of_two());
                let pushes = operands.first() == Some(&"push");
                let kept = if pushes { state.packing.last().copied() } else { state.packing.pop().map(|_| 0) };
                state.packing.push(given.or(kept).unwrap_or(0));
            }
            _ => {}
        }
    }
}
