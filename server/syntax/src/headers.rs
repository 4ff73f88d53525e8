//! Small standard headers, and a target, for a machine with no C compiler.

use std::path::Path;

/// The folder in which the built-in headers appear to be. It is on no disk.
pub const FOLDER: &str = "/<racelens>";

/// The predefined macros of a 64-bit Unix.
pub const PREDEFINED: &str = include_str!("../headers/predefined.h");

const IN_LIBC: &str = "ctype errno fcntl float inttypes limits math memory sched setjmp signal stdarg stddef stdint \
    stdio stdlib string strings sys/stat sys/time sys/types sys/wait time unistd";

/// The text of a built-in header.
pub fn text(path: &Path) -> Option<&'static str> {
    let name = path.strip_prefix(FOLDER).ok()?.to_str()?.strip_suffix(".h")?.replace('\\', "/");
    Some(match &*name {
        "libc" => include_str!("../headers/libc.h"),
        "pthread" | "semaphore" => include_str!("../headers/pthread.h"),
        "threads" => include_str!("../headers/threads.h"),
        "stdatomic" => include_str!("../headers/stdatomic.h"),
        "assert" => include_str!("../headers/assert.h"),
        "stdbool" => "#define bool _Bool\n#define true 1\n#define false 0\n",
        "stdalign" => "",
        "stdnoreturn" => "#define noreturn _Noreturn\n",
        _ if IN_LIBC.split_whitespace().any(|known| known == name) => "#include <libc.h>\n",
        _ => return None,
    })
}
