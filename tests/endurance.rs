//! One server through many random edits. `RACELENS_EDITS` sets how many.

use fastrand::Rng;
use serde_json::{Value, json};

use crate::client::{Client, range};
use crate::support::*;

const SNIPPETS: [&str; 9] =
    ["{", "}", ";", "x", "/*", "\n#if 0\n", "count++;", "pthread_mutex_lock(&lock);", "static int fresh@; fresh@ = @;"];
const FILES: [(&str, &str); 4] = [
    ("a.c", "locks/trylock.c"),
    ("b.c", "regions/hash-table.c"),
    ("c.c", "coarsening/producer-consumer.c"),
    ("d.c", "threads/signals.c"),
];

/// With the paths taken out, so that two folders can be compared.
fn diagnostics(client: &mut Client, name: &str) -> String {
    Value::from(client.pull(name)).to_string().replace(&client.uri(""), "")
}

#[test]
fn after_many_edits_the_result_is_that_of_a_fresh_server() {
    let edits: i64 = std::env::var("RACELENS_EDITS").map_or(150, |count| count.parse().unwrap());
    let originals = FILES.map(|(_, path)| std::fs::read_to_string(repository().join("fixtures").join(path)).unwrap());
    let start = |texts: &[String; 4], options| {
        Client::start(
            &[0, 1, 2, 3].map(|at| (FILES[at].0, &*texts[at])),
            json!({"textDocument": {"diagnostic": {}}}),
            options,
        )
    };
    let (mut client, mut texts, mut random) = (start(&originals, Value::Null), originals.clone(), Rng::with_seed(1));
    let mut settings = json!({"memoryModel": "c11"});
    FILES.iter().for_each(|(name, _)| client.open(name));
    for version in 2..edits + 2 {
        let at = random.usize(..FILES.len());
        let (name, text) = (FILES[at].0, &mut texts[at]);
        let mut lines = Vec::from_iter(text.split_inclusive('\n'));
        let (line, snippet) = (
            random.usize(..lines.len()),
            SNIPPETS[random.usize(..SNIPPETS.len())].replace('@', &version.to_string()) + "\n",
        );
        let removed = random.usize(..2);
        lines.splice(line..line + removed, [&*snippet]);
        *text = lines.concat();
        client.edit(name, version, range((line as u32, 0), ((line + removed) as u32, 0)), &snippet);
        let changed = |client: &Client, kind: u8| json!({"changes": [{"uri": client.uri(name), "type": kind}]});
        match random.u8(..20) {
            0..4 => {
                client.notify("textDocument/didClose", client.document(name));
                if random.bool() {
                    std::fs::remove_file(client.folder.path.join(name)).unwrap();
                    client.notify("workspace/didChangeWatchedFiles", changed(&client, 3));
                    client.pull(FILES[(at + 1) % FILES.len()].0);
                    client.folder.write(name, &originals[at]);
                    client.notify("workspace/didChangeWatchedFiles", changed(&client, 1));
                }
                text.clone_from(&originals[at]);
                client.open(name);
            }
            4 => {
                settings = json!({"memoryModel": random.choice(["c11", "sc", "tso"]), "all": random.bool()});
                client.notify("workspace/didChangeConfiguration", json!({"settings": {"racelens": settings}}));
            }
            5..8 => {
                let id = client.begin("textDocument/diagnostic", client.document(name));
                client.notify("$/cancelRequest", json!({"id": id}));
                client.response(id);
            }
            8..10 => {
                _ = client.request(
                    "textDocument/hover",
                    json!({"textDocument": {"uri": client.uri(name)}, "position": {"line": line + 1, "character": 4}}),
                )
            }
            10..15 => _ = client.pull(name),
            _ => {}
        }
        if version % (edits / 10).max(1) == 0 {
            println!("after {version} edits: {:?} MB", client.memory());
        }
    }
    let mut fresh = start(&texts, settings);
    FILES.iter().for_each(|(name, _)| fresh.open(name));
    for (name, _) in FILES {
        assert_eq!(diagnostics(&mut client, name), diagnostics(&mut fresh, name), "{name}");
    }
}
