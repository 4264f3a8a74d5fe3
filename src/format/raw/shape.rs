//! How a block's bytes are laid out, and reading one channel out of them.

use std::ops::Range;

use serde_json::{Value, json};

use super::cards::Cards;
use super::unpack::{SamplePacking, read_values};
use gwfs_base::error::Result;
use gwfs_base::limits;
use gwfs_model::{Components, Dtype, SampleInterval};
use gwfs_runtime::Settings;
use gwfs_storage::ReadAt;

/// Time-first blocks are sifted in pieces of this many bytes.
const SIFT_BYTES: u64 = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BlockShape {
    pub blocsize: u64,
    /// The number of channels of all antennas together.
    pub channels: u64,
    pub nants: u64,
    pub npol: u64,
    pub complex: bool,
    pub packing: SamplePacking,
    pub time_first: bool,
    /// The Parkes recorder converts VDIF packets to plain 16-bit samples, and still writes `PKTFMT = 'VDIF'`.
    pub parkes_vdif: bool,
    pub overlap: u64,
    pub ntime: u64,
    pub tbin: Option<SampleInterval>,
}

impl BlockShape {
    /// Fails with the cause if the samples cannot be read. A lesser fault is added to `faults`.
    pub fn from_cards(
        cards: &Cards,
        options: &Settings,
        faults: &mut Vec<String>,
    ) -> std::result::Result<Self, String> {
        let count = |key: &str, default: Option<i64>, allowed: std::ops::RangeInclusive<u64>| {
            let value = cards
                .integer(key)?
                .or(default)
                .ok_or_else(|| format!("it has no {key}"))?;
            match u64::try_from(value) {
                Ok(count) if allowed.contains(&count) => Ok(count),
                _ => Err(format!(
                    "{key} is {value}, outside the limits of {} to {}",
                    allowed.start(),
                    allowed.end()
                )),
            }
        };
        let blocsize = count("BLOCSIZE", None, 1..=1 << 46)?;
        let channels = count("OBSNCHAN", None, 1..=limits::RAW_CHANNELS)?;
        let nants = count("NANTS", Some(1), 1..=limits::RAW_ANTENNAS)?;
        let complex = !(options.raw_real && channels == 1);
        let npol = match count("NPOL", None, 1..=4)? {
            1 => 1,
            2 if options.raw_npol2_one && complex => 1,
            _ => 2,
        };
        let bits = count("NBITS", Some(8), 1..=64)?;
        let packing =
            SamplePacking::from_cards(bits, &cards.text("DATATYPE"), options.raw_2bit_high)?;
        let format = cards.text("PKTFMT").to_ascii_uppercase();
        let sample_bits = channels * npol * (1 + u64::from(complex)) * packing.bits();
        let ntime = 8 * blocsize / sample_bits;
        let parkes_vdif = format == "VDIF"
            && cards.text("TELESCOP").eq_ignore_ascii_case("Parkes")
            && packing == SamplePacking::Sixteen
            && npol == 2;
        if format == "VDIF" && !parkes_vdif {
            return Err(
                "PKTFMT is VDIF, whose encoding the header does not tell; only Parkes' 16-bit kind is read"
                    .into(),
            );
        }
        if ntime * sample_bits != 8 * blocsize || channels % nants != 0 {
            return Err(format!(
                "BLOCSIZE {blocsize} is not a whole number of samples of {channels} channels from {nants} antennas"
            ));
        }
        let interval = |seconds| {
            SampleInterval::from_seconds(seconds)
                .ok_or_else(|| format!("TBIN is {seconds:e}, which is not a usable time step"))
        };
        let tbin = Cards::optional(
            cards
                .real("TBIN")
                .and_then(|tbin| tbin.map(interval).transpose()),
            faults,
        );
        let overlap = count("OVERLAP", Some(0), 0..=ntime - 1)?;
        Ok(Self {
            blocsize,
            channels,
            nants,
            npol,
            complex,
            packing,
            time_first: format == "SIMPLE",
            parkes_vdif,
            overlap,
            ntime,
            tbin,
        })
    }

    /// Each reading that the header cannot settle, with the option that flips it.
    pub fn assumptions(&self, cards: &Cards) -> Vec<Value> {
        let mut assumptions = Vec::new();
        let mut assume = |assumed: &str, option: Option<&str>| {
            assumptions.push(json!({ "assumed": assumed, "option": option }))
        };
        if cards.integer("NPOL") == Ok(Some(2)) && self.complex {
            match self.npol {
                2 => assume("NPOL=2 means two polarisations", Some("raw-npol2=one")),
                _ => assume("NPOL=2 means one polarisation", Some("raw-npol2=two")),
            }
        }
        match self.packing {
            SamplePacking::Two { high_first: false } => assume(
                "the first 2-bit value is in a byte's low bits",
                Some("raw-2bit=high"),
            ),
            SamplePacking::Two { high_first: true } => assume(
                "the first 2-bit value is in a byte's high bits",
                Some("raw-2bit=low"),
            ),
            _ => {}
        }
        if !self.complex {
            assume(
                "the one channel holds real samples",
                Some("leave out raw-real"),
            );
        } else if self.channels == 1 {
            assume("the one channel holds complex samples", Some("raw-real"));
        }
        if self.parkes_vdif {
            assume(
                "the samples are two's complement, as Parkes records them, though PKTFMT is VDIF",
                None,
            );
        }
        assumptions
    }

    pub fn channels_per_antenna(&self) -> u64 {
        self.channels / self.nants
    }

    /// Samples from the start of one block to that of the next.
    pub fn hop(&self) -> u64 {
        self.ntime - self.overlap
    }

    pub fn dtype(&self) -> Dtype {
        match self.packing {
            SamplePacking::Two { .. } | SamplePacking::Four | SamplePacking::Eight => Dtype::I8,
            SamplePacking::Sixteen => Dtype::I16,
            SamplePacking::Float16 | SamplePacking::Float32 => Dtype::F32,
        }
    }

    pub fn components(&self) -> Components {
        let parts: &[&str] = if self.complex { &["_re", "_im"] } else { &[""] };
        let labels =
            (0..self.npol).flat_map(|pol| parts.iter().map(move |part| format!("pol{pol}{part}")));
        Components {
            shape: vec![self.npol, parts.len() as u64],
            labels: labels.collect(),
        }
    }

    /// Numbers in one sample of one channel.
    pub fn row_values(&self) -> u64 {
        self.npol * (1 + u64::from(self.complex))
    }

    pub fn row_bytes(&self) -> u64 {
        self.row_values() * self.dtype().size()
    }

    /// Where some rows of a channel lie among a block's data. None if other channels lie between them.
    pub fn stored_range(&self, channel: u64, rows: Range<u64>) -> Option<Range<u64>> {
        let bit_of =
            |row: u64| (channel * self.ntime + row) * self.row_values() * self.packing.bits();
        (!self.time_first || self.channels == 1)
            .then(|| bit_of(rows.start) / 8..bit_of(rows.end).div_ceil(8))
    }

    /// Whole rows of one channel, from the block whose data start at byte `data`.
    pub fn read_rows(
        &self,
        read: ReadAt,
        data: u64,
        channel: u64,
        first: u64,
        out: &mut [u8],
    ) -> Result<()> {
        if !self.time_first || self.channels == 1 {
            return read_values(
                read,
                self.packing,
                data,
                (channel * self.ntime + first) * self.row_values(),
                out,
            );
        }
        // The channels alternate, so all are read and one is kept.
        let row_bytes = self.row_bytes() as usize;
        let stride = self.channels as usize * row_bytes;
        let rows_per_read = (SIFT_BYTES as usize / stride).max(1);
        let mut all_channels = Vec::new();
        for (out, first) in out
            .chunks_mut(rows_per_read * row_bytes)
            .zip((first..).step_by(rows_per_read))
        {
            all_channels.resize((out.len() / row_bytes - 1) * stride + row_bytes, 0);
            let first_value = (first * self.channels + channel) * self.row_values();
            read_values(read, self.packing, data, first_value, &mut all_channels)?;
            for (out, from) in out
                .chunks_exact_mut(row_bytes)
                .zip(all_channels.chunks(stride))
            {
                out.copy_from_slice(&from[..row_bytes]);
            }
        }
        Ok(())
    }
}
