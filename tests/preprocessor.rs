//! The preprocessor against `gcc -E`, token for token.

use std::process::Command;

use racelens::project::{Loader, Root};
use racelens::settings::Settings;
use racelens_syntax::{lexer, unit};

use crate::support::*;

const HEADERS: &str = "aio arpa/inet assert complex cpio ctype dirent dlfcn errno fcntl fenv float fmtmsg fnmatch ftw glob \
    grp iconv inttypes iso646 langinfo libgen limits locale math monetary mqueue net/if netdb netinet/in netinet/tcp \
    nl_types poll pthread pwd regex sched search semaphore setjmp signal spawn stdalign stdarg stdatomic stdbool stddef \
    stdint stdio stdlib stdnoreturn string strings sys/ipc sys/mman sys/msg sys/resource sys/select sys/sem sys/shm \
    sys/socket sys/stat sys/statvfs sys/time sys/times sys/types sys/uio sys/un sys/utsname sys/wait syslog tar termios \
    tgmath threads time uchar ulimit unistd utime utmpx wchar wctype wordexp";

fn every_header() -> String {
    HEADERS.split_whitespace().map(|name| format!("#include <{name}.h>\n")).collect()
}

#[track_caller]
fn assert_agrees(folder: &Folder, flags: &[&str]) -> usize {
    let path = folder.path.join("main.c");
    let gcc = run(Command::new("gcc").args(["-E", "-P", "-w"]).args(flags).arg("./main.c").current_dir(&folder.path));
    assert_eq!(gcc.status, 0, "{}", gcc.stderr);
    let without_pragmas: String =
        gcc.stdout.split_inclusive('\n').filter(|line| !line.trim_start().starts_with("#pragma")).collect();
    let expected: Vec<_> = lexer::lex(&without_pragmas).lexemes.iter().map(|lexeme| lexeme.text).collect();

    let settings = Settings {
        flags: flags.iter().map(|flag| flag.to_string()).collect(),
        compiler: Some("gcc".into()),
        ..Settings::default()
    };
    let mut loader = Loader::default();
    let root = Root::open(folder.path.clone(), settings).unwrap();
    let unit = loader.project(String::new(), &root, &Default::default(), &[path]).unwrap().units(&loader.db)[0];
    let (tokens, problems) = unit::preprocessed(&loader.db, unit);
    assert_eq!(problems, []);
    let found: Vec<_> = tokens.iter().map(|token| token.text()).collect();
    let same = found.iter().zip(&expected).take_while(|(a, b)| a == b).count();
    let around = |all: &[racelens_syntax::Name]| all[same.saturating_sub(8)..(same + 8).min(all.len())].to_vec();
    assert_eq!(around(&found), around(&expected));
    same
}

#[test]
fn every_c_and_posix_header() {
    let uses =
        "int f(int x) { assert(x > 0); return isnan(sqrt(x)) + WEXITSTATUS(errno) + INT_MAX + atomic_load(&x); }\n";
    let folder = Folder::new(&[("main.c", &(every_header() + uses))]);
    for flags in [
        &[][..],
        &["-D_GNU_SOURCE"],
        &["-std=c11", "-D_XOPEN_SOURCE=700"],
        &["-std=gnu2x", "-D_FILE_OFFSET_BITS=64", "-pthread"],
    ] {
        assert!(assert_agrees(&folder, flags) > 20_000);
    }
}

#[test]
fn every_declaration_in_those_headers_parses() {
    let folder = Folder::new(&[("all.c", &(every_header() + "#include <immintrin.h>\nint main(void) {}\n"))]);
    // As one file of the project's own, every item is parsed and given its type.
    let text = run(Command::new("gcc").args(["-E", "-D_GNU_SOURCE", "all.c"]).current_dir(&folder.path)).stdout;
    folder.write("main.i", text);
    assert_eq!(folder.check(&["main.i"])["gaps"], serde_json::json!([]));
}

#[test]
fn the_corners_of_macro_expansion() {
    let source = r##"
#define SELF SELF + PING
#define PING PONG
#define PONG PING SELF
#define ID(x) x
#define LATE(f) f EMPTY() (1)
#define EMPTY()
#define TAIL(x) x * NEXT
#define NEXT(x) TAIL(x)
SELF ID(ID)(2) LATE(ID) ID(LATE(ID)) TAIL(2)(9) ID
(3) ID;
#define STR(...) #__VA_ARGS__
#define XSTR(...) STR(__VA_ARGS__)
#define CAT(a, b) a ## b
#define CAT3(a, b, c) [a ## b ## c]
STR(  a  +b, "q\"\n" '\\' ) STR() XSTR(-ID(a)+ ID( b )EMPTY() c) XSTR(CAT(<, <=) CAT(1e, +) CAT(L, "w"))
CAT3(,,) CAT3(a,,c) CAT3(,b,) CAT3(1 2,3 4,5) CAT(I, D)(7) CAT(SELF, )
#define LOG(f, ...) p(f, ## __VA_ARGS__)
#define NAMED(f, rest...) p(f , ## rest)
#define ONLY(...) p(0, ## __VA_ARGS__)
#define OPT(a, ...) a __VA_OPT__(, [__VA_ARGS__] a ## a) #__VA_OPT__(a b) x ## __VA_OPT__(y)
LOG(1) LOG(1,) LOG(1, SELF, 3) NAMED(1) NAMED(1, 2) ONLY() ONLY(1) OPT(q) OPT(q, EMPTY()) OPT(q, 1, 2)
#define HAS(x) defined(x)
#if -1 < 0u || (2 || 1 / 0) != 1 || '\377' > 0 || !defined ID || UNDEFINED || (0 ? 1 : 2, 0)
wrong
#elif __has_include(<stdio.h>) && !__has_include("absent.h") && __has_attribute(packed) && 1 << 62 > 0
right __COUNTER__ __COUNTER__ __LINE__ __INCLUDE_LEVEL__
#else
#error don't
#endif
#pragma push_macro("ID")
#undef ID
ID(1) _Pragma("pop_macro(\"ID\")") ID(2)
ID(
#ifdef ID
inside
#endif
)
#define HEADER <layer.h>
#include HEADER
#include "once.h"
#include "./once.h"
%:define DIGRAPH(a) <: %:a :>
DIGRAPH(z) spl\
iced
#line 100 "other.c"
__LINE__ __FILE__
"##;
    let files = [
        ("main.c", source),
        ("a/layer.h", "upper\n#include_next <layer.h>\n"),
        ("b/layer.h", "lower __INCLUDE_LEVEL__"),
        ("once.h", "#pragma once\nonce\n"),
    ];
    assert!(assert_agrees(&Folder::new(&files), &["-Ia", "-I", "b"]) > 100);
}
