//! Settings, from `racelens.toml` or from the editor. Both use the same names, in kebab-case or camelCase.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use clap::ValueEnum;
use racelens_ide::Certainty;
use racelens_ir::models::{self, Model, ModelError, Models};
pub use racelens_ir::options::{Check, MemoryModel, Stage};
use racelens_syntax::{Name, text};
use toml::de::{DeTable, DeValue};

pub const FILE_NAME: &str = "racelens.toml";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Format {
    #[default]
    Human,
    Json,
    Sarif,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Trigger {
    #[default]
    Typing,
    Save,
}

/// How a choice is spelled.
pub fn spelling(choice: &impl ValueEnum) -> String {
    choice.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ProgramSettings {
    pub files: Vec<String>,
    pub flags: Vec<String>,
    pub entry_points: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    pub format: Option<Format>,
    pub memory_model: Option<MemoryModel>,
    pub checks: Vec<Check>,
    pub without: Vec<Stage>,
    pub all: Option<bool>,
    pub flags: Vec<String>,
    pub compile_commands: Option<PathBuf>,
    pub exclude: Vec<String>,
    pub entry_points: Vec<String>,
    pub programs: Vec<ProgramSettings>,
    pub models: Models,
    /// Never from a project's file, since it is run.
    pub compiler: Option<PathBuf>,
    pub analyse: Option<Trigger>,
    pub inlay_hints: Option<bool>,
    pub code_lens: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SettingsError {
    /// Counted from 1. The editor's settings have none.
    pub line: Option<usize>,
    pub message: String,
}

/// A value from TOML or JSON, with its line.
struct Node {
    line: Option<usize>,
    value: Value,
}

enum Value {
    Text(String),
    Truth(bool),
    Number(i64),
    List(Vec<Node>),
    Table(Vec<(String, Node)>),
    Other,
}

type Outcome<T> = Result<T, SettingsError>;

const PROJECT_KEYS: [&str; 12] = [
    "version",
    "format",
    "memory-model",
    "checks",
    "without",
    "all",
    "flags",
    "compile-commands",
    "exclude",
    "entry-points",
    "program",
    "models",
];
const EDITOR_KEYS: [&str; 4] = ["compiler", "analyse", "inlay-hints", "code-lens"];

/// The valid name that is nearest to a wrong one.
pub fn nearest<'a>(wrong: &str, valid: impl IntoIterator<Item = &'a str>) -> &'a str {
    let aliasing = |name: &&str| (strsim::jaro_winkler(&wrong.to_lowercase(), name) * 1e6) as u64;
    valid.into_iter().min_by_key(|name| std::cmp::Reverse(aliasing(name))).unwrap_or_default()
}

fn kebab_case(key: &str) -> String {
    key.chars().flat_map(|c| if c.is_ascii_uppercase() { vec!['-', c.to_ascii_lowercase()] } else { vec![c] }).collect()
}

impl Node {
    fn from_toml(value: &DeValue<'_>, offset: usize, lines: &text::Lines) -> Self {
        let value = match value {
            DeValue::String(text) => Value::Text(text.to_string()),
            DeValue::Boolean(truth) => Value::Truth(*truth),
            DeValue::Integer(number) => number.as_str().parse().map_or(Value::Other, Value::Number),
            DeValue::Array(items) => Value::List(
                items.iter().map(|item| Self::from_toml(item.get_ref(), item.span().start, lines)).collect(),
            ),
            DeValue::Table(table) => {
                let entries = table.iter().map(|(key, item)| {
                    (key.get_ref().to_string(), Self::from_toml(item.get_ref(), key.span().start, lines))
                });
                Value::Table(entries.collect())
            }
            _ => Value::Other,
        };
        Self { line: Some(lines.line_of(offset) + 1), value }
    }

    fn from_json(value: &serde_json::Value) -> Self {
        use serde_json::Value as Json;
        // An editor sends the settings that are not set as null or as empty.
        let is_set = |value: &Json| !value.is_null() && value != "";
        let value = match value {
            Json::String(text) => Value::Text(text.clone()),
            Json::Bool(truth) => Value::Truth(*truth),
            Json::Number(number) => number.as_i64().map_or(Value::Other, Value::Number),
            Json::Array(items) => Value::List(items.iter().map(Self::from_json).collect()),
            Json::Object(table) => Value::Table(
                table
                    .iter()
                    .filter(|(_, item)| is_set(item))
                    .map(|(key, item)| (key.clone(), Self::from_json(item)))
                    .collect(),
            ),
            Json::Null => Value::Table(Vec::new()),
        };
        Self { line: None, value }
    }

    fn wrong<T>(&self, message: String) -> Outcome<T> {
        Err(SettingsError { line: self.line, message })
    }

    fn text(&self, key: &str) -> Outcome<String> {
        if let Value::Text(text) = &self.value {
            Ok(text.clone())
        } else {
            self.wrong(format!("`{key}` takes a string"))
        }
    }

    fn truth(&self, key: &str) -> Outcome<bool> {
        if let Value::Truth(truth) = self.value {
            Ok(truth)
        } else {
            self.wrong(format!("`{key}` takes `true` or `false`"))
        }
    }

    fn list<T>(&self, key: &str, read: impl Fn(&Self, &str) -> Outcome<T>) -> Outcome<Vec<T>> {
        match &self.value {
            Value::List(items) => items.iter().map(|item| read(item, key)).collect(),
            _ => self.wrong(format!("`{key}` takes a list, in square brackets")),
        }
    }

    fn table(&self, key: &str) -> Outcome<&[(String, Self)]> {
        if let Value::Table(entries) = &self.value { Ok(entries) } else { self.wrong(format!("`{key}` takes a table")) }
    }

    fn choice<T: ValueEnum>(&self, key: &str) -> Outcome<T> {
        let text = self.text(key)?;
        T::from_str(&text, true).or_else(|_| {
            let valid: Vec<String> = T::value_variants().iter().map(spelling).collect();
            let nearest = nearest(&text, valid.iter().map(String::as_str));
            self.wrong(format!(
                "`{text}` is no value of `{key}`; did you mean `{nearest}`? The values are {}",
                valid.join(", ")
            ))
        })
    }

    fn unknown_key<'a, T>(&self, key: &str, valid: impl IntoIterator<Item = &'a str>) -> Outcome<T> {
        self.wrong(format!("there is no setting `{key}`; did you mean `{}`?", nearest(&kebab_case(key), valid)))
    }

    fn program(&self, key: &str) -> Outcome<ProgramSettings> {
        let mut program = ProgramSettings::default();
        for (key, node) in self.table(key)? {
            match kebab_case(key).as_str() {
                "name" => _ = node.text(key)?,
                "files" => program.files = node.list(key, Self::text)?,
                "flags" => program.flags = node.list(key, Self::text)?,
                "entry-points" => program.entry_points = node.list(key, Self::text)?,
                _ => return node.unknown_key(key, ["name", "files", "flags", "entry-points"]),
            }
        }
        if program.files.is_empty() { self.wrong("this program has no `files`".into()) } else { Ok(program) }
    }

    fn models(&self, key: &str) -> Outcome<Models> {
        let mut models = Models::default();
        for (names, node) in self.table(key)? {
            let model = Model::parse(&node.text(names)?).or_else(|error| match error {
                ModelError::UnknownVerb(verb) => node
                    .wrong(format!("there is no effect `{verb}`; did you mean `{}`?", nearest(&verb, models::verbs()))),
                ModelError::Other(message) => node.wrong(format!("in the model of `{names}`: {message}")),
            })?;
            models.extend(names.split_whitespace().map(|name| (Name::new(name), model.clone())));
        }
        Ok(models)
    }

    fn settings(&self, from_editor: bool) -> Outcome<Settings> {
        let mut settings = Settings::default();
        for (key, node) in self.table("racelens")? {
            match kebab_case(key).as_str() {
                "version" if matches!(node.value, Value::Number(1)) => {}
                "version" => return node.wrong("this release reads only `version = 1`".into()),
                "format" => settings.format = Some(node.choice(key)?),
                "memory-model" => settings.memory_model = Some(node.choice(key)?),
                "checks" => settings.checks = node.list(key, Self::choice)?,
                "without" => settings.without = node.list(key, Self::choice)?,
                "all" => settings.all = Some(node.truth(key)?),
                "flags" => settings.flags = node.list(key, Self::text)?,
                "compile-commands" => settings.compile_commands = Some(node.text(key)?.into()),
                "exclude" => settings.exclude = node.list(key, Self::text)?,
                "entry-points" => settings.entry_points = node.list(key, Self::text)?,
                "program" => settings.programs = node.list(key, Self::program)?,
                "models" => settings.models = node.models(key)?,
                name if !from_editor && EDITOR_KEYS.contains(&name) => {
                    return node
                        .wrong(format!("`{key}` belongs in your own editor's settings, not in a project's file"));
                }
                "compiler" => settings.compiler = Some(node.text(key)?.into()),
                "analyse" => settings.analyse = Some(node.choice(key)?),
                "inlay-hints" => settings.inlay_hints = Some(node.truth(key)?),
                "code-lens" => settings.code_lens = Some(node.truth(key)?),
                // These are the client's own.
                "server" | "trace" if from_editor => {}
                _ => {
                    return node.unknown_key(
                        key,
                        PROJECT_KEYS.into_iter().chain(EDITOR_KEYS.into_iter().filter(|_| from_editor)),
                    );
                }
            }
        }
        Ok(settings)
    }
}

impl Settings {
    pub fn from_toml(text: &str) -> Outcome<Self> {
        let lines = text::Lines::new(text);
        let table = DeTable::parse(text).map_err(|error| SettingsError {
            line: Some(error.span().map_or(1, |span| lines.line_of(span.start) + 1)),
            message: error.message().to_owned(),
        })?;
        Node::from_toml(&DeValue::Table(table.into_inner()), 0, &lines).settings(false)
    }

    pub fn from_editor(value: &serde_json::Value) -> Outcome<Self> {
        Node::from_json(value.get("racelens").unwrap_or(value)).settings(true)
    }

    /// The settings in a folder. It need not have any.
    pub fn load(root: &Path) -> anyhow::Result<Self> {
        let path = root.join(FILE_NAME);
        let Some(text) =
            crate::project::disk::read_text(&path).with_context(|| format!("can't read {}", path.display()))?
        else {
            return Ok(Self::default());
        };
        Self::from_toml(&text)
            .map_err(|error| anyhow!("{}:{}: {}", path.display(), error.line.unwrap_or(1), error.message))
    }

    /// The least certainty that is shown.
    pub fn least(&self) -> Certainty {
        if self.all == Some(true) { Certainty::Possible } else { Certainty::Likely }
    }

    /// These settings, with those that `stronger` has set put over them. Lists add up.
    pub fn under(mut self, stronger: Self) -> Self {
        self.checks.extend(stronger.checks);
        self.without.extend(stronger.without);
        self.flags.extend(stronger.flags);
        self.exclude.extend(stronger.exclude);
        self.entry_points.extend(stronger.entry_points);
        self.programs.extend(stronger.programs);
        self.models.extend(stronger.models);
        Self {
            format: stronger.format.or(self.format),
            memory_model: stronger.memory_model.or(self.memory_model),
            all: stronger.all.or(self.all),
            compile_commands: stronger.compile_commands.or(self.compile_commands),
            compiler: stronger.compiler.or(self.compiler),
            analyse: stronger.analyse.or(self.analyse),
            inlay_hints: stronger.inlay_hints.or(self.inlay_hints),
            code_lens: stronger.code_lens.or(self.code_lens),
            ..self
        }
    }
}
