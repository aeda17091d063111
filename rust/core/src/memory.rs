//! Refusing a large table beforehand. A failed allocation would abort the process, and one that
//! the system grants but cannot back would get it killed.

use std::fs::read_to_string;
use std::hint::black_box;

use ndarray::{Array, Dimension, IntoDimension};

use crate::{Error, Result};

/// Smaller tables are not worth the system calls.
const CHECKED_FROM_BYTES: usize = 1 << 26;

/// For a table of numbers with these lengths.
pub fn require_room(lengths: &[usize]) -> Result<()> {
    let bytes =
        lengths.iter().fold(size_of::<f64>(), |bytes, &length| bytes.saturating_mul(length));
    if bytes < CHECKED_FROM_BYTES || has_room(bytes) {
        Ok(())
    } else {
        Err(Error::NoRoom { bytes })
    }
}

pub fn zeros<D: Dimension>(shape: impl IntoDimension<Dim = D>) -> Result<Array<f64, D>> {
    let shape = shape.into_dimension();
    require_room(shape.slice())?;
    Ok(Array::zeros(shape))
}

fn has_room(bytes: usize) -> bool {
    // Reserving touches no page, and meets any limit on the process's address space.
    let mut trial = Vec::<u8>::new();
    let is_granted = black_box(&mut trial).try_reserve_exact(bytes).is_ok();
    is_granted && [free_in_system(), limit_of_container()].into_iter().flatten().all(|b| bytes <= b)
}

/// Only Linux says, and only it grants more than it has.
fn free_in_system() -> Option<usize> {
    let report = read_to_string("/proc/meminfo").ok()?;
    let kilobytes = |name: &str| {
        let line = report.lines().find_map(|line| line.strip_prefix(name))?;
        line.split_whitespace().next()?.parse::<usize>().ok()
    };
    Some(1024 * (kilobytes("MemAvailable:")? + kilobytes("SwapFree:")?))
}

fn limit_of_container() -> Option<usize> {
    read_to_string("/sys/fs/cgroup/memory.max").ok()?.trim().parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_beyond_any_machine_is_refused() {
        assert_eq!(require_room(&[1 << 25, 1 << 25]), Err(Error::NoRoom { bytes: 1 << 53 }));
        assert!(zeros((usize::MAX, 2)).is_err());
        assert_eq!(zeros((3, 2)).unwrap().sum(), 0.0);
    }
}
