//! What users are told of regions, and what leaving them out costs.

use crate::support::*;

fn table() -> Folder {
    Folder::new(&[("main.c", &std::fs::read_to_string(repository().join("fixtures/regions/hash-table.c")).unwrap())])
}

#[test]
fn a_guard_says_that_it_covers_all_that_an_element_reaches() {
    let report = table().check(&["--without", "explore"]);
    assert!(each(&report["guards"], "message").contains(&"`slots[i]` and all that it reaches: guarded by `locks[i]`"));
    assert!(each(&report["guards"], "subject").contains(&"struct entry.value"));
}

#[test]
fn without_regions_the_table_is_reported() {
    assert!(subjects(&table().check(&["--without", "explore,regions"])).contains(&"struct entry.value"));
}

#[test]
fn the_fields_that_race_with_one_free_make_one_finding() {
    let text = "#include <pthread.h>\n#include <stdlib.h>\nstatic struct job { int a, b, c; } *job;\n\
        static void *worker(void *arg) {\n  job->a = 1;\n  job->b = 2;\n  job->c = 3;\n  return arg;\n}\n\
        int main(void) {\n  pthread_t t;\n  job = malloc(sizeof *job);\n  pthread_create(&t, 0, worker, 0);\n  free(job);\n}\n";
    let report = Folder::new(&[("main.c", text)]).check(&[]);
    assert_eq!((subjects(&report), items(&report["findings"][0]["sites"]).len()), (vec!["struct job"], 4));
}
