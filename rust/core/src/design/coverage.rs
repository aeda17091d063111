//! Which units and strata each group of rows reaches: the counts behind degrees of freedom.

use super::Stage;
use crate::Result;
use crate::data::{Codes, Rows};
use crate::parallel::{Executor, Merge};

/// Up to this many bits, a bitmap of groups by units is quicker than sorting their pairs.
const BITMAP_BITS: usize = 1 << 28;

pub struct Coverage {
    /// For each group, the units in which it has a row.
    pub units: Vec<u32>,
    /// For each group, the strata in which it has a row.
    pub strata: Vec<u32>,
    /// For each group, all the units of those strata.
    pub stratum_units: Vec<u32>,
    /// Each group with each stratum of a single unit in which it has a row.
    pub single_unit_strata: Vec<[u32; 2]>,
}

struct Bitmap(Vec<u64>);

impl Merge for Bitmap {
    fn merge(&mut self, later: Self) {
        self.0.iter_mut().zip(later.0).for_each(|(word, later)| *word |= later);
    }
}

pub fn coverage(
    stage: &Stage,
    rows: &Rows,
    groups: Option<&Codes>,
    executor: Executor,
) -> Result<Coverage> {
    let (count, units) = (groups.map_or(1, |groups| groups.count), stage.units.count);
    let pair = |row: usize| {
        groups.map_or(0, |groups| groups.values[row] as usize) * units
            + stage.units.values[row] as usize
    };
    let mut found = Coverage {
        units: vec![0; count],
        strata: vec![0; count],
        stratum_units: vec![0; count],
        single_unit_strata: Vec::new(),
    };
    let stratum_of_unit = stage.strata.of_each_unit();
    let (mut group, mut stratum_end) = (0, 0);
    let mut visit_in_order = |pair: usize| {
        if pair >= stratum_end {
            while pair >= (group + 1) * units {
                group += 1;
            }
            let stratum = stratum_of_unit[pair - group * units];
            let members = stage.strata.units_of(stratum as usize);
            stratum_end = group * units + members.end;
            found.strata[group] += 1;
            found.stratum_units[group] += members.len() as u32;
            if members.len() == 1 {
                found.single_unit_strata.push([group as u32, stratum]);
            }
        }
        found.units[group] += 1;
    };

    if count.saturating_mul(units) <= BITMAP_BITS {
        let words = (count * units).div_ceil(64);
        let bitmap = executor.summarise(rows, words, |blocks| {
            let mut bitmap = vec![0u64; words];
            for block in blocks {
                block.for_each(|_, row| bitmap[pair(row) / 64] |= 1 << (pair(row) % 64));
            }
            Bitmap(bitmap)
        })?;
        for (index, mut word) in bitmap.0.into_iter().enumerate() {
            while word != 0 {
                visit_in_order(index * 64 + word.trailing_zeros() as usize);
                word &= word - 1;
            }
        }
    } else {
        let mut pairs: Vec<_> = (0..rows.len()).map(|position| pair(rows.get(position))).collect();
        pairs.sort_unstable();
        pairs.dedup();
        pairs.into_iter().for_each(visit_in_order);
    }
    Ok(found)
}
