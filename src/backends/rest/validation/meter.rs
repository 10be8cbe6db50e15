//! Counts what a validation spends, and ends it when that is too much.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

#[cfg(panic = "abort")]
compile_error!("a validation is stopped by unwinding");

/// How many steps pass between two looks at the clock.
const STEPS_PER_LOOK: usize = 1024;
/// Half of what a thread has.
const MAX_STACK: usize = 1024 * 1024;
/// The validator remembers a few words for each `$ref` that it follows.
const MAX_REFERENCES: usize = 1_000_000;

#[derive(Clone, Copy, PartialEq)]
pub struct Effort {
    /// Of the thread's own CPU time, so that a busy machine refuses nothing more.
    time: Duration,
    /// The worst case of one step that cannot be interrupted, in bytes times states of a pattern.
    scan: usize,
}

impl Effort {
    /// What a worker can spare.
    pub const BRIEF: Self = Self { time: Duration::from_millis(1), scan: 100_000 };
    /// For a thread that serves nobody else.
    pub const FULL: Self = Self { time: Duration::from_secs(1), scan: 100_000_000 };
}

#[derive(Debug, PartialEq)]
pub struct TooCostly;

struct Meter {
    effort: Effort,
    steps: usize,
    /// Set at the first look, which most runs never come to.
    started: Option<Start>,
    stack_base: usize,
    references: usize,
    errors_left: usize,
}

struct Start {
    wall: Instant,
    cpu: Duration,
}

thread_local! {
    static METER: RefCell<Option<Meter>> = const { RefCell::new(None) };
}

/// Runs `work`, which may build at most `max_errors` validation errors.
pub fn run<T>(effort: Effort, max_errors: usize, work: impl FnOnce() -> T) -> Result<T, TooCostly> {
    let stack_base = stack_position();
    METER.set(Some(Meter { effort, steps: 0, started: None, stack_base, references: 0, errors_left: max_errors }));
    // A validator is not changed by its use, so a run that is cut short leaves nothing half done.
    let outcome = catch_unwind(AssertUnwindSafe(work));
    METER.set(None);
    outcome.map_err(|payload| match payload.downcast::<TooCostly>() {
        Ok(stopped) => *stopped,
        Err(panic) => resume_unwind(panic),
    })
}

/// Ends the run. This is no panic: no hook is called, and nothing is printed.
pub fn stop() -> ! {
    resume_unwind(Box::new(TooCostly))
}

pub fn step() {
    read(0);
}

/// A step that may read `bytes`.
pub fn read(bytes: usize) {
    require(|meter| {
        meter.steps += 1 + bytes / 32;
        meter.stack_base.abs_diff(stack_position()) < MAX_STACK && meter.has_time()
    });
}

/// Comes before a step that cannot be interrupted.
pub fn scan(worst_case: usize) {
    require(|meter| worst_case <= meter.effort.scan);
    read(worst_case);
}

pub fn reference() {
    require(|meter| {
        meter.references += 1;
        meter.references <= MAX_REFERENCES
    });
    step();
}

pub fn error() {
    require(|meter| {
        let left = meter.errors_left;
        meter.errors_left = left.saturating_sub(1);
        left > 0
    });
}

fn require(may_go_on: impl FnOnce(&mut Meter) -> bool) {
    if !METER.with_borrow_mut(|meter| meter.as_mut().is_none_or(may_go_on)) {
        stop();
    }
}

impl Meter {
    fn has_time(&mut self) -> bool {
        if self.steps < STEPS_PER_LOOK {
            return true;
        }
        self.steps = 0;
        let start = self.started.get_or_insert_with(|| Start { wall: Instant::now(), cpu: cpu_time() });
        // The wall clock is the cheaper to read, and never the slower.
        start.wall.elapsed() < self.effort.time || cpu_time().saturating_sub(start.cpu) < self.effort.time
    }
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

fn stack_position() -> usize {
    let local = 0_u8;
    std::ptr::from_ref(&local).addr()
}
