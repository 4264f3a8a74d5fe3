//! Short Fourier transforms (LIGO-T040164), versions 1 to 3.
//!
//! A file is a sequence of blocks, each a header, a comment and the Fourier bins of one stretch of time. It has
//! no index, so opening it reads every header.

mod checksum;
mod file;
mod header;
mod join;
mod name;
mod native;
mod place;
mod preambles;
mod rows;

use std::ops::Range;
use std::sync::Arc;

use super::{Format, FormatCaches, Membership, Report};
use file::{FileChannel, SftFile};
use gwfs_base::error::{Error, Result, catch_damage};
use gwfs_base::limits;
use gwfs_base::parallel::{self, chunks};
use gwfs_base::simd::with_avx2;
use gwfs_dataset::{Dataset, DatasetSummary, Members};
use gwfs_model::{
    Axis, Description, Dtype, Facts, FixedDirectory, GpsTime, Joined, Json, LazyDirectories, Node,
    Offered, RowTimes, Scope, Series, SeriesKind, Supply, Values, object, put_span,
    timestamps_text,
};
use gwfs_storage::{ByteOrder, Source};
use header::SftHeader;
use name::SftName;
use native::{NativeSft, Origins};
use rows::BlockRows;

/// What one thread checks at a time.
const CHECK_TASK_BYTES: u64 = 4 << 20;

pub struct Sfts;

impl Format for Sfts {
    fn name(&self) -> &'static str {
        "sft"
    }

    fn claims(&self, name: &str) -> bool {
        name.ends_with(".sft")
    }

    /// Whether a file is an SFT. There is no magic number, and any array of doubles may begin with 1.0, so the rest has
    /// to fit too. A header that breaks a rule still counts if the rest points to an SFT, so that its fault can be
    /// told.
    fn recognises(&self, head: &[u8], source: &Arc<Source>) -> Result<bool> {
        Ok(match header::version(head) {
            None => false,
            Some((_, 1)) => {
                SftHeader::parse(head).is_ok_and(|header| could_fill(&header, source.len()))
            }
            Some((order, _)) => {
                has_detector_and_comment_length(head, order) || is_named_so(source.file_name())
            }
        })
    }

    fn open(&self, source: &Arc<Source>, _caches: &Arc<FormatCaches>) -> Result<FixedDirectory> {
        let file = SftFile::open(source)?;
        let mut channels = FixedDirectory::default();
        if !file.blocks.is_empty() {
            channels.add(
                &file.template.channel_name(),
                Node::lazy_from(&file, channel),
            );
        }
        let mut entries = FixedDirectory::default();
        entries.add("header.json", Node::json_from(&file, header_json));
        entries.add("blocks.txt", Node::text_from(&file, blocks_txt));
        let timestamps = Node::text_from(&file, |file| {
            Ok(timestamps_text(
                file.channel()
                    .iter()
                    .flat_map(|channel| channel.times.iter().copied()),
            ))
        });
        entries.offer(Offered::Timestamps, "timestamps.txt", timestamps);
        entries.add("channels", channels);
        entries.add("blocks", blocks(file.clone()));
        entries.add_problems(&file.problems);
        Ok(entries)
    }

    fn check(
        &self,
        source: &Arc<Source>,
        _caches: &Arc<FormatCaches>,
        report: &mut Report,
    ) -> Result<()> {
        source.expect_stream(0..source.len())?;
        let file = SftFile::open(source)?;
        report.errors.extend(&file.problems);
        let blocks_per_task = (CHECK_TASK_BYTES / file.template.data_len()).max(1);
        let tasks = chunks(0..file.blocks.len() as u64, blocks_per_task);
        for damage in parallel::map(tasks, |numbers| check_blocks(&file, numbers))?
            .into_iter()
            .flatten()
        {
            report.errors.extend(&damage.into());
        }
        if let Some(name) = SftName::parse(source.file_name()).filter(|_| report.errors.is_empty())
        {
            for disagreement in name.disagreements(&file) {
                report
                    .warnings
                    .push(format!("{}: {disagreement}", source.label));
            }
        }
        Ok(())
    }

    fn membership(&self, name: &str) -> Option<Membership> {
        let name = SftName::parse(name)?;
        Some(Membership {
            dataset: name.dataset(),
            span: Some(GpsTime::new(name.start, 0)..GpsTime::new(name.start + name.span, 0)),
        })
    }

    fn needs_contents_to_join(&self, name: &str) -> bool {
        is_named_so(name) && SftName::parse(name).is_none()
    }

    fn membership_by_contents(
        &self,
        name: &str,
        source: &Arc<Source>,
    ) -> Result<Option<Membership>> {
        let head = source.read_head(header::LEN as u64)?;
        // A file without a header cannot tell its data set. Its own directory tells of the damage.
        let Ok(header) = SftHeader::parse(&head) else {
            return Ok(None);
        };
        if !self.claims(&name.to_ascii_lowercase()) && !self.recognises(&head, source)? {
            return Ok(None);
        }
        Ok(Some(Membership {
            dataset: SftName::for_blocks(&header, 1, header.start()).dataset(),
            span: None,
        }))
    }

    fn summarise(&self, members: &Arc<dyn Members>, _is_wider: bool) -> Result<DatasetSummary> {
        join::summarise(members)
    }

    fn is_cut_short(&self, source: &Arc<Source>, _caches: &Arc<FormatCaches>) -> Result<bool> {
        Ok(match catch_damage(SftFile::open(source))? {
            Ok(file) => !file.is_whole(),
            Err(_) => source.len() < header::LEN as u64,
        })
    }

    fn join(&self, dataset: &Arc<dyn Dataset>, _caches: &Arc<FormatCaches>) -> Joined {
        join::join(dataset)
    }

    fn fill_index(&self, source: &Arc<Source>, _caches: &Arc<FormatCaches>) -> Result<()> {
        SftFile::open(source)?.problems.require_none()
    }
}

fn is_named_so(name: &str) -> bool {
    name.as_bytes()
        .windows(3)
        .any(|letters| letters.eq_ignore_ascii_case(b"sft"))
}

/// Whether a version 1 header is sound, and a file of this length is a whole number of such blocks.
fn could_fill(header: &SftHeader, file_len: u64) -> bool {
    let is_sound =
        header.gps_sec > 0 && header.tbase >= 1e-3 && header.faults(&[]).next().is_none();
    is_sound && file_len.is_multiple_of(header.preamble() + header.data_len())
}

fn has_detector_and_comment_length(head: &[u8], order: ByteOrder) -> bool {
    match head.get(40..header::LEN) {
        Some([b'A'..=b'Z', b'0'..=b'9', _, _, comment_length @ ..]) => {
            order.unsigned(comment_length) <= limits::SFT_COMMENT
        }
        _ => false,
    }
}

/// The damage in some blocks.
fn check_blocks(file: &SftFile, numbers: Range<u64>) -> Result<Vec<Error>> {
    let mut found = Vec::new();
    for number in numbers {
        if let Err(damage) = catch_damage(check_block(file, number as usize))? {
            found.push(damage);
        }
    }
    Ok(found)
}

fn check_block(file: &SftFile, number: usize) -> Result<()> {
    const EXPONENT_BITS: u32 = 0x7f80_0000;
    let place = file.place(number);
    // The mask is swapped once, so that the numbers need not be.
    let exponent = place.order.unsigned(&EXPONENT_BITS.to_le_bytes()) as u32;
    let mut not_finite = 0;
    file.stream_block(number, |bytes| {
        let words = bytes
            .as_chunks()
            .0
            .iter()
            .map(|word| u32::from_le_bytes(*word));
        not_finite += u64::from(with_avx2(
            #[inline(always)]
            || {
                words
                    .map(|word| u32::from(word & exponent == exponent))
                    .sum::<u32>()
            },
        ));
    })?;
    if not_finite > 0 {
        return Err(place.damaged(
            &file.source,
            format_args!("{not_finite} of its numbers are NaN or infinite"),
        ));
    }
    Ok(())
}

fn header_json(file: &SftFile) -> Result<Json> {
    let mut json = object!("format": "sft");
    json.extend(file.template.to_json());
    let mut comment = None;
    if let Some(span) = file.span() {
        put_span(&mut json, &span);
        comment = Some(file.comment(file.template_number)?);
    }
    let name = SftName::parse(file.source.file_name()).map(|name| name.to_json(file));
    json.extend(object!("blocks": file.blocks.len(), "comment": comment, "file_name": name));
    Ok(json)
}

fn blocks_txt(file: &SftFile) -> Result<Vec<u8>> {
    let mut text = String::new();
    for (number, block) in file.blocks.iter().enumerate() {
        text += &format!("{number:06} {}\n", block.header.start());
    }
    Ok(text.into_bytes())
}

/// The rows as a series over frequency, and over time if `times` are given.
fn series(rows: &Arc<BlockRows>, times: Option<Arc<[GpsTime]>>, origins: Origins) -> Series {
    let header = rows.header;
    let mut axes = Vec::new();
    if let Some(times) = times {
        axes.push(Axis::Stamps(RowTimes {
            times,
            span: header.duration_nanos(),
        }));
    }
    axes.push(Axis::Grid(header.grid(&header.bins())));
    let mut facts = Facts::new(Scope::Stored, header.kind_json());
    let scale = header.scale_to_version_2();
    if header.version == 1 {
        facts.set(Scope::Stored, "scale_to_version_2", scale);
    }
    let power_scale = 2.0 * scale * scale / header.tbase;
    let values = Values {
        kind: SeriesKind::FourierBins { power_scale },
        ..Values::new(Dtype::C64, "")
    };
    let native = NativeSft {
        header,
        name: SftName::parse(rows.file_name()),
        origins,
    };
    let description = Description::new(header.channel_name(), facts);
    let supply = Supply::stored(rows.clone(), rows.footprint());
    Series::new(description, values, axes, supply).with_native(Some(Arc::new(native)))
}

fn channel(file: &Arc<SftFile>) -> Result<Node> {
    let FileChannel { rows, times } = file.channel().expect("the template is one of the blocks");
    let (own_rows, own_times) = (rows.clone(), times.clone());
    let origins = Arc::new(move |time, _bin| {
        (
            own_rows.clone(),
            own_times.partition_point(|other| *other < time),
        )
    });
    Ok(series(&rows, Some(times), origins).into())
}

fn blocks(file: Arc<SftFile>) -> Node {
    LazyDirectories::numbered(file.blocks.len(), 6, move |number| {
        let header = file.blocks[number].header;
        let rows = Arc::new(BlockRows::new(
            &file.source,
            header,
            vec![file.place(number)],
        ));
        let own_rows = rows.clone();
        let mut series = series(
            &rows,
            None,
            Arc::new(move |_time, _bin| (own_rows.clone(), 0)),
        );
        series.description_mut().epoch = Some(header.start());
        let file = file.clone();
        series.add_extra(
            "header.json",
            Node::json(move || block_header_json(&file, number)),
        );
        Ok(series.into())
    })
}

fn block_header_json(file: &SftFile, number: usize) -> Result<Json> {
    let header = file.blocks[number].header;
    let mut json = header.to_json();
    json.extend(object!(
        "gps_sec": header.gps_sec,
        "gps_nsec": header.gps_nsec,
        "offset": file.blocks[number].offset,
        "windowspec": header.windowspec,
        "crc64": header.has_checksum().then(|| format!("{:016x}", header.crc64)),
        "comment_length": header.comment_length,
        "comment": file.comment(number)?,
    ));
    Ok(json)
}
