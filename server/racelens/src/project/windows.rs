//! Command lines from Windows, and the flags of `cl` and `clang-cl` as GCC would spell them.

use std::path::Path;

use super::spelling;

/// What `cl` has as keywords, and what it does with no flag.
const IMPLIED: [&str; 12] = [
    "-fms-extensions",
    "-D__int8=char",
    "-D__int16=short",
    "-D__int32=int",
    "-D__int64=long long",
    "-D__cdecl=",
    "-D__stdcall=",
    "-D__fastcall=",
    "-D__vectorcall=",
    "-D__forceinline=inline",
    "-D__unaligned=",
    "-D__declspec(x)=__attribute__((x))",
];
/// The flags that have a value, attached or in the next word, and what they are to GCC.
const VALUED: [(&str, &str); 7] = [
    ("D", "-D"),
    ("U", "-U"),
    ("I", "-I"),
    ("FI", "-include"),
    ("external:I", "-isystem"),
    ("imsvc", "-isystem"),
    ("Fo", "-o"),
];
/// The starts of the flags for warnings, debugging, output files and code generation.
const HARMLESS_STARTS: &str = "nologo c W w O G F Z E R Y M Q analyze bigobj diagnostics errorReport external: fp: fsanitize guard: \
    permissive sdl showIncludes source-charset utf-8 validate-charset volatile:iso arch:";

/// Whether a command line is split by the rules of Windows, where a backslash is mostly itself.
pub(super) fn is_command(command: &str) -> bool {
    let program = command.trim_start().trim_start_matches('"');
    let first = program.split([' ', '"']).next().unwrap_or_default();
    has_drive(program) || first.to_ascii_lowercase().ends_with(".exe") || is_cl(first)
}

pub(super) fn has_drive(path: &str) -> bool {
    matches!(path.as_bytes(), [drive, b':', b'/' | b'\\', ..] if drive.is_ascii_alphabetic())
}

pub(super) fn is_cl(program: &str) -> bool {
    let name = program.rsplit(['/', '\\']).next().unwrap_or_default().to_ascii_lowercase();
    let name = name.trim_end_matches(".exe");
    name == "cl" || name.starts_with("clang-cl") || name == "--driver-mode=cl"
}

/// As the C library of Windows splits it: backslashes are special only before a quote.
pub(super) fn split(command: &str) -> Option<Vec<String>> {
    let (mut words, mut word) = (Vec::new(), None::<String>);
    let (mut is_quoted, mut backslashes) = (false, 0);
    for c in command.chars().chain([' ']) {
        if c == '\\' {
            backslashes += 1;
            continue;
        }
        let pending = std::mem::take(&mut backslashes);
        if pending > 0 {
            word.get_or_insert_default().push_str(&"\\".repeat(if c == '"' { pending / 2 } else { pending }));
        }
        if c == '"' && pending % 2 == 0 {
            is_quoted = !is_quoted;
            word.get_or_insert_default();
        } else if c.is_whitespace() && !is_quoted {
            words.extend(word.take());
        } else {
            word.get_or_insert_default().push(c);
        }
    }
    (!is_quoted).then_some(words)
}

fn lone(flag: &str) -> Option<Vec<String>> {
    let same: &[&str] = match flag {
        "J" => &["-funsigned-char"],
        "X" => &["-nostdinc"],
        "u" => &["-undef"],
        "TC" => &["-xc"],
        "TP" => &["-xc++"],
        "MT" => &["-D_MT"],
        "MTd" => &["-D_MT", "-D_DEBUG"],
        "MD" => &["-D_MT", "-D_DLL"],
        "MDd" => &["-D_MT", "-D_DLL", "-D_DEBUG"],
        "Zp" => &["-fpack-struct"],
        "std:clatest" => &["-std=c2x"],
        _ if flag.starts_with("openmp") => &["-fopenmp"],
        _ if flag.starts_with("Tc") => &["-xc"],
        _ if flag.starts_with("Tp") => &["-xc++"],
        _ if let Some(most) = flag.strip_prefix("Zp") => return Some(vec![format!("-fpack-struct={most}")]),
        _ if let Some(standard) = flag.strip_prefix("std:") => return Some(vec![format!("-std={standard}")]),
        _ if let Some(passed) = flag.strip_prefix("clang:") => return Some(vec![passed.to_owned()]),
        _ if HARMLESS_STARTS.split_whitespace().any(|start| flag.starts_with(start)) => &[],
        _ => return None,
    };
    Some(same.iter().map(|word| (*word).to_owned()).collect())
}

/// `source` is the file that is compiled, whose path may look like a flag. A flag that is not known goes on with a `-`.
pub(super) fn translated(directory: &Path, words: &[String], source: &Path) -> Vec<String> {
    let words = spelling::expanded(directory, words, split);
    let (mut words, mut all) = (words.iter(), Vec::from(IMPLIED.map(str::to_owned)));
    while let Some(word) = words.next().filter(|word| !matches!(word.as_str(), "/link" | "-link" | "--")) {
        let is_source = Path::new(word).file_name() == source.file_name() && !word.starts_with("/T");
        let Some(flag) = word.strip_prefix(['/', '-']).filter(|_| !is_source) else {
            all.push(word.clone());
            continue;
        };
        match VALUED.iter().find_map(|(name, gcc)| Some((*gcc, flag.strip_prefix(name)?.trim_start_matches(':')))) {
            Some((name, attached)) => {
                let value = if attached.is_empty() { words.next().map_or("", String::as_str) } else { attached };
                let is_path = !matches!(name, "-D" | "-U");
                all.extend([name.to_owned(), if is_path { value.replace('\\', "/") } else { value.to_owned() }]);
            }
            None => all.extend(lone(flag).unwrap_or_else(|| vec![format!("-{flag}")])),
        }
    }
    all
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_backslash_is_special_only_before_a_quote() {
        let words = super::split(r#"C:\bin\cl.exe /I"my dir\\" /DA=\"x\" "" b"#).unwrap();
        assert_eq!(words, [r"C:\bin\cl.exe", r"/Imy dir\", r#"/DA="x""#, "", "b"]);
        assert_eq!(super::split("cl \"open"), None);
    }
}
