//! Takes the words of a command line to flags, each under one name, however it is spelled.

use std::path::Path;

use super::disk;

/// Response files inside one another, and in all.
const MAX_RESPONSE_DEPTH: usize = 8;
const MAX_RESPONSE_FILES: usize = 64;

/// The flags that have a value, each with its other spellings. A value is the next word, or is attached: to a long name, by `=`.
const VALUED: [&[&str]; 23] = [
    &["-D", "--define-macro"],
    &["-U", "--undefine-macro"],
    &["-I", "--include-directory"],
    &["-include-pch"],
    &["-include", "--include"],
    &["-imacros", "--imacros"],
    &["-iquote"],
    &["-idirafter", "--include-directory-after", "-isystem-after"],
    &["-isystem"],
    &["-iprefix", "--include-prefix"],
    &["-iwithprefixbefore", "--include-with-prefix-before"],
    &["-iwithprefix", "--include-with-prefix", "--include-with-prefix-after"],
    &["-iwithsysroot"],
    &["-ivfsoverlay"],
    &["--sysroot", "-isysroot"],
    &["--target", "-target"],
    &["-std", "--std"],
    &["-specs", "--specs"],
    &["-B", "--prefix"],
    &["-o", "--output"],
    &["-x", "--language"],
    &["--param"],
    // These mean nothing here.
    &["-MF", "-MT", "-MQ", "-MJ", "-Xlinker", "-Xassembler", "-mllvm", "-arch", "-L", "-l", "-T", "-z", "-framework"],
];

pub(super) enum Flag {
    /// By its first spelling.
    Valued(&'static str, String),
    /// A flag with no value of its own, or a file.
    Lone(String),
    /// A response file that is missing, or is past the bounds.
    Unread(String),
}

/// The name of the flag that a word starts, and its value if that is attached.
fn valued(word: &str) -> Option<(&'static str, Option<&str>)> {
    let spellings = VALUED.iter().flat_map(|all| all.iter().map(|spelling| (all[0], *spelling)));
    spellings.into_iter().find_map(|(name, spelling)| match word.strip_prefix(spelling)? {
        "" => Some((name, None)),
        rest if spelling.starts_with("--") || matches!(name, "-std" | "-specs") => {
            Some((name, Some(rest.strip_prefix('=')?)))
        }
        rest => Some((name, Some(rest))),
    })
}

/// The words with those of their response files in place. One that can't be read stays as it is.
pub(super) fn expanded(directory: &Path, words: &[String], split: fn(&str) -> Option<Vec<String>>) -> Vec<String> {
    let mut pending = Vec::from_iter(words.iter().rev().map(|word| (word.clone(), 0)));
    let (mut all, mut files) = (Vec::new(), 0);
    while let Some((word, depth)) = pending.pop() {
        let name = word.strip_prefix('@').filter(|_| depth < MAX_RESPONSE_DEPTH && files < MAX_RESPONSE_FILES);
        let text = name.and_then(|name| disk::read_source(&disk::join_lexically(directory, name)).ok()?);
        match text.and_then(|(text, _)| split(&text)) {
            Some(inner) => {
                files += 1;
                pending.extend(inner.into_iter().rev().map(|word| (word, depth + 1)));
            }
            None => all.push(word),
        }
    }
    all
}

pub(super) fn flags(directory: &Path, words: &[String]) -> Vec<Flag> {
    let words = expanded(directory, words, shlex::split);
    let passed_on = words.iter().flat_map(|word| match word.strip_prefix("-Wp,") {
        // Only there do these take a file.
        Some(passed) if passed.starts_with("-MD,") || passed.starts_with("-MMD,") => {
            passed.split(',').skip(2).collect()
        }
        Some(passed) => passed.split(',').collect(),
        None if matches!(word.as_str(), "-Xclang" | "-Xpreprocessor") => Vec::new(),
        None => vec![word.as_str()],
    });
    let (mut words, mut flags) = (passed_on, Vec::new());
    while let Some(word) = words.next() {
        flags.push(match (word.strip_prefix('@'), valued(word)) {
            (Some(name), _) => Flag::Unread(name.to_owned()),
            (_, Some((name, value))) => {
                Flag::Valued(name, value.or_else(|| words.next()).unwrap_or_default().to_owned())
            }
            _ if word == "--ansi" => Flag::Lone("-ansi".into()),
            _ if word == "--no-standard-includes" => Flag::Lone("-nostdinc".into()),
            _ if word == "--optimize" => Flag::Lone("-O".into()),
            _ => Flag::Lone(word.replacen("--optimize=", "-O", 1)),
        });
    }
    flags
}
