//! Programs of one thread with no undefined behaviour, which fold all that they compute into one number.

use fastrand::Rng;

pub const PRELUDE: &str = "void *malloc(unsigned long); void *calloc(unsigned long, unsigned long); void free(void *);
void *memcpy(void *, const void *, unsigned long); void *memset(void *, int, unsigned long);
unsigned long strlen(const char *); char *strcpy(char *, const char *); int strcmp(const char *, const char *);
struct part { signed char a; unsigned short b[3]; long c; };
struct whole { unsigned x : 3; int y : 7; unsigned z : 19; struct part p; union { unsigned w; unsigned char bytes[4]; float f; } u; };
static unsigned long sum(int count, ...) {
  __builtin_va_list list; __builtin_va_start(list, count);
  unsigned long total = 0;
  while (count--) total = total * 3 + __builtin_va_arg(list, unsigned long);
  __builtin_va_end(list);
  return total;
}
static struct part swapped(struct part p) { unsigned short first = p.b[0]; p.b[0] = p.b[2]; p.b[2] = first; return p; }
static unsigned depth(unsigned n) { return n < 2 ? n : depth(n - 1) + depth(n - 2); }
static unsigned twice(unsigned n) { return n * 2; }
static unsigned (*const table[])(unsigned) = {depth, twice};
";

const TYPES: [&str; 9] =
    ["signed char", "unsigned char", "short", "unsigned short", "int", "unsigned", "long", "unsigned long", "_Bool"];

struct Writer {
    random: Rng,
    labels: u32,
}

impl Writer {
    fn pick<'a>(&mut self, options: &[&'a str]) -> &'a str {
        options[self.random.usize(..options.len())]
    }

    fn place(&mut self) -> String {
        let index = format!("(unsigned)v{}", self.random.u8(..6));
        match self.random.u8(..12) {
            0 => format!("array[{index} % 5]"),
            1 => format!("*(cursor + {index} % 3)"),
            2 => format!("{}p.b[{index} % 3]", self.pick(&["own.", "heap->"])),
            3 => format!("{}u.bytes[{index} & 3]", self.pick(&["own.", "heap->"])),
            4..=6 => format!(
                "{}{}",
                self.pick(&["own.", "heap->", "kept."]),
                self.pick(&["x", "y", "z", "p.a", "p.c", "u.w"])
            ),
            _ => format!("v{}", self.random.u8(..6)),
        }
    }

    fn expression(&mut self, depth: u8) -> String {
        if depth == 0 {
            let constant = self.pick(&[
                "0",
                "1",
                "-1",
                "7",
                "255",
                "-128",
                "65535",
                "0x80000000",
                "4000000000",
                "'a'",
                "sizeof(struct whole)",
            ]);
            return if self.random.u8(..3) == 0 { constant.into() } else { self.place() };
        }
        let (a, b) = (self.expression(depth - 1), self.expression(depth - 1));
        match self.random.u8(..14) {
            0 | 1 => format!(
                "(({})({a}) {} ({b}) + 0ul)",
                self.pick(&["unsigned", "unsigned long"]),
                self.pick(&["&", "|", "^"])
            ),
            2 => format!("((unsigned long)({a}) {} ({b}))", self.pick(&["+", "-", "*"])),
            3 => format!("((short)({a}) {} (signed char)({b}))", self.pick(&["+", "-", "*"])),
            4 => format!(
                "(({})({a}) {} ((signed char)({b}) | 1))",
                self.pick(&["short", "unsigned", "unsigned long"]),
                self.pick(&["/", "%"])
            ),
            5 => format!("(({a}) >> (({b}) & 15))"),
            6 => format!("((unsigned)({a}) << (({b}) & 31))"),
            7 | 8 => format!("(({a}) {} ({b}))", self.pick(&["<", "<=", "==", "!=", ">", "&&", "||"])),
            9 => format!("(({a}) ? ({b}) : ({}))", self.expression(depth - 1)),
            10 => format!("({}({})({a}))", self.pick(&["~", "!", ""]), self.pick(&TYPES)),
            11 => format!("sum(2, (unsigned long)({a}), (unsigned long)({b}))"),
            12 => format!("table[({a}) & 1](({b}) & 7)"),
            _ => format!("(long)((short)({a}) * 1.5 + (float)(unsigned char)({b}) / 4)"),
        }
    }

    fn statement(&mut self, depth: u8) -> String {
        let (place, value) = (self.place(), self.expression(2));
        match self.random.u8(..if depth == 0 { 10 } else { 15 }) {
            0..=2 => format!("{place} = {value};"),
            3 => format!("{place} {}= (unsigned long){value};", self.pick(&["+", "-", "*", "^", "|", "&"])),
            4 => format!("hash = hash * 31 + {value};"),
            5 => self
                .pick(&[
                    "own = *heap;",
                    "*heap = kept;",
                    "own.p = swapped(heap->p);",
                    "kept.p = (struct part){.b = {[1] = 9}, 4};",
                    "own.u.f = 2.5f;",
                ])
                .into(),
            6 => format!("memset(array + 1, {value}, {});", self.random.u8(1..9)),
            7 => format!("memcpy((char *)array + {}, heap->p.b, 5);", self.random.u8(..5)),
            8 => format!("cursor = &array[(unsigned){value} % 3]; hash += cursor - array;"),
            9 => format!(
                "strcpy(text, {value} ? \"left\" : \"longer\"); hash += strlen(text) + (strcmp(text, \"lo\") < 0);"
            ),
            10 => format!("if ({value}) {} else {}", self.block(depth), self.block(depth)),
            11 => format!(
                "for (int i = 0; i < 3; i++) {{ if ({value}) {}; {} }}",
                self.pick(&["break", "continue"]),
                self.block(depth)
            ),
            12 => format!(
                "switch ({value} & 7) {{ case 0: {} case 2 ... 4: {} break; default: {} }}",
                self.block(depth),
                self.block(depth),
                self.block(depth)
            ),
            13 => format!(
                "hash += __atomic_fetch_add(&array[1], {value}, 5); __sync_val_compare_and_swap(&array[2], 1, 2);"
            ),
            _ => {
                self.labels += 1;
                format!("if ({value}) goto skip{0}; {1} skip{0}: ;", { self.labels }, self.block(depth))
            }
        }
    }

    fn block(&mut self, depth: u8) -> String {
        format!("{{\n{}}}", (0..self.random.u8(1..4)).map(|_| self.statement(depth - 1) + "\n").collect::<String>())
    }
}

/// The function `run` followed by the seed.
pub fn program(seed: u64) -> String {
    let mut writer = Writer { random: Rng::with_seed(seed), labels: 0 };
    let variables: String =
        (0..6).map(|n| format!("{} v{n} = {};\n", writer.pick(&TYPES), writer.random.i32(-300..300))).collect();
    let body: String = (0..12).map(|_| writer.statement(2) + "\n").collect();
    let results: String = (0..16).map(|_| format!("hash = hash * 31 + {};\n", writer.place())).collect();
    format!(
        "static int run{seed}(void) {{\nstatic struct whole kept = {{5, -9, .p.b = {{1, 2, 3}}, .u.w = 77}};\n\
         struct whole own = {{1}}, *heap = calloc(1, sizeof *heap);\nshort array[5] = {{3, 1, 4}}, *cursor = array;\n\
         char text[8];\nunsigned long hash = 0;\n{variables}{body}{results}free(heap);\nreturn hash ^ hash >> 32;\n}}\n"
    )
}
