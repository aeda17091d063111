//! The threads that help a caller with its tasks.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use rayon_core::{ThreadPool, ThreadPoolBuilder};

pub struct Helpers(ThreadPool);

impl Helpers {
    /// `None` where the system refuses threads. A forked child inherits a pool without its
    /// threads, so pools are kept by process and leaked.
    pub fn get(count: usize) -> Option<&'static Self> {
        static ALL: Mutex<BTreeMap<(u32, usize), &'static Helpers>> = Mutex::new(BTreeMap::new());
        let key = (std::process::id(), count);
        let mut all = ALL.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(helpers) = all.get(&key) {
            return Some(helpers);
        }
        let pool = ThreadPoolBuilder::new().num_threads(count).build().ok()?;
        Some(*all.entry(key).or_insert(Box::leak(Box::new(Self(pool)))))
    }

    pub fn count(&self) -> usize {
        self.0.current_num_threads()
    }

    /// Runs `worker` on the calling thread, and offers it to `most` helpers. Unlike a scope, this
    /// waits only for those that took it up, so one caller never queues behind another's work.
    pub fn join(&self, most: usize, worker: &(dyn Fn() + Sync)) {
        // SAFETY: helpers reach the worker only while they hold the lock, and it is withdrawn
        // under that lock before this returns or unwinds.
        let unbounded: &'static (dyn Fn() + Sync) = unsafe { std::mem::transmute(worker) };
        let offer = Arc::new((RwLock::new(Some(unbounded)), Mutex::new(None)));
        for _ in 0..self.count().min(most) {
            let offer = offer.clone();
            self.0.spawn(move || {
                if let Ok(held) = offer.0.try_read()
                    && let Some(Err(panic)) = held.map(|work| catch_unwind(AssertUnwindSafe(work)))
                {
                    *offer.1.lock().unwrap_or_else(PoisonError::into_inner) = Some(panic);
                }
            });
        }
        let own = catch_unwind(AssertUnwindSafe(worker));
        *offer.0.write().unwrap_or_else(PoisonError::into_inner) = None;
        let theirs = offer.1.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some(panic) = own.err().or(theirs) {
            resume_unwind(panic);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::thread;

    use super::*;

    fn one_helper() -> Helpers {
        Helpers(ThreadPoolBuilder::new().num_threads(1).build().unwrap())
    }

    /// The long job ends only once the short one has, so waiting for its helper would hang.
    #[test]
    fn a_busy_helper_does_not_hold_up_another_caller() {
        let (helpers, begun, may_end) = (one_helper(), Barrier::new(3), Barrier::new(3));
        thread::scope(|scope| {
            scope.spawn(|| helpers.join(1, &|| _ = (begun.wait(), may_end.wait())));
            begun.wait();
            let runs = Mutex::new(0);
            helpers.join(1, &|| *runs.lock().unwrap() += 1);
            may_end.wait();
            assert_eq!(runs.into_inner().unwrap(), 1);
        });
    }

    #[test]
    #[should_panic(expected = "on the helper")]
    fn a_panic_reaches_the_caller() {
        let (caller, both) = (thread::current().id(), Barrier::new(2));
        one_helper().join(1, &|| {
            both.wait();
            assert_eq!(thread::current().id(), caller, "on the helper");
        });
    }
}
