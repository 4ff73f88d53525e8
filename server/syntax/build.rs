//! Turns `grammar/c.ebnf` into a tree-sitter parser, and compiles it.

use std::collections::BTreeMap;
use std::error::Error;
use std::iter::Peekable;
use std::path::PathBuf;
use std::{env, fs, vec};

use serde_json::{Map, Value, json};

#[path = "src/class.rs"]
mod class;

struct Reader {
    words: Peekable<vec::IntoIter<String>>,
    terminals: BTreeMap<String, Value>,
}

/// Splits the right side of a rule into names, quoted spellings and operators.
fn words(text: &str) -> Vec<String> {
    let mut words = Vec::new();
    for (position, part) in text.split('\'').enumerate() {
        if position % 2 == 1 {
            words.push(format!("'{part}"));
        } else {
            let spaced = "()|*+?".chars().fold(part.to_owned(), |text, c| text.replace(c, &format!(" {c} ")));
            words.extend(spaced.split_whitespace().map(str::to_owned));
        }
    }
    words
}

impl Reader {
    fn rule(&mut self, text: &str) -> Value {
        self.words = words(text).into_iter().peekable();
        let Some(mark) = self.words.next_if(|word| word.starts_with(['<', '>'])) else { return self.choice() };
        let kind = if mark.starts_with('<') { "PREC_LEFT" } else { "PREC_RIGHT" };
        json!({"type": kind, "value": mark[1..].parse::<i32>().expect("a precedence"), "content": self.choice()})
    }

    fn choice(&mut self) -> Value {
        let mut members = vec![self.sequence()];
        while self.words.next_if_eq("|").is_some() {
            members.push(self.sequence());
        }
        json!({"type": "CHOICE", "members": members})
    }

    fn sequence(&mut self) -> Value {
        let mut members = Vec::new();
        while let Some(word) = self.words.next_if(|word| word != "|" && word != ")") {
            let atom = self.atom(&word);
            members.push(match self.words.next_if(|word| ["*", "+", "?"].contains(&word.as_str())).as_deref() {
                Some("*") => json!({"type": "REPEAT", "content": atom}),
                Some("+") => json!({"type": "REPEAT1", "content": atom}),
                Some(_) => json!({"type": "CHOICE", "members": [atom, {"type": "BLANK"}]}),
                None => atom,
            });
        }
        json!({"type": "SEQ", "members": members})
    }

    fn atom(&mut self, word: &str) -> Value {
        if word == "(" {
            let inner = self.choice();
            self.words.next();
            return inner;
        }
        let spelling = word.strip_prefix('\'');
        let terminal = class::SPELLINGS.iter().find(|(class, spellings)| match spelling {
            Some(spelling) => spellings.contains(&spelling),
            None => format!("{class:?}") == word,
        });
        let Some((class, _)) = terminal else { return json!({"type": "SYMBOL", "name": word}) };
        let name = format!("{}{class:?}", if spelling.is_some() { "_" } else { "" });
        self.terminals.insert(name.clone(), json!({"type": "PATTERN", "value": format!("\\x{:02x}", class.byte())}));
        json!({"type": "SYMBOL", "name": name})
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=grammar/c.ebnf");
    println!("cargo:rerun-if-changed=src/class.rs");
    let source = fs::read_to_string("grammar/c.ebnf")?.replace('\r', "").replace("\n    ", " ");
    let mut reader = Reader { words: Vec::new().into_iter().peekable(), terminals: BTreeMap::new() };
    let mut rules = Map::new();
    for (name, text) in source.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split_once(" = ")) {
        rules.insert(name.to_owned(), reader.rule(text));
    }
    rules.extend(reader.terminals);
    let grammar = json!({"name": "racelens_c", "rules": rules, "extras": []});
    let (_, code) = tree_sitter_generate::generate_parser_for_grammar(
        &grammar.to_string(),
        Some((0, 1, 0)),
        Default::default(),
        &mut Vec::new(),
    )
    .map_err(|error| error.to_string())?;

    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::create_dir_all(out.join("tree_sitter"))?;
    fs::write(out.join("tree_sitter/parser.h"), tree_sitter_generate::PARSER_HEADER)?;
    fs::write(out.join("parser.c"), code)?;
    cc::Build::new().std("c11").include(&out).file(out.join("parser.c")).warnings(false).compile("racelens_c");
    Ok(())
}
