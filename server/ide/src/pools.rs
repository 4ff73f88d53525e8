//! The threads that run queries, and their stacks.
//!
//! A stack takes up memory only as it is used, but all of it counts against `ulimit -v` and `ulimit -d`. Under such a cap
//! the stacks get smaller, down to what the bounds on nesting need, and then the threads get fewer.

use std::num::NonZero;
use std::sync::OnceLock;
use std::{io, thread};

use racelens_syntax::limits::{MIN_STACK_SIZE, STACK_SIZE};
use rayon::{ThreadPool, ThreadPoolBuilder};

/// The stacks of [`pool`] may take one part in so many of a cap on memory.
const MAIN_PARTS: usize = 4;
/// The same for each of the other pools.
const SIDE_PARTS: usize = 16;

#[derive(Clone, Copy)]
struct PoolSize {
    threads: usize,
    stack: usize,
}

impl PoolSize {
    /// As many of the threads as fit into one of some parts of the cap, and at least one.
    fn fitting(wanted: usize, parts: usize) -> Self {
        let Some(cap) = memory_cap() else { return Self { threads: wanted, stack: STACK_SIZE } };
        let room = cap / parts;
        let threads = (room / MIN_STACK_SIZE).clamp(1, wanted);
        // The heap has more use for the room than a stack that is large enough already.
        let stack = (room / 4 / threads).clamp(MIN_STACK_SIZE, STACK_SIZE);
        Self { threads, stack: stack >> 20 << 20 }
    }

    /// What to try if the system refuses this.
    fn smaller(self) -> Option<Self> {
        if self.stack > MIN_STACK_SIZE {
            Some(Self { stack: MIN_STACK_SIZE, ..self })
        } else if self.threads > 1 {
            Some(Self { threads: self.threads / 2, ..self })
        } else {
            None
        }
    }
}

/// In bytes.
#[cfg(target_os = "linux")]
fn memory_cap() -> Option<usize> {
    use rustix::process::{Resource, getrlimit};
    let caps = [getrlimit(Resource::As).current, getrlimit(Resource::Data).current];
    usize::try_from(caps.into_iter().flatten().min()?).ok()
}

#[cfg(not(target_os = "linux"))]
fn memory_cap() -> Option<usize> {
    None
}

/// One for each core, unless rayon's usual variable says otherwise.
fn wanted_threads() -> usize {
    let given = std::env::var("RAYON_NUM_THREADS").ok().and_then(|text| text.parse::<NonZero<usize>>().ok());
    given.or_else(|| thread::available_parallelism().ok()).map_or(1, NonZero::get)
}

fn start_exactly(size: PoolSize) -> io::Result<ThreadPool> {
    let mut started = Vec::new();
    let pool = ThreadPoolBuilder::new()
        .num_threads(size.threads)
        // With no handler, a panic in a job that nobody waits for would abort the process.
        .panic_handler(|_| tracing::error!("a job has failed"))
        .spawn_handler(|worker| {
            started.push(thread::Builder::new().stack_size(size.stack).spawn(|| worker.run())?);
            Ok(())
        })
        .build();
    if pool.is_err() {
        // rayon has told them to end. The next try needs their room.
        for thread in started {
            let _ = thread.join();
        }
    }
    pool.map_err(io::Error::other)
}

fn start(wanted: usize, parts: usize) -> io::Result<ThreadPool> {
    let mut size = PoolSize::fitting(wanted, parts);
    loop {
        let error = match start_exactly(size) {
            Ok(pool) => {
                tracing::info!("threads: {}, each with {} MiB of stack", size.threads, size.stack >> 20);
                return Ok(pool);
            }
            Err(error) => error,
        };
        size = size.smaller().ok_or(error)?;
    }
}

/// Starts [`pool`], unless that is done. It fails if the system refuses even one thread.
pub fn start_pool() -> Result<&'static ThreadPool, &'static io::Error> {
    static POOL: OnceLock<io::Result<ThreadPool>> = OnceLock::new();
    POOL.get_or_init(|| start(wanted_threads(), MAIN_PARTS)).as_ref()
}

/// Queries must run here, or in one of the pools below: these threads have the stack that deeply nested input needs.
/// A caller that must not panic calls [`start_pool`] first.
pub fn pool() -> &'static ThreadPool {
    start_pool().expect("the system lets us start a thread")
}

/// If the system refuses it, its work shares [`pool`], which is only slower.
fn side_pool(slot: &'static OnceLock<Option<ThreadPool>>, wanted: fn() -> usize) -> &'static ThreadPool {
    match slot.get_or_init(|| start(wanted(), SIDE_PARTS).ok()) {
        Some(own) => own,
        None => pool(),
    }
}

/// For long work that an edit does not cancel.
pub fn spare_pool() -> &'static ThreadPool {
    static POOL: OnceLock<Option<ThreadPool>> = OnceLock::new();
    side_pool(&POOL, wanted_threads)
}

/// For work that nobody waits for. It holds a snapshot, so it must not queue behind what an edit does not cancel.
pub fn background() -> &'static ThreadPool {
    static POOL: OnceLock<Option<ThreadPool>> = OnceLock::new();
    side_pool(&POOL, || 1)
}
