//! Running under `ulimit -v` and `ulimit -d`.
#![cfg(target_os = "linux")]

use std::process::Command;

use racelens_syntax::limits::NESTING;
use serde_json::{Value, json};

use crate::client::{Client, range};
use crate::support::*;

const CAP_IN_MIB: usize = 2048;
const SETUPS: [(&str, usize); 4] = [("-v", 2), ("-v", 64), ("-d", 2), ("-d", 64)];

/// The binary, with a cap of one kind, as if on a number of cores.
fn capped(folder: &Folder, kind: &str, mib: usize, cores: usize) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", &format!("ulimit {kind} {} && exec \"$0\" \"$@\"", mib * 1024), BINARY]);
    command.env("RAYON_NUM_THREADS", cores.to_string()).current_dir(&folder.path);
    command
}

#[test]
fn a_cap_changes_no_report() {
    let folder = Folder::new(&[("main.c", RACY)]);
    let free = folder.check(&[]);
    for (kind, cores) in SETUPS {
        let report = run(capped(&folder, kind, CAP_IN_MIB, cores).args(["check", "--format", "json"])).json();
        assert_eq!(report, free, "ulimit {kind} on {cores} cores");
    }
}

#[test]
fn the_smallest_stacks_hold_the_deepest_nesting() {
    let depth = NESTING - 32;
    let types: String = (1..depth).map(|n| format!("typedef t{} t{n};\n", n - 1)).collect();
    let statements = [
        format!("k = {}k;", "!".repeat(depth)),
        format!("k = {}k;", "k + ".repeat(depth)),
        format!("k = {}k;", "(int)".repeat(depth)),
        format!("k = {}k{};", "(".repeat(depth), ")".repeat(depth)),
        format!("{}{}", "{".repeat(depth), "}".repeat(depth)),
        format!("t{} last = size;", depth - 1),
    ];
    let declarations = format!("typedef int t0;\n{types}enum {{ size = {}1 }};\n", "1 + ".repeat(depth));
    let body = format!("int k = 0;\n{}\ncount++;", statements.join("\n"));
    let folder = Folder::new(&[("main.c", &(declarations + &RACY.replace("count++;", &body)))]);
    let report = run(capped(&folder, "-v", CAP_IN_MIB, 64).args(["check", "--format", "json"])).json();
    assert_eq!(subjects(&report), ["count"]);
    assert_eq!(report["gaps"], json!([]));
}

#[test]
fn the_server_runs_under_a_cap() {
    for (kind, cores) in SETUPS {
        let folder = Folder::new(&[("main.c", RACY)]);
        let command = capped(&folder, kind, CAP_IN_MIB, cores);
        let mut client = Client::start_with(folder, command, json!({}), Value::Null);
        client.open("main.c");
        assert_eq!(client.pushed("main.c", None)[0]["code"], "data-race");
        // Fixes have threads of their own.
        let mut params = client.document("main.c");
        params["range"] = range((3, 1), (3, 2));
        params["context"] = json!({"diagnostics": []});
        assert!(!items(&client.request("textDocument/codeAction", params)).is_empty());
        client.request("shutdown", Value::Null);
        client.notify("exit", Value::Null);
        client.hang_up();
        assert_eq!(client.exit_status(), Some(0), "ulimit {kind} on {cores} cores");
    }
}

#[test]
fn with_no_room_for_a_thread_it_refuses() {
    let folder = Folder::new(&[("main.c", RACY)]);
    for command in ["check", "lsp"] {
        let run = run(capped(&folder, "-d", 30, 2).arg(command));
        run.assert_refused("can't start a thread");
        assert!(!run.stderr.contains("panicked"), "{}", run.stderr);
    }
}
