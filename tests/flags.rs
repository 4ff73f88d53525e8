//! A flag means what it means to the compiler, or is a gap that names it.

use serde_json::{Value, json};

use crate::support::*;

/// A program that races only where a condition of the preprocessor holds.
pub fn racy_if(condition: &str) -> String {
    RACY.replace("\tcount++;", &format!("#if {condition}\ncount++;\n#endif"))
}

#[track_caller]
pub fn assert_race_and_no_gap(report: &Value) {
    assert_eq!((subjects(report), &report["gaps"]), (vec!["count"], &json!([])));
}

fn with_command(folder: &Folder, command: &str) -> Value {
    folder
        .write("compile_commands.json", json!([{"directory": ".", "file": "main.c", "command": command}]).to_string());
    folder.check(&[])
}

#[test]
fn a_flag_defines_the_macros_that_it_does_for_the_compiler() {
    let cases = [
        ("-O2", "__OPTIMIZE__"),
        ("-Os -D_FORTIFY_SOURCE=2", "__OPTIMIZE_SIZE__"),
        ("-fopenmp", "_OPENMP"),
        ("-fPIC", "__PIC__ == 2 && !defined __PIE__"),
        ("-fexceptions", "__EXCEPTIONS"),
        ("--std=c99", "__STDC_VERSION__ == 199901"),
        ("--std c99", "__STDC_VERSION__ == 199901"),
        ("--define-macro=ON --define-macro TOO=2", "ON && TOO == 2"),
        ("--include=on.h", "ON"),
        ("--include on.h", "ON"),
        ("--imacros=on.h", "ON"),
        ("-iprefix root/ -iwithprefix headers", "__has_include(<deep.h>)"),
        ("-iprefix root/ -iwithprefixbefore headers", "__has_include(<deep.h>)"),
        ("-I=/headers --sysroot=root", "__has_include(<deep.h>)"),
    ];
    for (flags, condition) in cases {
        let text = racy_if(condition).replace("#include <pthread.h>", "typedef long pthread_t;");
        let files = [("main.c", &*text), ("on.h", "#define ON 1\n"), ("root/headers/deep.h", "")];
        let folder = Folder::new(&files);
        assert_eq!(subjects(&folder.check(&[])), [""; 0], "{flags}");
        assert_race_and_no_gap(&with_command(&folder, &format!("cc {flags} -c main.c")));
    }
}

#[test]
fn an_optimised_build_reads_the_system_headers_with_no_gap() {
    let headers = ["ctype", "fcntl", "poll", "stdio", "stdlib", "string", "unistd", "wchar", "sys/socket"];
    let uses =
        "char text[9]; snprintf(text, 9, \"%d\", atoi(\"1\")); read(0, text, tolower(*text)); putchar(*text); count++;";
    let text =
        String::from_iter(headers.map(|name| format!("#include <{name}.h>\n"))) + &RACY.replace("count++;", uses);
    assert_race_and_no_gap(&with_command(&Folder::new(&[("main.c", &text)]), "cc -O2 -D_FORTIFY_SOURCE=2 -c main.c"));
}

#[test]
fn a_flag_changes_the_types_that_it_does_for_the_compiler() {
    let cases = [
        ("-fshort-enums", "enum colour { RED };", "sizeof(enum colour) == 1"),
        ("-fpack-struct", "struct pair { char a; long b; };", "sizeof(struct pair) == 1 + sizeof(long)"),
        ("-fpack-struct=2", "struct pair { char a; int b; };", "sizeof(struct pair) == 6"),
        ("-fshort-wchar", "", "sizeof(L\"a\") == 4"),
        ("-fms-extensions", "struct a { int x; }; struct b { struct a; int y; };", "sizeof(struct b) == 8"),
    ];
    for (flag, types, test) in cases {
        let folder =
            Folder::new(&[("main.c", &format!("#include <assert.h>\n{types}\nint main(void) {{ assert({test}); }}"))]);
        let verdicts = [&[][..], &["--", flag]].map(|args| folder.check(args)["assertions"][0]["status"].clone());
        assert_eq!(verdicts, ["violated", "proved"], "{flag}");
    }
}

#[test]
fn the_flags_of_cl_are_read() {
    let text = racy_if("LEVEL == 2 && ON && _DLL && !defined QUIET && __has_include(<deep.h>)")
        .replace("static int count;", "static unsigned __int64 count;");
    let folder = Folder::new(&[("main.c", &text), ("on.h", "#define ON 1\n"), ("my headers/sub/deep.h", "")]);
    folder.write("more.rsp", "/I\"my headers\\sub\"");
    for compiler in [r"C:\VS\bin\cl.exe", "clang-cl"] {
        let flags = "/nologo /W4 /O2 /MD /DLEVEL=2 -DQUIET /U QUIET /FIon.h @more.rsp /vmg /Foout\\main.obj /c main.c";
        folder.write(
            "compile_commands.json",
            json!([{"directory": ".", "file": "main.c", "command": format!("{compiler} {flags}")}]).to_string(),
        );
        let report = folder.check(&["--compiler", "cc"]);
        assert_eq!(subjects(&report), ["count"]);
        assert_eq!(each(&report["gaps"], "message"), ["the flag `-vmg` is not followed"]);
    }
}

#[test]
fn what_is_not_followed_is_a_gap_that_names_it() {
    let cases = [
        ("cc @missing.rsp -c main.c", "`@missing.rsp`"),
        ("cc -mno-such-thing -c main.c", "`-mno-such-thing`"),
        ("cc -funsigned-bitfields -c main.c", "`-funsigned-bitfields`"),
        ("cc --no-such-flag -c main.c", "`--no-such-flag`"),
        ("/opt/sdk/nochip-none-elf-gcc -c main.c", "`nochip-none-elf-gcc`"),
        ("armcc -c main.c", "`armcc`"),
    ];
    let folder = Folder::new(&[("main.c", "int main(void) { return 0; }")]);
    for (command, name) in cases {
        let gaps = with_command(&folder, command)["gaps"].take();
        assert!(each(&gaps, "message").iter().any(|message| message.contains(name)), "{command}: {gaps}");
    }
    assert_eq!(with_command(&folder, "cc -g3 -Wall -MD -MF a.d -pipe -fno-common -o a.o -c main.c")["gaps"], json!([]));
}

#[cfg(target_arch = "x86_64")]
#[test]
fn a_flag_that_the_compiler_refuses_does_not_take_the_others_with_it() {
    let text = racy_if("__SIZEOF_POINTER__ == 4").replace("#include <pthread.h>", "typedef long pthread_t;");
    let report = with_command(&Folder::new(&[("main.c", &text)]), "cc -m32 -mno-such-thing -c main.c");
    assert_eq!((subjects(&report), items(&report["gaps"]).len()), (vec!["count"], 1));
}

#[test]
fn compile_flags_txt_has_the_flags_of_every_file() {
    let text = racy_if("ON && __has_include(<deep.h>)");
    let folder = Folder::new(&[("src/main.c", &text), ("my headers/deep.h", "")]);
    folder.write("compile_flags.txt", "-DON\r\n\r\n-I\r\nmy headers\r\n");
    for args in [&[][..], &["src/main.c"], &["-p", "."]] {
        assert_race_and_no_gap(&folder.check(args));
    }
}
