//! Databases as builds leave them, and the programs that their files make.

use serde_json::{Value, json};

use crate::flags::{assert_race_and_no_gap, racy_if};
use crate::support::*;

fn needs_header() -> Folder {
    let text = format!("#include <config.h>\n{}", racy_if("ON"));
    Folder::new(&[("src/main.c", &text), ("headers/config.h", "#define ON 1\n")])
}

fn database(commands: &[(&str, &str)]) -> String {
    let entry = |&(file, flags): &(&str, &str)| json!({"directory": ".", "file": file, "command": format!("cc {flags} -c {file}")});
    Value::from_iter(commands.iter().map(entry)).to_string()
}

/// The files of each.
fn programs(folder: &Folder) -> Vec<String> {
    let listing = folder.run(&["programs"]).stdout;
    let files = |program: &str| {
        Vec::from_iter(program.lines().skip(1).flat_map(|line| line.split_whitespace().next())).join(" ")
    };
    listing.split("\n\n").map(files).collect()
}

#[test]
fn a_database_from_another_machine_is_moved_to_where_the_files_are() {
    let cases = [
        ("/builds/app/build", "/builds/app/src/main.c", "cc -I/builds/app/headers -c /builds/app/src/main.c"),
        ("/builds/app/build", "../src/main.c", "cc -isystem /builds/app/headers -c ../src/main.c"),
        (r"C:\app\build", r"C:\app\src\main.c", r"C:\bin\gcc.exe -IC:\app\headers -c C:\app\src\main.c"),
    ];
    let folder = needs_header();
    for (directory, file, command) in cases {
        folder.write(
            "compile_commands.json",
            json!([{"directory": directory, "file": file, "command": command}]).to_string(),
        );
        assert_race_and_no_gap(&folder.check(&[]));
    }
}

#[test]
fn a_copy_of_a_tree_is_checked_and_not_the_original() {
    let (original, copy) = (needs_header(), needs_header());
    original.write("src/main.c", "int main(void) { return 0; }");
    let entry = json!({"directory": original.path, "file": "src/main.c", "command": "cc -Iheaders -c src/main.c"});
    copy.write("compile_commands.json", json!([entry]).to_string());
    assert_race_and_no_gap(&copy.check(&[]));
}

#[test]
fn a_build_folder_that_is_gone_still_leads_to_the_sources() {
    let folder = needs_header();
    let entry = json!({"directory": folder.path.join("out/debug"), "file": "../../src/main.c", "command": "cc -I../../headers"});
    folder.write("compile_commands.json", json!([entry]).to_string());
    assert_race_and_no_gap(&folder.check(&[]));
}

#[cfg(unix)]
#[test]
fn links_to_databases_and_to_sources_are_followed_as_the_compiler_would() {
    use std::os::unix::fs::symlink;
    let text = format!("#include \"config.h\"\n{}", racy_if("ON"));
    let folder = Folder::new(&[("shared/main.c", &text), ("board/config.h", "#define ON 1\n")]);
    symlink("../shared/main.c", folder.path.join("board/main.c")).unwrap();
    assert_race_and_no_gap(&folder.check(&["board/main.c"]));
    folder.write("out/compile_commands.json", database(&[("../board/main.c", "")]));
    symlink("out/compile_commands.json", folder.path.join("compile_commands.json")).unwrap();
    for args in [&[][..], &["board"]] {
        assert_race_and_no_gap(&folder.check(args));
    }
}

#[test]
fn the_build_says_which_language_a_file_is_in() {
    let folder = Folder::new(&[("main.inc", RACY), ("gui.cpp", "class A {};"), ("odd.c", "class B {};")]);
    folder.write("compile_commands.json", database(&[("main.inc", "-x c"), ("gui.cpp", ""), ("odd.c", "-xc++")]));
    let report = folder.check(&[]);
    assert_eq!((subjects(&report), items(&report["gaps"]).len()), (vec!["count"], 1));
    assert_eq!(report["gaps"][0]["location"]["file"], "gui.cpp");
    assert!(each(&report["gaps"], "message")[0].starts_with("this file and 1 more are not compiled as C"));
    folder.write("racelens.toml", "exclude = ['gui.cpp', 'odd.c']");
    assert_race_and_no_gap(&folder.check(&[]));
}

#[test]
fn a_file_that_is_built_twice_has_both_builds_unless_they_are_the_same() {
    let fill = "#define JOIN(a, b) a##b\n#define NAME(width) JOIN(fill_, width)\nEXPORT void NAME(WIDTH)(char *p) { *p = 0; }\n";
    let app = "void fill_8(char *), fill_16(char *);\nint main(void) { char c; fill_8(&c); fill_16(&c); return c; }\n";
    let folder = Folder::new(&[("fill.c", fill), ("app.c", app)]);
    let builds = [
        ("app.c", "-o app.p/app.o"),
        ("fill.c", "-DWIDTH=8 -DEXPORT= -o lib8.a.p/fill.o"),
        ("fill.c", "-DWIDTH=16 -DEXPORT= -o lib16.a.p/fill.o"),
        ("fill.c", r#"-DWIDTH=16 -fPIC '-DEXPORT=__attribute__((visibility("default")))' -o lib16.so.p/fill.o"#),
    ];
    folder.write("compile_commands.json", database(&builds));
    assert_eq!(folder.check(&[])["gaps"], json!([]));
    assert_eq!(programs(&folder), ["app.c fill.c fill.c"]);
}

#[test]
fn the_files_that_are_left_over_keep_their_callees() {
    let core = "static int steps;\nint core_step(void) { return 1; }\nvoid core_reset(void) { steps++; }\n";
    let tool = "int core_step(void);\nint main(void) { return core_step(); }\n";
    let extra = "int core_step(void);\nint extra_step(void) { return core_step() + 1; }\n";
    let folder = Folder::new(&[("core.c", core), ("extra.c", extra), ("tool_a.c", tool), ("tool_b.c", tool)]);
    let report = folder.check(&[]);
    assert_eq!((&report["findings"], &report["gaps"]), (&json!([]), &json!([])));
    let listing = folder.run(&["programs"]).stdout;
    let library = "A library, whose functions any threads may call:
  extra.c  is needed by no `main`
  core.c   defines `core_step`, which extra.c uses; only the library calls it
";
    assert!(
        listing.starts_with("An executable:\n  tool_a.c  defines `main`\n") && listing.ends_with(library),
        "{listing}"
    );
}

#[test]
fn a_definition_that_fits_as_well_as_another_is_tried_in_its_place() {
    let main = "extern void (*const actions[])(void);\nint main(void) { if (actions[0]) actions[0](); }\n";
    let folder = Folder::new(&[
        ("big.c", main),
        ("small.c", main),
        ("brief.c", "void (*const actions[])(void) = {0};\n"),
        ("full.c", "static int calls;\nvoid act(void) { calls++; }\nvoid (*const actions[])(void) = {act};\n"),
    ]);
    assert_eq!(folder.check(&[])["findings"], json!([]));
    assert_eq!(programs(&folder), ["big.c brief.c", "big.c full.c", "small.c brief.c", "small.c full.c"]);
}

#[test]
fn a_tool_does_not_get_the_definition_of_another_executable() {
    let (main, log) = ("void log_line(void);\nint main(void) { log_line(); }\n", "void log_line(void) {}\n");
    let folder = Folder::new(&[("a_log.c", log), ("daemon.c", main), ("lib/log.c", log), ("tool.c", main)]);
    let builds = [
        ("a_log.c", "-o daemon.p/a_log.o"),
        ("daemon.c", "-o daemon.p/daemon.o"),
        ("lib/log.c", "-o liblog.a.p/log.o"),
        ("tool.c", "-o tool.p/tool.o"),
    ];
    folder.write("compile_commands.json", database(&builds));
    assert_eq!(programs(&folder), ["daemon.c a_log.c", "tool.c lib/log.c"]);
}

#[test]
fn object_libraries_that_are_linked_into_one_library_are_one_program() {
    let objects = "CMakeFiles/one.dir/a.o CMakeFiles/two.dir/b.o";
    let ninja = format!("build libboth.a: C_STATIC_LIBRARY_LINKER__both $\n  {objects} || CMakeFiles/three.dir/c.o\n");
    for generator in ["none", "ninja", "make"] {
        let folder = Folder::new(&[("a.c", "void a(void) {}"), ("b.c", "void b(void) {}"), ("c.c", "void c(void) {}")]);
        let builds = [
            ("a.c", "-o CMakeFiles/one.dir/a.o"),
            ("b.c", "-o CMakeFiles/two.dir/b.o"),
            ("c.c", "-o CMakeFiles/three.dir/c.o"),
        ];
        folder.write("compile_commands.json", database(&builds));
        if generator == "ninja" {
            folder.write("build.ninja", &ninja);
        } else if generator == "make" {
            folder
                .write("CMakeFiles/TargetDirectories.txt", format!("{}/CMakeFiles/both.dir\n", folder.path.display()));
            folder.write("CMakeFiles/both.dir/link.txt", format!("/usr/bin/ar qc libboth.a {objects}\n"));
        }
        assert_eq!(programs(&folder).join(", "), if generator == "none" { "a.c, b.c, c.c" } else { "a.c b.c, c.c" });
    }
}

#[test]
fn missing_headers_are_told_once_at_the_top_with_the_command_that_mends_it() {
    let folder = needs_header();
    folder.write("src/other.c", "#include <config.h>\n#include <generated.h>\n");
    let top = || Vec::from_iter(folder.run(&["check"]).stdout.lines().take(2)).join("\n");
    let warning = "warning: headers are missing, so the code that needs them is misread: `config.h`, `generated.h`";
    assert_eq!(top(), format!("{warning}\nhelp: add `-- -Iheaders` to this command"));
    for (file, command) in
        [("Makefile", "`bear -- make -B`"), ("meson.build", "`meson setup build`"), ("CMakeLists.txt", "`cmake -B")]
    {
        folder.write(file, "");
        assert!(top().starts_with(warning) && top().contains(command), "{}", top());
    }
}

#[test]
fn a_project_with_no_database_is_told_how_to_make_one() {
    let folder = Folder::new(&[("main.c", RACY), ("other.c", "int other;"), ("Makefile", "")]);
    assert!(folder.run(&["check"]).stdout.starts_with("note: there is no compile_commands.json"));
    assert!(!folder.run(&["check", "main.c"]).stdout.contains("bear -- make"));
}
