//! What the explorer confirms, what it must not, and how a schedule is shown.

use serde_json::Value;

use crate::support::*;

/// The first finding's steps, as "thread:line message".
fn steps(report: &Value) -> Vec<String> {
    let step = |step: &Value| {
        format!("{}:{} {}", step["thread"].as_str().unwrap(), step["line"], step["message"].as_str().unwrap())
    };
    items(&report["findings"][0]["schedule"]).iter().map(step).collect()
}

fn check(text: &str, args: &[&str]) -> Value {
    Folder::new(&[("a.c", &format!("#include <assert.h>\n#include <pthread.h>\n#include <stdlib.h>\n{text}"))])
        .check(args)
}

#[test]
fn a_schedule_keeps_only_the_steps_that_matter_and_names_its_inputs() {
    let text = "int read_mode(void); int ready, data, noise; pthread_mutex_t m, other;
void *idle(void *arg) { pthread_mutex_lock(&other); noise++; pthread_mutex_unlock(&other); return arg; }
void *reader(void *arg) {
  pthread_mutex_lock(&m); int go = ready; pthread_mutex_unlock(&m);
  return go ? (void *)(long)data : arg;
}
int main(void) {
  pthread_t a, b;
  pthread_create(&a, 0, idle, 0);
  pthread_create(&b, 0, reader, 0);
  if (read_mode() != 4711) return 0;
  pthread_mutex_lock(&m); ready = 1; pthread_mutex_unlock(&m);
  data = 5;
}";
    let mut shown = steps(&check(text, &[]));
    assert_eq!(
        shown[..5],
        [
            "main:13 starts `reader`",
            "main:14 assumes that `read_mode()` gives 4711",
            "main:15 locks `m`",
            "main:15 writes 1 to `ready`",
            "main:15 unlocks `m`",
        ]
    );
    shown.retain(|step| !step.contains("`data`"));
    assert_eq!(shown[5..], ["reader:7 locks `m`", "reader:7 reads 1 from `ready`", "reader:7 unlocks `m`"]);
    let without = check(text, &["--without", "explore"]);
    assert_eq!((each(&without["findings"], "certainty"), steps(&without).len()), (vec!["likely"], 0));
}

#[test]
fn a_lost_update_violates_an_assertion() {
    let report = check(
        "_Atomic int total;
void *add(void *arg) { total = total + 1; return arg; }
int main(void) {
  pthread_t a, b;
  pthread_create(&a, 0, add, 0); pthread_create(&b, 0, add, 0);
  pthread_join(a, 0); pthread_join(b, 0);
  assert(total >= 1);
  assert(total == 2);
}",
        &[],
    );
    assert_eq!(each(&report["assertions"], "status"), ["proved", "violated"]);
    let shown = steps(&report);
    assert_eq!(shown.iter().filter(|step| step.ends_with("reads 0 from `total` atomically")).count(), 2, "{shown:#?}");
    assert_eq!(shown.last().unwrap(), "main:11 fails here");
}

#[test]
fn a_library_is_run_by_made_up_callers() {
    let report = check(
        "struct pool { pthread_mutex_t lock; int used, limit; };
struct pool *pool_new(int limit) { struct pool *p = calloc(1, sizeof *p); if (p) p->limit = limit; return p; }
void pool_take(struct pool *p) { pthread_mutex_lock(&p->lock); if (p->used < p->limit) p->used++; pthread_mutex_unlock(&p->lock); }
int pool_used(struct pool *p) { assert(p->limit > 0); return p->used; }",
        &[],
    );
    let shown = steps(&report);
    assert_eq!(shown[0], "set-up:5 calls `pool_new` for the object that the callers share");
    assert!(shown.contains(&"pool_take:6 a caller calls `pool_take`".into()), "{shown:#?}");
    assert!(shown.iter().any(|step| step.contains("assumes that `limit` is")), "{shown:#?}");
    // The assertion is the callers' duty.
    assert_eq!(each(&report["assertions"], "status"), ["unproved"]);
}

#[test]
fn sarif_has_a_flow_for_each_thread() {
    let log = Folder::new(&[("a.c", RACY)]).run(&["check", "--format", "sarif"]).json();
    let flows = &log["runs"][0]["results"][0]["codeFlows"][0]["threadFlows"];
    assert_eq!(each(flows, "id"), ["main", "worker #1", "worker #2"]);
    let mut orders: Vec<_> = items(flows)
        .iter()
        .flat_map(|flow| items(&flow["locations"]))
        .map(|step| step["executionOrder"].as_u64().unwrap())
        .collect();
    orders.sort();
    assert_eq!(orders, [1, 2, 3, 4]);
}

#[test]
fn an_endless_or_hungry_program_costs_only_the_budget() {
    let report = check(
        "int g; static int deeper(int n) { return deeper(n + 1) + 1; }
void *spin(void *arg) { for (unsigned i = 0;; i++) { char *p = malloc(1 << 30); if (p) p[i] = 1; } }
void *dive(void *arg) { return (void *)(long)deeper(0); }
void *breed(void *arg) { for (pthread_t t;;) pthread_create(&t, 0, breed, 0); }
int main(void) { pthread_t t; pthread_create(&t, 0, spin, 0); pthread_create(&t, 0, dive, 0); pthread_create(&t, 0, breed, 0); assert(rand() != g + 3); }",
        &[],
    );
    assert_eq!(each(&report["assertions"], "status"), ["violated"]);
}

#[test]
fn a_schedule_ends_in_accesses_of_its_own_subject() {
    let text = "struct link { struct link *next; };
struct hub { pthread_mutex_t lock; struct link idle, busy; };
int outside(void);
static void empty(struct link *l) { l->next = l; }
void clear_idle(struct hub *h) { empty(&h->idle); }
void clear_busy(struct hub *h) { if (outside()) empty(&h->busy); }
void move(struct hub *h) {
  pthread_mutex_lock(&h->lock);
  h->busy.next = h->idle.next;
  h->idle.next = &h->idle;
  pthread_mutex_unlock(&h->lock);
}";
    let report = check(text, &[]);
    assert_eq!(each(&report["findings"], "certainty"), ["confirmed"; 2]);
    for finding in items(&report["findings"]) {
        let subject = format!("`{}`", finding["subject"].as_str().unwrap());
        let is_deed = |step: &&Value| !step["message"].as_str().unwrap().starts_with("assumes");
        for step in items(&finding["schedule"]).iter().filter(is_deed).rev().take(2) {
            assert!(step["message"].as_str().unwrap().contains(&subject), "{subject}: {step}");
        }
    }
}
