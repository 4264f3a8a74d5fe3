//! levels.tsv: the rms and the clipped fraction of each polarisation, from a sample of the voltages.
//!
//! Its numbers have one width, so that its size is known before a voltage is read.

use std::sync::Arc;

use super::recording::Recording;
use super::scan::Scan;
use gwfs_base::error::Result;
use gwfs_base::job;
use gwfs_base::once::OnceResult;
use gwfs_model::{Node, SizedBytes, computed};

const HEADER: &str = "antenna\tpolarisation\trms\tclipped\tbased_on\n";
const MOST_BLOCKS: usize = 8;
const MOST_CHANNELS: usize = 64;
/// The most time samples that are read of each antenna, over all those blocks and channels.
const MOST_SAMPLES: u64 = 1 << 21;
const FEWEST_SAMPLES_AT_A_TIME: u64 = 64;
const NUMBER_WIDTH: usize = "1.00000e+00".len();

/// The start of one channel in one block, which is read for each antenna.
struct Excerpt {
    recording: Arc<Recording>,
    block: usize,
    /// The channel's number among those of one antenna in its recording.
    channel: u64,
}

struct LevelSample {
    scan: Arc<Scan>,
    excerpts: Vec<Excerpt>,
    rows: u64,
    /// How the sample was taken, in words.
    based_on: String,
}

#[derive(Clone, Default)]
struct Sums {
    values: u64,
    squares: f64,
    clipped: u64,
}

pub fn file(scan: &Arc<Scan>) -> Node {
    let scan = scan.clone();
    Node::measured(move || {
        let sample = LevelSample::new(&scan);
        let len = sample.text(|_| Ok(sample.no_sums()))?.len();
        let text = OnceResult::default();
        let bytes = computed(1, move |offset, out| {
            let text = text.get_or_make(|| sample.text(|antenna| sample.measure(antenna)))?;
            out.copy_from_slice(&text.as_bytes()[offset as usize..][..out.len()]);
            Ok(())
        });
        Ok(SizedBytes::new(len as u64, bytes))
    })
}

/// No more than `most` of the items, at even steps from the first.
fn spread<T>(items: Vec<T>, most: usize) -> Vec<T> {
    let step = items.len().div_ceil(most).max(1);
    items.into_iter().step_by(step).collect()
}

impl LevelSample {
    fn new(scan: &Arc<Scan>) -> Self {
        let mut channels = Vec::new();
        for share in &scan.shares {
            let numbers = share
                .positions
                .clone()
                .map(|position| (position - share.origin) as u64);
            channels.extend(numbers.map(|channel| (&share.recording, channel)));
        }
        let channels = spread(channels, MOST_CHANNELS);
        let mut excerpts = Vec::new();
        for (recording, channel) in &channels {
            for block in sampled_blocks(recording) {
                excerpts.push(Excerpt {
                    recording: Arc::clone(recording),
                    block,
                    channel: *channel,
                });
            }
        }
        let model = scan.model();
        let excerpt_count = excerpts.len() as u64 * scan.antenna_count();
        let share = (MOST_SAMPLES / excerpt_count.max(1)).max(FEWEST_SAMPLES_AT_A_TIME);
        let ntimes = excerpts.iter().map(|own| own.recording.shape().ntime);
        let rows = ntimes.fold(share, u64::min);
        let blocks = Vec::from_iter(sampled_blocks(model).iter().map(usize::to_string));
        let based_on = format!(
            "the first {rows} samples of blocks {} of {}, in {} of {} channels",
            blocks.join(" "),
            model.blocks.len(),
            channels.len(),
            scan.recorded_count()
        );
        Self {
            scan: scan.clone(),
            excerpts,
            rows,
            based_on,
        }
    }

    fn no_sums(&self) -> Vec<Sums> {
        vec![Sums::default(); self.scan.model().shape().npol as usize]
    }

    /// The sums of each polarisation of one antenna.
    fn measure(&self, antenna: u64) -> Result<Vec<Sums>> {
        let mut all = self.no_sums();
        for Excerpt {
            recording,
            block,
            channel,
        } in &self.excerpts
        {
            job::check()?;
            let shape = recording.shape();
            let mut stored = vec![0; (self.rows * shape.row_bytes()) as usize];
            let first_row = (antenna * shape.channels_per_antenna() + channel) * shape.ntime;
            recording.read_block(*block, first_row, &mut stored)?;
            let values = shape.dtype().to_f64s(&stored);
            let samples = values.chunks(if shape.complex { 2 } else { 1 });
            let greatest = shape.packing.greatest_code();
            for (parts, polarisation) in samples.zip((0..all.len()).cycle()) {
                let sums = &mut all[polarisation];
                for part in parts {
                    let is_clipped = greatest.is_some_and(|greatest| part.abs() >= greatest);
                    let outer_level = shape.packing.outer_level().filter(|_| is_clipped);
                    sums.values += 1;
                    sums.squares += outer_level.map_or(*part, f64::from).powi(2);
                    sums.clipped += u64::from(is_clipped);
                }
            }
        }
        Ok(all)
    }

    fn text(&self, sums_of: impl Fn(u64) -> Result<Vec<Sums>>) -> Result<String> {
        let can_clip = self.scan.model().shape().packing.greatest_code().is_some();
        let mut text = String::from(HEADER);
        for antenna in 0..self.scan.antenna_count() {
            for (polarisation, sums) in sums_of(antenna)?.iter().enumerate() {
                let rms = of_one_width((sums.squares / sums.values as f64).sqrt());
                let clipped = match can_clip {
                    true => of_one_width(sums.clipped as f64 / sums.values as f64),
                    false => String::new(),
                };
                text += &format!(
                    "{antenna}\t{polarisation}\t{rms}\t{clipped}\t{}\n",
                    self.based_on
                );
            }
        }
        Ok(text)
    }
}

fn sampled_blocks(recording: &Recording) -> Vec<usize> {
    let is_usual = |number: &usize| recording.blocks[*number].shape == *recording.shape();
    spread(
        (0..recording.blocks.len()).filter(is_usual).collect(),
        MOST_BLOCKS,
    )
}

/// A number that is not negative, and that a float32 could hold, as `1.00000e+00`.
fn of_one_width(value: f64) -> String {
    let text = format!("{value:.5e}");
    match text.split_once('e') {
        Some((digits, exponent)) => match exponent.strip_prefix('-') {
            Some(magnitude) => format!("{digits}e-{magnitude:0>2}"),
            None => format!("{digits}e+{exponent:0>2}"),
        },
        None => format!("{text:>NUMBER_WIDTH$}"),
    }
}
