//! What the invariants of locks prove, and what hovers say of them.

use serde_json::{Value, json};

use crate::editor::{hover_after, opened};
use crate::support::*;

fn fixture(name: &str) -> String {
    std::fs::read_to_string(repository().join("fixtures/monitors").join(name)).unwrap()
}

#[test]
fn a_hover_gives_what_holds_of_every_instance() {
    let text = fixture("queues.c");
    let mut client = opened(&text, json!({}), Value::Null);
    for (before, expected) in [
        ("pthread_mutex_t lo", "Whenever it is free, in every `struct queue`: "),
        ("pthread_mutex_t lo", "`count <= capacity`, `head < capacity`"),
        (
            "int cou",
            "Whenever `lock` is free, in every `struct queue`: `0 <= count && count <= 4096`, `count <= capacity`",
        ),
        ("pthread_mutex_t mu", "Whenever it is free, in every `struct pool`: "),
        ("size_t spa", "`spare <= most`"),
        ("unsigned char us", "`left + used == 100`"),
    ] {
        let hover = hover_after(&mut client, &text, before);
        assert!(hover.contains(expected), "{before}: {hover}");
    }
}

#[test]
fn a_kernel_module_has_invariants_too() {
    let text = "#include <linux/module.h>
struct ring { spinlock_t lock; unsigned used, size; };
struct ring *ring_new(unsigned size) {
  struct ring *ring = kzalloc(sizeof *ring, 0);
  if (!ring) return 0;
  spin_lock_init(&ring->lock);
  ring->size = size;
  return ring;
}
EXPORT_SYMBOL(ring_new);
void ring_put(struct ring *ring) {
  spin_lock(&ring->lock);
  if (ring->used < ring->size) ring->used++;
  spin_unlock(&ring->lock);
}
EXPORT_SYMBOL(ring_put);
";
    let headers = repository().join("tests/headers");
    let mut client = opened(text, json!({}), json!({"flags": ["-D__KERNEL__", format!("-I{}", headers.display())]}));
    let hover = hover_after(&mut client, text, "unsigned us");
    assert!(hover.contains("in every `struct ring`: `used <= size`"), "{hover}");
}
