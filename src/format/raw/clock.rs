//! When each block starts.

use super::cards::Cards;
use super::shape::Shape;
use crate::model::{GpsTime, Instant, Step};

/// What one header says of its block's place in time.
#[derive(Clone, Copy)]
pub struct Mark {
    /// The time of packet `zero`.
    pub origin: Option<GpsTime>,
    zero: i64,
    pub pktidx: Option<i64>,
    /// Whether it is told by SYNCTIME, whose packets do not allow for OVERLAP.
    synchronised: bool,
}

fn piperblk(cards: &Cards) -> Option<i64> {
    cards.integer("PIPERBLK").ok()?.filter(|count| *count > 0)
}

impl Mark {
    pub fn of(cards: &Cards, faults: &mut Vec<String>) -> Self {
        let [pktidx, zero, day] =
            ["PKTIDX", "PKTSTART", "STT_IMJD"].map(|key| Cards::optional(cards.integer(key), faults));
        let [sync, seconds, offset] =
            ["SYNCTIME", "STT_SMJD", "STT_OFFS"].map(|key| Cards::optional(cards.real(key), faults));
        if let Some(sync) = sync.filter(|sync| (1.0..1e10).contains(sync) && piperblk(cards).is_some()) {
            let origin = Some(GpsTime::from_unix(sync as i64).plus(sync.fract()));
            return Self { origin, zero: 0, pktidx, synchronised: true };
        }
        let start = |(day, seconds)| GpsTime::from_mjd(day).plus(seconds).plus(offset.unwrap_or(0.0));
        Self {
            origin: day.filter(|day| *day > 0).zip(seconds).map(start),
            zero: zero.unwrap_or(0),
            pktidx,
            synchronised: false,
        }
    }
}

pub struct Clock {
    /// Without TBIN, a second stands in: gaps and overlap can be counted all the same.
    pub step: Step,
    shape: Shape,
    /// The rise of PKTIDX from block to block, as a fraction.
    packets: (i128, i128),
    /// What had to be assumed.
    pub notes: Vec<String>,
}

impl Clock {
    pub fn new(cards: &Cards, shape: Shape, marks: &[Mark]) -> Self {
        let (hop, mut notes) = (i128::from(shape.hop()), Vec::new());
        let block_bits = hop * i128::from(shape.channels * shape.row_values() * shape.packing.bits());
        let by_size = cards
            .integer("PKTSIZE")
            .ok()
            .flatten()
            .filter(|size| *size > 0)
            .map(|size| (block_bits, 8 * i128::from(size)));
        let rises = marks
            .windows(2)
            .filter_map(|pair| Some(i128::from(pair[1].pktidx?) - i128::from(pair[0].pktidx?)));
        let moved = marks.iter().any(|mark| mark.pktidx.is_some_and(|pktidx| pktidx != mark.zero));
        let packets = match (piperblk(cards), rises.filter(|rise| *rise > 0).min(), by_size) {
            (Some(count), ..) => (count.into(), 1),
            (_, Some(rise), _) => {
                if by_size.is_some_and(|(bits, size)| rise.checked_mul(size) != Some(bits)) && rise != hop {
                    notes.push(format!(
                        "PKTIDX rises by {rise} a block, its smallest rise, though PKTSIZE implies otherwise"
                    ));
                }
                (rise, 1)
            }
            (.., Some(by_size)) if !counts_samples(cards, shape) => by_size,
            _ => {
                notes.extend(
                    (moved && !counts_samples(cards, shape))
                        .then(|| "PKTIDX counts samples: there is no PKTSIZE or PIPERBLK".into()),
                );
                (hop, 1)
            }
        };
        if marks.iter().any(|mark| mark.pktidx.is_none()) {
            notes.push("no block was dropped: there is no PKTIDX".into());
        }
        if shape.tbin.is_some() && marks.iter().any(|mark| mark.origin.is_none()) {
            notes.push("the scan starts at GPS 0: there is no STT_IMJD and STT_SMJD".into());
        }
        Self { step: shape.tbin.unwrap_or(Step::SECOND), shape, packets, notes }
    }

    /// The first sample of a block; `number` stands in for a missing PKTIDX.
    pub fn start(&self, mark: Mark, number: usize) -> Instant {
        let origin = self.step.instant(mark.origin.unwrap_or_default());
        let Some(pktidx) = mark.pktidx else {
            return self.step.after(origin, number as i128 * i128::from(self.shape.hop()));
        };
        let per_block = if mark.synchronised { self.shape.ntime } else { self.shape.hop() };
        let scaled = ((i128::from(pktidx) - i128::from(mark.zero)) * i128::from(per_block))
            .saturating_mul(self.packets.1);
        let fraction = scaled.rem_euclid(self.packets.0) as f64 / self.packets.0 as f64;
        self.step.after(origin, scaled.div_euclid(self.packets.0))
            + (fraction * self.step.ticks() as f64) as i128
    }
}

/// setigen's PKTIDX counts samples whatever PKTSIZE says. With one block, only the scan's length shows it.
fn counts_samples(cards: &Cards, shape: Shape) -> bool {
    let real = |key| cards.real(key).ok().flatten();
    let seconds = || Some((real("PKTSTOP")? - real("PKTSTART")?) * shape.tbin?.seconds() / real("SCANLEN")?);
    seconds().is_some_and(|ratio| (ratio - 1.0).abs() < 1e-6)
}
