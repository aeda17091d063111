//! Threads whose number cannot change an answer.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

use ndarray::{Array, Dimension};

use crate::data::{BLOCK, Block, Rows};
use crate::helpers::Helpers;
use crate::memory::require_room;
use crate::{Error, Result};

/// The fewest rows worth handing to a thread.
pub const SEGMENT: usize = 128 * BLOCK;
/// Enough tasks to keep 32 cores evenly busy. Each one's summary must be cleared and merged.
const MOST_SEGMENTS: usize = 256;

/// The tasks that this process has run, which the benchmarks report.
pub static TASKS_RUN: AtomicUsize = AtomicUsize::new(0);

/// A summary of some rows that can absorb the summary of the rows after them.
pub trait Merge: Send {
    fn merge(&mut self, later: Self);
}

impl Merge for f64 {
    fn merge(&mut self, later: Self) {
        *self += later;
    }
}

impl Merge for usize {
    fn merge(&mut self, later: Self) {
        *self += later;
    }
}

impl Merge for bool {
    fn merge(&mut self, later: Self) {
        *self |= later;
    }
}

impl<T: Merge> Merge for Vec<T> {
    fn merge(&mut self, later: Self) {
        self.iter_mut().zip(later).for_each(|(a, b)| a.merge(b));
    }
}

impl<D: Dimension> Merge for Array<f64, D> {
    fn merge(&mut self, later: Self) {
        *self += &later;
    }
}

impl<A: Merge, B: Merge> Merge for (A, B) {
    fn merge(&mut self, later: Self) {
        self.0.merge(later.0);
        self.1.merge(later.1);
    }
}

/// Runs tasks on the calling thread and a pool of helpers.
#[derive(Clone, Copy)]
pub struct Executor<'a> {
    helpers: Option<&'static Helpers>,
    /// Polled often and from every thread. Once true, it must stay true.
    stop: &'a (dyn Fn() -> bool + Sync),
}

impl<'a> Executor<'a> {
    pub fn new(threads: usize, stop: &'a (dyn Fn() -> bool + Sync)) -> Self {
        let helpers = (threads > 1).then(|| Helpers::get(threads - 1)).flatten();
        Self { helpers, stop }
    }

    pub fn uninterruptible(threads: usize) -> Self {
        Self::new(threads, &|| false)
    }

    /// For work nested inside a task.
    pub fn serial(self) -> Self {
        Self { helpers: None, ..self }
    }

    pub fn threads(self) -> usize {
        1 + self.helpers.map_or(0, Helpers::count)
    }

    pub fn check(self) -> Result<()> {
        if (self.stop)() { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// Does `work` on every task, and passes the results to `collect` in the tasks' order.
    pub fn for_each_in_order<I, T: Send>(
        self,
        tasks: impl ExactSizeIterator<Item = I> + Send,
        work: impl Fn(I) -> T + Sync,
        collect: impl FnMut(T) + Send,
    ) -> Result<()> {
        TASKS_RUN.fetch_add(tasks.len(), Ordering::Relaxed);
        let extra_workers = tasks.len().saturating_sub(1);
        let queue = Mutex::new(tasks.enumerate());
        let done = Mutex::new((0, BTreeMap::new(), collect));
        let worker = || {
            while !(self.stop)() {
                let next = queue.lock().unwrap_or_else(PoisonError::into_inner).next();
                let Some((position, task)) = next else { break };
                let result = work(task);
                let (due, waiting, collect) =
                    &mut *done.lock().unwrap_or_else(PoisonError::into_inner);
                waiting.insert(position, result);
                while let Some(result) = waiting.remove(&*due) {
                    collect(result);
                    *due += 1;
                }
            }
        };
        match self.helpers {
            Some(helpers) if extra_workers > 0 => helpers.join(extra_workers, &worker),
            _ => worker(),
        }
        self.check()
    }

    pub fn map<I, T: Send>(
        self,
        tasks: impl ExactSizeIterator<Item = I> + Send,
        work: impl Fn(I) -> T + Sync,
    ) -> Result<Vec<T>> {
        let mut results = Vec::with_capacity(tasks.len());
        self.for_each_in_order(tasks, work, |result| results.push(result))?;
        Ok(results)
    }

    /// Merges the summaries of one or more tasks.
    pub fn reduce<I, T: Merge>(
        self,
        tasks: impl ExactSizeIterator<Item = I> + Send,
        work: impl Fn(I) -> T + Sync,
    ) -> Result<T> {
        let mut total: Option<T> = None;
        self.for_each_in_order(tasks, work, |summary| match &mut total {
            Some(total) => total.merge(summary),
            None => total = Some(summary),
        })?;
        total.ok_or_else(|| Error::Invalid("nothing to reduce".into()))
    }

    /// Summarises `rows` in segments. A summary of `summary_len` numbers gets segments long
    /// enough to pay for it; their bounds depend on nothing else.
    pub fn summarise<T: Merge>(
        self,
        rows: &Rows,
        summary_len: usize,
        work: impl Fn(&mut dyn Iterator<Item = Block>) -> T + Sync,
    ) -> Result<T> {
        self.summarise_costly(rows, summary_len, 1, work)
    }

    /// The same where a row takes about `cost` times as long as in a plain sum, so that fewer
    /// rows are worth a thread.
    pub fn summarise_costly<T: Merge>(
        self,
        rows: &Rows,
        summary_len: usize,
        cost: usize,
        work: impl Fn(&mut dyn Iterator<Item = Block>) -> T + Sync,
    ) -> Result<T> {
        let effort = rows.len() * cost.max(1);
        // A second thread repays even a large summary: a row costs about as much as merging four numbers.
        let fewest = if effort >= 2 * SEGMENT && summary_len <= 4 * effort { 2 } else { 1 };
        let most = MOST_SEGMENTS.min(rows.len() / BLOCK);
        let worthwhile = (effort / SEGMENT.max(summary_len)).min(most).max(fewest);
        let count = 1usize << worthwhile.ilog2();
        require_room(&[summary_len, count.min(self.threads() + 1)])?;
        let length = rows.len().div_ceil(count).next_multiple_of(BLOCK);
        self.reduce(0..count, |segment| {
            let start = (segment * length).min(rows.len());
            let blocks = rows.blocks(start..(start + length).min(rows.len()));
            work(&mut blocks.take_while(|_| !(self.stop)()))
        })
    }

    /// Items must all differ, so that the order cannot depend on the threads.
    pub fn sort<T: Ord + Send>(self, items: &mut [T]) -> Result<()> {
        let mut parts = vec![items];
        while parts.len() < self.threads() && parts[0].len() > SEGMENT {
            let halves = self.map(parts.into_iter(), |part| {
                let (lower, _, upper) = part.select_nth_unstable(part.len() / 2);
                [lower, upper]
            })?;
            parts = halves.into_iter().flatten().collect();
        }
        self.for_each_in_order(parts.into_iter(), <[T]>::sort_unstable, |()| ())
    }

    /// Gives `work` segments of `rows`, each with its stretch of `out`, which holds `width`
    /// numbers for each selected row.
    pub fn fill<T: Send>(
        self,
        rows: &Rows,
        out: &mut [T],
        width: usize,
        work: impl Fn(&mut dyn Iterator<Item = (Block, &mut [T])>) + Sync,
    ) -> Result<()> {
        let width = width.max(1);
        let segments = out.chunks_mut(SEGMENT * width).enumerate();
        let fill_segment = |(segment, out): (usize, &mut [T])| {
            let start = segment * SEGMENT;
            let blocks = rows.blocks(start..start + out.len() / width);
            work(&mut blocks.zip(out.chunks_mut(BLOCK * width)).take_while(|_| !(self.stop)()));
        };
        self.for_each_in_order(segments, fill_segment, |()| ())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn harmonic_sum(executor: Executor) -> Result<f64> {
        executor.summarise(&Rows::All(1_000_003), 1, |blocks| {
            let mut sum = 0.0;
            blocks.for_each(|block| block.for_each(|_, row| sum += 1.0 / (row + 1) as f64));
            sum
        })
    }

    #[test]
    fn thread_count_does_not_change_a_bit() {
        let serial = harmonic_sum(Executor::uninterruptible(1)).unwrap();
        assert!((serial - 14.392_729_722_859_7).abs() < 1e-10);
        for threads in [2, 3, 7] {
            assert_eq!(harmonic_sum(Executor::uninterruptible(threads)), Ok(serial));
        }
    }

    #[test]
    fn sorting_in_parts_sorts_the_whole() {
        let mut items: Vec<u64> = (0..200_003).map(|k| k * 7919 % 200_003).collect();
        Executor::uninterruptible(3).sort(&mut items).unwrap();
        assert!(items.into_iter().eq(0..200_003));
    }

    #[test]
    fn a_stop_request_is_an_error() {
        assert_eq!(harmonic_sum(Executor::new(2, &|| true)), Err(Error::Interrupted));
    }
}
