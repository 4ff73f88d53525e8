//! Files as people save them, wrong input, and input past the limits.

use crate::support::*;

#[test]
fn the_way_a_file_is_saved_changes_nothing() {
    let source = RACY.replace("\tcount++", "\t/* né */ count++");
    let clean = Folder::new(&[("main.c", &source)]).check(&[]);
    let utf16 = |order: fn(u16) -> [u8; 2]| format!("\u{FEFF}{source}").encode_utf16().flat_map(order).collect();
    let forms: [Vec<u8>; 7] = [
        source.replace('\n', "\r\n").into(),
        source.replace('\n', "\r").into(),
        format!("\u{FEFF}{source}").into(),
        source.chars().map(|c| c as u8).collect(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        source.trim_end().into(),
    ];
    assert_eq!(subjects(&clean), ["count"]);
    for bytes in forms {
        let folder = Folder::new(&[]);
        folder.write("main.c", bytes);
        assert_eq!(folder.check(&[]), clean);
        assert!(folder.run(&["check"]).stdout.contains("/* né */ count++"));
    }
}

#[test]
fn paths_may_have_spaces_and_accents() {
    let report = Folder::new(&[("mes sources/été.c", "#include \"en tête.h\"\n"), ("mes sources/en tête.h", RACY)])
        .check(&["mes sources"]);
    assert_eq!(report["findings"][0]["sites"][0]["file"], "mes sources/en tête.h");
}

#[test]
fn what_can_not_be_checked_is_refused_with_its_cause() {
    let folder = Folder::new(&[
        ("binary.c", "\x7FELF\0\0\x01"),
        ("empty/notes.txt", ""),
        ("db/compile_commands.json", "[{\"file\": \n"),
    ]);
    folder.run(&["check", "absent.c"]).assert_refused("absent.c: it does not exist");
    folder.run(&["check", "binary.c"]).assert_refused("binary.c: it is a binary file");
    folder.run(&["check", "empty"]).assert_refused("no C file in");
    folder.run(&["check", "-p", "db"]).assert_refused("compile_commands.json: EOF while parsing a value at line 2");
    folder.run(&["check", "-p", "empty"]).assert_refused("compile_commands.json: it does not exist");
    folder.run(&["check", "--frobnicate"]).assert_refused("--frobnicate");
    folder.run(&["check", "--memory-model", "arm"]).assert_refused("tso");
    std::fs::File::create(folder.path.join("huge.c")).unwrap().set_len(65 << 20).unwrap();
    folder.run(&["check", "huge.c"]).assert_refused("larger than 64 MiB");
}

/// The input becomes a gap of this kind, and the race after it is still found.
#[track_caller]
fn assert_survives(files: &[(&str, &str)], text: &str, kind: &str) {
    let folder = Folder::new(files);
    folder.write("main.c", format!("{text}\n{RACY}"));
    let report = folder.check(&["main.c"]);
    assert!(each(&report["gaps"], "kind").contains(&kind), "{}", report["gaps"]);
    assert_eq!(subjects(&report), ["count"]);
}

#[test]
fn a_syntax_error_is_a_gap_at_its_place() {
    let report = Folder::new(&[("main.c", &RACY.replace("\treturn arg;", "\tint x = ;\n\treturn arg;"))]).check(&[]);
    assert_eq!((subjects(&report), &report["gaps"][0]["location"]["line"]), (vec!["count"], &5.into()));
    for broken in [
        "static void *wor",
        "void f(int a,",
        "struct s { int a;",
        "}",
        "int x = (1;",
        "#if\n#endif",
        "#define F(x) x\nint y = F(1;",
        "@",
    ] {
        assert_survives(&[], broken, "unparsed");
    }
}

#[test]
fn includes_are_bounded() {
    assert_survives(&[("loop.h", "#include \"loop.h\"\n#include \"loop.h\"\n")], "#include \"loop.h\"", "budget");
    if cfg!(unix) {
        let folder = Folder::new(&[("main.c", &format!("#include \"pipe.h\"\n{RACY}"))]);
        assert_eq!(run(std::process::Command::new("mkfifo").arg(folder.path.join("pipe.h"))).status, 0);
        assert_eq!(each(&folder.check(&[])["gaps"], "message"), ["can't include `pipe.h`: it is not a regular file"]);
    }
}

#[test]
fn macro_expansion_is_bounded() {
    let doubling: String = (1..60).map(|n| format!("#define M{n} M{0} M{0}\n", n - 1)).collect();
    assert_survives(&[], &format!("#define M0 1 +\n{doubling}int x = M59 1;"), "budget");
    let nested =
        |name: &str, depth: usize| format!("int x = {}a{};", format!("{name}(").repeat(depth), ")".repeat(depth));
    assert_survives(&[], &format!("#define ID(x) x\n{}", nested("ID", 20_000)), "budget");
    assert_survives(&[], &format!("#define C(x) x##x\n#define D(x) C(x)\n{}", nested("D", 60)), "budget");
}

#[test]
fn nesting_is_bounded() {
    let deep = 50_000;
    assert_survives(&[], &format!("int x = {}1{};", "(".repeat(deep), ")".repeat(deep)), "budget");
    assert_survives(&[], &format!("void f(void) {}{}", "{".repeat(deep), "}".repeat(deep)), "budget");
    assert_survives(&[], &format!("int x = {}1;", "1 + ".repeat(deep)), "budget");
    assert_survives(&[], &format!("int {}x;", "*".repeat(deep)), "budget");
    assert_survives(&[], &format!("#if {}1\n#endif", "!".repeat(deep)), "unparsed");
}

#[test]
fn long_chains_within_the_limits_are_analysed() {
    let length = 3000;
    let types: String = (1..length).map(|n| format!("typedef t{} t{n};\n", n - 1)).collect();
    let calls: String = (1..length).map(|n| format!("static void f{n}(void) {{ f{}(); }}\n", n - 1)).collect();
    let arms: String = (0..1000).map(|n| format!("if (k == {n}) {{}} else ")).collect();
    let start = format!(
        "typedef int t0;\n{types}static t{} count, k;\nstatic void f0(void) {{ {arms} count++; }}\n{calls}",
        length - 1
    );
    let report = Folder::new(&[(
        "main.c",
        &RACY.replace("\tcount++", &format!("f{}()", length - 1)).replace("static int count;", &start),
    )])
    .check(&[]);
    assert_eq!((subjects(&report), items(&report["gaps"]).len()), (vec!["count"], 0));
}

#[test]
fn text_from_a_file_can_not_steer_the_terminal() {
    let run = Folder::new(&[(
        "main.c",
        &format!("#error \x1B[2J\n{}", RACY.replace("count++;", "count++; // \x1B[31m\u{202E}")),
    )])
    .run(&["check"]);
    assert!(
        run.stdout.contains("#error") && run.stdout.contains("count++") && !run.stdout.contains(['\x1B', '\u{202E}'])
    );
}

#[test]
fn arithmetic_on_a_struct_spoils_nothing_else() {
    for mistake in ["s++", "--s", "s += 1", "s = -s", "s = s + s"] {
        let source = RACY.replace("\tcount++;", &format!("struct {{ int a; }} s; {mistake}; count++;"));
        assert_eq!(subjects(&Folder::new(&[("main.c", &source)]).check(&[])), ["count"], "{mistake}");
    }
}
