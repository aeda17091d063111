use super::*;
use crate::data::{Codes, Column};
use crate::design::{Adjustment, Base, LaneReader, Ratio, Replicates, Weights};
use crate::terms::{Basis, LANES, Matrix, Term, Terms};

const HEIGHT: usize = 700;
/// Of replicates and of units. The last set of lanes is not full.
const COUNT: usize = LANES + 3;
const FIRST_STRATUM: usize = 4;

#[derive(Clone, Copy)]
enum Kind {
    Jackknife,
    Counts,
    Factors,
    Weights,
}

#[derive(Clone, Copy)]
struct Case {
    kind: Kind,
    is_adjusted: bool,
}

fn cases() -> impl Iterator<Item = Case> {
    [Kind::Jackknife, Kind::Counts, Kind::Factors, Kind::Weights]
        .into_iter()
        .flat_map(|kind| [false, true].map(|is_adjusted| Case { kind, is_adjusted }))
}

fn main_weight(row: usize) -> f64 {
    1.0 + (row % 11) as f64
}

fn unit(row: usize) -> usize {
    row * 5 / 3 % COUNT
}

fn stratum(unit: usize) -> std::ops::Range<usize> {
    if unit < FIRST_STRATUM { 0..FIRST_STRATUM } else { FIRST_STRATUM..COUNT }
}

fn draws(unit: usize, replicate: usize) -> u8 {
    ((unit * unit + replicate * (unit + 1)) % 3) as u8
}

fn coefficient(replicate: usize) -> f64 {
    0.02 * replicate as f64 - 0.1
}

fn column(height: usize, value: impl Fn(usize) -> f64) -> Column {
    Vec::from_iter((0..height).map(value)).into()
}

impl Case {
    fn factor(self, row: usize, replicate: usize) -> f64 {
        let size = stratum(replicate).len() as f64;
        match self.kind {
            Kind::Jackknife if unit(row) == replicate => 0.0,
            Kind::Jackknife if stratum(replicate).contains(&unit(row)) => size / (size - 1.0),
            Kind::Jackknife => 1.0,
            Kind::Counts => 0.25 + 0.75 * f64::from(draws(unit(row), replicate)),
            Kind::Factors | Kind::Weights => 1.0 + 0.5 * ((row * (replicate + 1)) as f64).cos(),
        }
    }

    fn weight(self, row: usize, replicate: usize) -> f64 {
        let u = coefficient(replicate) * (row as f64).sin();
        let ratio = if self.is_adjusted { (1.0 + u).clamp(0.95, 1.2) * u.exp() } else { 1.0 };
        main_weight(row) * self.factor(row, replicate) * ratio
    }

    fn base(self, height: usize) -> Base {
        let values = (0..height).map(|row| unit(row) as u32).collect();
        let (units, each) = (Codes { values, count: COUNT }, 0..COUNT);
        match self.kind {
            Kind::Jackknife => Base::Jackknife {
                units,
                deleted: (0..COUNT as u32).collect(),
                first: each.clone().map(|unit| stratum(unit).start as u32).collect(),
                end: each.map(|unit| stratum(unit).end as u32).collect(),
            },
            Kind::Counts => Base::Counts {
                units,
                low: vec![0.25; COUNT].into(),
                step: vec![0.75; COUNT].into(),
                counts: (0..COUNT * COUNT).map(|k| draws(k / COUNT, k % COUNT)).collect(),
            },
            Kind::Factors => Base::Columns {
                columns: each.map(|r| column(height, |row| self.factor(row, r))).collect(),
                factors: true,
            },
            Kind::Weights => Base::Columns {
                columns: each
                    .map(|r| column(height, |row| main_weight(row) * self.factor(row, r)))
                    .collect(),
                factors: false,
            },
        }
    }

    fn replicates(self, height: usize) -> Replicates {
        let adjustment = |ratio| {
            let terms = Terms {
                numbers: vec![column(height, |row| (row as f64).sin())],
                factors: vec![],
                terms: vec![Term {
                    numbers: vec![0],
                    factors: vec![],
                    coefficients: vec![Some(0)],
                }],
            };
            let basis = Basis::identity(&terms);
            let coefficients = Array2::from_shape_fn((COUNT, 1), |(r, _)| coefficient(r));
            Adjustment { matrix: Matrix::new(terms, basis), ratio, coefficients }
        };
        let ratios = [Ratio::Linear { low: 0.95, high: 1.2 }, Ratio::Floored { low: 0.0 }];
        Replicates {
            weights: column(height, main_weight),
            base: self.base(height),
            count: COUNT,
            adjustments: if self.is_adjusted { ratios.map(adjustment).into() } else { vec![] },
        }
    }
}

/// Every replicate, out of order.
fn chosen() -> Vec<usize> {
    (0..COUNT).rev().collect()
}

fn domains() -> [Rows; 2] {
    [Rows::All(HEIGHT), Rows::Picked((0..HEIGHT as u32).filter(|row| row % 5 > 1).collect())]
}

#[test]
fn totals_are_those_of_a_plain_loop() {
    for case in cases() {
        let weights =
            Array2::from_shape_fn((COUNT, HEIGHT), |(k, row)| case.weight(row, chosen()[k]));
        let expected = Vec::from_iter(weights.dot(&dense_scores(HEIGHT)));
        let found = case.replicates(HEIGHT).totals(&score_blocks(0..HEIGHT), &chosen(), serial());
        assert_close(&Vec::from_iter(found.unwrap()), &expected);
    }
}

#[test]
fn lanes_and_single_replicates_read_the_same_weights() {
    for (case, rows) in cases().flat_map(|case| domains().map(|rows| (case, rows))) {
        let (replicates, chosen) = (case.replicates(HEIGHT), chosen());
        let (mut reader, mut by_lane) =
            (LaneReader::new(&replicates, &chosen), vec![vec![]; COUNT]);
        for block in rows.all_blocks() {
            for (set, lanes) in by_lane.chunks_mut(LANES).enumerate() {
                reader.load(block, set);
                for first in reader.runs() {
                    for row in reader.run(first) {
                        lanes.iter_mut().zip(row.0).for_each(|(lane, weight)| lane.push(weight));
                    }
                }
            }
        }
        for (lane, &replicate) in by_lane.iter().zip(&chosen) {
            let single =
                Weights::Replicate(&replicates, replicate).in_rows(&rows, serial()).unwrap();
            let plain = (0..rows.len()).map(|k| case.weight(rows.get(k), replicate));
            assert_close(&single, &Vec::from_iter(plain));
            assert_close(lane, &single);
        }
    }
}

#[test]
fn a_replicate_beyond_the_base_has_the_main_weights() {
    let built = Case { kind: Kind::Jackknife, is_adjusted: false }.replicates(HEIGHT);
    let replicates = Replicates { count: COUNT + 1, ..built };
    let found = replicates.totals(&score_blocks(0..HEIGHT), &[COUNT], serial()).unwrap();
    let expected = ndarray::Array1::from_shape_fn(HEIGHT, main_weight).dot(&dense_scores(HEIGHT));
    assert_close(&Vec::from_iter(found), &expected.to_vec());
}

#[test]
fn threads_change_no_bit_of_the_totals() {
    // One is summed by unit, one by row, and one from columns where they lie.
    for (kind, is_adjusted) in
        [(Kind::Counts, false), (Kind::Jackknife, true), (Kind::Weights, false)]
    {
        let replicates = Case { kind, is_adjusted }.replicates(MANY_ROWS);
        let blocks = score_blocks(0..MANY_ROWS);
        assert_same_bits_on_any_threads(|executor| {
            Vec::from_iter(replicates.totals(&blocks, &[0, 5, 2], executor).unwrap())
        });
    }
}
