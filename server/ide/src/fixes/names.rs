//! The parts of the name of a lock or of some data, such as `struct table.lock[*]`.

use racelens_syntax::Name;

/// The words of a name or an expression, less those in its indices.
pub(super) fn words(name: &str) -> impl Iterator<Item = &str> {
    let outside_indices = name.split(['[', ']']).step_by(2);
    let words = outside_indices.flat_map(|part| part.split(|c: char| !c.is_alphanumeric() && c != '_'));
    words.filter(|word| !word.is_empty())
}

/// The last word of a lock's name or expression: `lock` for `&table->lock` and for `struct table.lock[*]`.
pub(super) fn last_word(lock: &str) -> &str {
    words(lock).last().unwrap_or(lock)
}

/// Whether a name ends with `.member`.
pub(super) fn ends_with_member(name: &str, member: Name) -> bool {
    name.ends_with(&format!(".{member}"))
}
