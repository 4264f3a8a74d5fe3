//! When each block starts.
//!
//! A header gives the start of the scan, and the number of the block's first packet, PKTIDX. Recorders
//! differ on what a packet is, so the packets in a block are worked out from all the evidence there is.

use super::cards::Cards;
use super::shape::BlockShape;
use gwfs_model::{GpsTime, SampleInterval, Ticks};

/// What one header says of its block's place in time.
#[derive(Clone, Copy)]
pub struct TimeCards {
    /// The time of the packet numbered `origin_packet`.
    pub origin: Option<GpsTime>,
    origin_packet: i64,
    pub pktidx: Option<i64>,
    /// Whether the time is told by SYNCTIME, whose packets do not allow for OVERLAP.
    synchronised: bool,
}

impl TimeCards {
    /// A card that cannot be parsed is added to `faults`, and counts as absent.
    pub fn from_cards(cards: &Cards, faults: &mut Vec<String>) -> Self {
        let pktidx = Cards::optional(cards.integer("PKTIDX"), faults);
        let first_packet = Cards::optional(cards.integer("PKTSTART"), faults);
        let day = Cards::optional(cards.integer("STT_IMJD"), faults);
        let sync_time = Cards::optional(cards.real("SYNCTIME"), faults);
        let seconds = Cards::optional(cards.real("STT_SMJD"), faults);
        let offset = Cards::optional(cards.real("STT_OFFS"), faults);
        if let Some(unix @ 1.0..1e10) = sync_time
            && positive_count(cards, "PIPERBLK").is_some()
        {
            let origin = GpsTime::from_unix(unix as i64).plus(unix.fract());
            return Self {
                origin: Some(origin),
                origin_packet: 0,
                pktidx,
                synchronised: true,
            };
        }
        let origin = match (day, seconds) {
            (Some(day @ 1..), Some(seconds)) => Some(
                GpsTime::from_mjd(day)
                    .plus(seconds)
                    .plus(offset.unwrap_or(0.0)),
            ),
            _ => None,
        };
        Self {
            origin,
            origin_packet: first_packet.unwrap_or(0),
            pktidx,
            synchronised: false,
        }
    }
}

/// A card that cannot be parsed is no evidence. If the time then rests on a guess, a note says so.
fn positive_count(cards: &Cards, key: &str) -> Option<i128> {
    match cards.integer(key) {
        Ok(Some(count @ 1..)) => Some(count.into()),
        _ => None,
    }
}

/// The rise of PKTIDX from one block to the next. It is a fraction, as PKTSIZE need not divide a block.
#[derive(Clone, Copy)]
struct PacketsPerBlock {
    packets: i128,
    blocks: i128,
}

impl PacketsPerBlock {
    fn whole(packets: i128) -> Self {
        Self { packets, blocks: 1 }
    }

    fn equals(self, packets: i128) -> bool {
        packets.checked_mul(self.blocks) == Some(self.packets)
    }
}

/// All that tells how many packets make a block.
struct Evidence {
    /// The samples from one block to the next.
    hop: i128,
    smallest_rise: Option<i128>,
    by_pktsize: Option<PacketsPerBlock>,
    /// NPKT + NDROP: the packets that the recorder received for a block, and those that it missed.
    counted: Option<i128>,
    /// The count, if a second card or the kind of recorder bears it out, and so do the rises.
    confirmed: Option<i128>,
    counts_samples: bool,
    /// Whether any block lies after the scan's start. If none does, the answer does not matter.
    matters: bool,
}

impl Evidence {
    fn gather(cards: &Cards, shape: BlockShape, time_cards: &[TimeCards]) -> Self {
        let hop = i128::from(shape.hop());
        let bits = i128::from(shape.packing.bits());
        let block_values = hop * i128::from(shape.channels * shape.row_values());
        let pktsize = positive_count(cards, "PKTSIZE");
        let at_bits = |bits: i128| {
            pktsize.map(|size| PacketsPerBlock {
                packets: block_values * bits,
                blocks: 8 * size,
            })
        };
        let mut rises = Vec::new();
        for pair in time_cards.windows(2) {
            if let (Some(earlier), Some(later)) = (pair[0].pktidx, pair[1].pktidx)
                && later > earlier
            {
                rises.push(i128::from(later) - i128::from(earlier));
            }
        }
        let received = positive_count(cards, "NPKT");
        let counted = received.map(|count| count + positive_count(cards, "NDROP").unwrap_or(0));
        let confirmed = if shape.parkes_vdif {
            // That recorder counts the packets of both polarisations.
            counted
                .filter(|count| count % 2 == 0)
                .map(|count| count / 2)
        } else {
            // A scan that was cut down from 8 bits keeps its PKTSIZE. Some recorders count NDROP into NPKT.
            let sizes = [at_bits(bits), at_bits(8)];
            let mut counts = [counted, received].into_iter().flatten();
            counts.find(|count| sizes.iter().flatten().any(|size| size.equals(*count)))
        };
        Self {
            hop,
            smallest_rise: rises.iter().copied().min(),
            by_pktsize: at_bits(bits),
            counted,
            confirmed: confirmed.filter(|count| rises.iter().all(|rise| rise % count == 0)),
            counts_samples: counts_samples(cards, shape),
            matters: time_cards.iter().any(|time_cards| {
                time_cards
                    .pktidx
                    .is_some_and(|index| index != time_cards.origin_packet)
            }),
        }
    }

    /// The best reading, with a note if it is a guess.
    fn weigh(&self) -> (PacketsPerBlock, Option<String>) {
        // setigen's PKTIDX counts samples, whatever the cards that it copies from a template say.
        if self
            .smallest_rise
            .map_or(self.counts_samples, |rise| rise == self.hop)
        {
            return (PacketsPerBlock::whole(self.hop), None);
        }
        if let Some(count) = self.confirmed {
            let none_adjacent = self.smallest_rise.is_some_and(|rise| rise != count);
            let note = format!(
                "PKTIDX rises by {count} a block, as NPKT says, so no two blocks are adjacent"
            );
            return (PacketsPerBlock::whole(count), none_adjacent.then_some(note));
        }
        if let Some(rise) = self.smallest_rise {
            let disputed = self.by_pktsize.is_some_and(|size| !size.equals(rise));
            let note = format!(
                "PKTIDX rises by {rise} a block, its smallest rise, though PKTSIZE implies otherwise"
            );
            return (PacketsPerBlock::whole(rise), disputed.then_some(note));
        }
        let (packets, note) = match (self.by_pktsize, self.counted) {
            (Some(size), None) => return (size, None),
            (Some(size), Some(_)) => (
                size,
                "PKTSIZE gives the packets in a block, though NPKT differs",
            ),
            (None, Some(count)) => (
                PacketsPerBlock::whole(count),
                "NPKT + NDROP gives the packets in a block: there is no PKTSIZE",
            ),
            (None, None) => (
                PacketsPerBlock::whole(self.hop),
                "PKTIDX counts samples: there is no PKTSIZE or PIPERBLK",
            ),
        };
        (packets, self.matters.then(|| note.into()))
    }
}

/// Whether PKTIDX counts samples. With one block, only the scan's length shows that PKTIDX counts samples.
fn counts_samples(cards: &Cards, shape: BlockShape) -> bool {
    let cards = ["PKTSTART", "PKTSTOP", "SCANLEN"].map(|key| cards.real(key));
    let ([Ok(Some(start)), Ok(Some(stop)), Ok(Some(length))], Some(tbin)) = (cards, shape.tbin)
    else {
        return false;
    };
    ((stop - start) * tbin.seconds() / length - 1.0).abs() < 1e-6
}

pub struct Clock {
    /// The time between samples. Without TBIN, a second stands in: gaps and overlap can be counted all the same.
    pub interval: SampleInterval,
    shape: BlockShape,
    packets_per_block: PacketsPerBlock,
    /// What had to be assumed.
    pub notes: Vec<String>,
}

impl Clock {
    pub fn new(cards: &Cards, shape: BlockShape, time_cards: &[TimeCards]) -> Self {
        let (packets_per_block, note) = match positive_count(cards, "PIPERBLK") {
            Some(count) => (PacketsPerBlock::whole(count), None),
            None => Evidence::gather(cards, shape, time_cards).weigh(),
        };
        let mut notes = Vec::from_iter(note);
        if time_cards
            .iter()
            .any(|time_cards| time_cards.pktidx.is_none())
        {
            notes.push("no block was dropped: there is no PKTIDX".into());
        }
        if shape.tbin.is_some()
            && time_cards
                .iter()
                .any(|time_cards| time_cards.origin.is_none())
        {
            notes.push("the scan starts at GPS 0: there is no STT_IMJD and STT_SMJD".into());
        }
        Self {
            interval: shape.tbin.unwrap_or(SampleInterval::SECOND),
            shape,
            packets_per_block,
            notes,
        }
    }

    /// The first sample of a block. Its `number` stands in for a missing PKTIDX.
    pub fn start(&self, time_cards: TimeCards, number: usize) -> Ticks {
        // A missing origin is told in `notes`.
        let origin = self.interval.instant(time_cards.origin.unwrap_or_default());
        let Some(pktidx) = time_cards.pktidx else {
            return self
                .interval
                .after(origin, number as i128 * i128::from(self.shape.hop()));
        };
        let samples_per_block = if time_cards.synchronised {
            self.shape.ntime
        } else {
            self.shape.hop()
        };
        let PacketsPerBlock { packets, blocks } = self.packets_per_block;
        let elapsed_packets = i128::from(pktidx) - i128::from(time_cards.origin_packet);
        let scaled_samples =
            (elapsed_packets * i128::from(samples_per_block)).saturating_mul(blocks);
        let whole_samples = scaled_samples.div_euclid(packets);
        let fraction = scaled_samples.rem_euclid(packets) as f64 / packets as f64;
        self.interval.after(origin, whole_samples)
            + (fraction * self.interval.ticks() as f64) as i128
    }
}
