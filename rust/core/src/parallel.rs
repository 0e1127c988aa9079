//! A thread pool that survives `fork`, and maps whose results do not depend on the thread count.

use rayon::{ThreadPool, ThreadPoolBuilder, slice::ParallelSliceMut};
use std::cell::Cell;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

/// How long a caller that has run out of tasks waits for the other threads before it sleeps.
const SPIN: Duration = Duration::from_micros(200);

struct Pool {
    process: u32,
    threads: Option<ThreadPool>,
}

// Not a mutex: a fork could copy it while it is locked.
static POOL: AtomicPtr<Pool> = AtomicPtr::new(std::ptr::null_mut());

thread_local! {
    static SERIAL: Cell<bool> = const { Cell::new(false) };
}

/// Keep the work of the calling thread on that thread, or not. Returns the previous setting.
pub fn set_serial(serial: bool) -> bool {
    SERIAL.replace(serial)
}

fn pool() -> Option<&'static ThreadPool> {
    if SERIAL.get() {
        return None;
    }
    let process = std::process::id();
    // SAFETY: the pointer is null or comes from the leak below, and is never freed.
    if let Some(pool) = unsafe { POOL.load(Ordering::Acquire).as_ref() }
        && pool.process == process
    {
        return pool.threads.as_ref();
    }
    let count = ["FRACTILE_NUM_THREADS", "OMP_NUM_THREADS"]
        .iter()
        .find_map(|name| std::env::var(name).ok()?.parse().ok())
        .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    let threads = (count > 1).then(|| ThreadPoolBuilder::new().num_threads(count).build().ok()).flatten();
    // A parent's pool is left alone: its threads do not exist here, so dropping it could hang.
    let pool = Box::leak(Box::new(Pool { process, threads }));
    POOL.store(pool, Ordering::Release);
    pool.threads.as_ref()
}

/// `task(0..count)`, in order. The caller takes tasks too, so it keeps seeing signals.
pub fn map<T: Send>(count: usize, task: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let Some(pool) = (count > 1).then(pool).flatten() else {
        return (0..count).map(task).collect();
    };
    let (next, finished) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let helpers = pool.current_num_threads().min(count) - 1;
    let results = Mutex::new(Vec::with_capacity(count));
    let work = || {
        let before = set_serial(true);
        let claims = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        let done: Vec<_> = claims.take_while(|&i| i < count).map(|i| (i, task(i))).collect();
        set_serial(before);
        results.lock().expect("no task runs under this lock").extend(done);
    };
    pool.in_place_scope(|scope| {
        for _ in 0..helpers {
            scope.spawn(|_| {
                work();
                finished.fetch_add(1, Ordering::Relaxed);
            });
        }
        work();
        // The others are on their last tasks. Waking a thread takes longer than many of those do.
        let waiting = Instant::now();
        while finished.load(Ordering::Relaxed) < helpers && waiting.elapsed() < SPIN {
            std::hint::spin_loop();
        }
    });
    let mut results = results.into_inner().expect("no task runs under this lock");
    results.sort_unstable_by_key(|(i, _)| *i);
    results.into_iter().map(|(_, result)| result).collect()
}

/// `task` on consecutive ranges of `0..len`, whose size depends on the cost of an item alone.
pub fn map_ranges<T: Send>(len: usize, cost: usize, task: impl Fn(Range<usize>) -> T + Sync) -> Vec<T> {
    let size = range_size(len, cost);
    map(len.div_ceil(size), |i| task(i * size..len.min((i + 1) * size)))
}

/// As `map_ranges`, for a task that fills in its range of `out`.
pub fn fill_ranges(out: &mut [f64], cost: usize, task: impl Fn(Range<usize>, &mut [f64]) + Sync) {
    let size = range_size(out.len(), cost);
    let parts: Vec<_> = out.chunks_mut(size).map(Mutex::new).collect();
    map(parts.len(), |i| {
        let mut part = parts[i].lock().expect("each part has one task");
        task(i * size..i * size + part.len(), &mut part);
    });
}

fn range_size(len: usize, cost: usize) -> usize {
    ((1 << 17) / cost.max(4)).max(1024).max(len / 256)
}

/// `range` in pieces of at most `size`.
pub fn blocks(range: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    range.step_by(size).map(move |start| start..end.min(start + size))
}

pub fn sort(keys: &mut [u64]) {
    if keys.len() < 1 << 15 {
        return keys.sort_unstable();
    }
    // The standard sort is much faster than rayon's on one thread, so rayon only shares out pieces.
    let Some(pool) = pool() else { return keys.sort_unstable() };
    if pool.current_num_threads() > 4 {
        return pool.install(|| keys.par_sort_unstable());
    }
    let (low, _, high) = keys.select_nth_unstable(keys.len() / 2);
    pool.in_place_scope(|scope| {
        scope.spawn(|_| low.sort_unstable());
        high.sort_unstable();
    });
}
