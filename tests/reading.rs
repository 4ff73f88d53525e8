//! After an edit, a file is read only as far as it must be, and its items are those of a fresh reading.

use std::path::Path;
use std::sync::Arc;

use racelens_syntax::items::Item;
use racelens_syntax::{Db, Unit, unit};

use crate::incremental::{Session, flags};

const MAIN: &str = r#"#include <assert.h>
#define TWICE(x) (x) + (x)
#define END }
typedef int count;
static count total;
int first(int n) { return TWICE(n) + total; }
#define LIMIT 3
#include "middle.h"
int second(int n) {
#if LIMIT > 2
  total += LIMIT;
#else
  total -= 1;
#endif
  return n;
}
#pragma pack(2)
struct pair { char a; count b; };
int third(void) { return middle + TWICE(2); END
#undef LIMIT
#if __has_include("later.h")
int later;
#endif
int fourth(int n) { assert(n); return __LINE__; }
int last(count n) { return n * LIMIT; }
"#;
const MIDDLE: &str = "extern count middle;\n";

fn session() -> (Session, Unit) {
    let session = Session::new(&[("main.c", MAIN.into()), ("middle.h", MIDDLE.into())]);
    let unit = session.project.units(&session.db)[0];
    (session, unit)
}

/// The functions that an edit has split off again.
fn read_again(old: &str, new: &str) -> Vec<&'static str> {
    let (mut session, unit) = session();
    let item = |session: &Session, name: &str| -> Arc<Item> {
        unit::index(&session.db, unit).definition(racelens_syntax::Name::new(name)).unwrap().0.item.clone()
    };
    let before = ["first", "second", "third", "fourth", "last"].map(|name| (name, item(&session, name)));
    session.set("main.c", &MAIN.replacen(old, new, 1));
    before.iter().filter(|(name, old)| !Arc::ptr_eq(old, &item(&session, name))).map(|(name, _)| *name).collect()
}

#[test]
fn an_edit_inside_a_function_reads_that_function_alone() {
    assert_eq!(read_again("+ total;", "+ total * 2;"), ["first"]);
    assert_eq!(read_again("return n;", "return -n;"), ["second"]);
    assert_eq!(read_again("n * LIMIT", "n"), ["last"]);
}

#[test]
fn an_edit_to_a_macro_a_declaration_or_a_line_number_reads_from_there_on() {
    assert_eq!(read_again("#undef LIMIT", "#undef TWICE"), ["third", "fourth", "last"]);
    assert_eq!(read_again("struct pair", "typedef int n; struct pair"), ["third", "fourth", "last"]);
    assert_eq!(read_again("return n;", "return\n-n;"), ["second", "third", "fourth", "last"]);
}

const SNIPPETS: [&str; 24] = [
    " ",
    "\n",
    "total++;",
    "{",
    "}",
    "(",
    ")",
    ";",
    "/*",
    "*/",
    "TWICE",
    "TWICE(1)",
    "END",
    "__LINE__",
    "__COUNTER__",
    "typedef int total;",
    "int more(void) { return 0; }",
    "\n#define total 1\n",
    "\n#if 0\n",
    "\n#endif\n",
    "\n#line 7\n",
    "\n#include \"middle.h\"\n",
    "_Pragma(\"pack(1)\")",
    "#",
];

#[test]
fn after_any_edits_the_items_are_those_of_a_fresh_reading() {
    let (mut random, (mut session, unit)) = (fastrand::Rng::with_seed(21), session());
    let mut text = MAIN.to_owned();
    for _ in 0..1500 {
        let at = random.usize(..text.len());
        match random.u8(..20) {
            0 => session.set("middle.h", random.choice([MIDDLE, "typedef int middle;", "#undef LIMIT\n"]).unwrap()),
            1 => _ = session.db.reload(session.db.file(Path::new("later.h"))),
            2 => session.set("later.h", ""),
            3..9 => text = MAIN.to_owned(),
            9..12 => text.replace_range(at..text.len().min(at + random.usize(1..12)), ""),
            _ => text.insert_str(at, random.choice(SNIPPETS).unwrap()),
        }
        session.set("main.c", &text);
        let fresh = Unit::new(&session.db, unit.file(&session.db), flags());
        assert!(unit::index(&session.db, unit) == unit::index(&session.db, fresh), "{text}");
    }
}
