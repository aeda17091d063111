//! Bootstrap draws of sampling units.

use ndarray::Array2;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::Result;
use crate::memory::require_room;
use crate::parallel::Executor;

/// How often each unit comes up, by unit and replicate, in n − 1 draws from each stratum of n
/// (Rao and Wu, 1988). `starts` holds each stratum's first unit, and then the number of units.
pub fn bootstrap_counts(
    starts: &[u32],
    replicates: usize,
    seed: u64,
    executor: Executor,
) -> Result<Array2<u8>> {
    let units = starts[starts.len() - 1] as usize;
    require_room(&[units, replicates.div_ceil(size_of::<f64>())])?;
    let (mut counts, mut replicate) = (Array2::zeros((units, replicates)), 0);
    let draw = |replicate: usize| {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        random.set_stream(replicate as u64);
        // A count is binomial with a mean below one, so it never nears 255.
        let mut drawn = vec![0u8; units];
        for stratum in starts.windows(2) {
            for _ in stratum[0] + 1..stratum[1] {
                drawn[random.random_range(stratum[0]..stratum[1]) as usize] += 1;
            }
        }
        drawn
    };
    executor.for_each_in_order(0..replicates, draw, |drawn| {
        counts.column_mut(replicate).assign(&ndarray::aview1(&drawn));
        replicate += 1;
    })?;
    Ok(counts)
}
