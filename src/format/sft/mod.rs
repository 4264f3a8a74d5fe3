//! Short Fourier transforms (LIGO-T040164), versions 1 to 3.

mod checksum;
mod file;
mod header;
mod name;
mod native;

use std::sync::Arc;

use super::{Format, Membership, Report};
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::base::parallel::{self, steps};
use crate::base::simd::with_avx2;
use crate::join::{self, Members};
use crate::model::{
    Axis, Dtype, Folder, GpsTime, Grid, Json, LazyDirectories, Node, RowTimes, Series, SeriesKind, object,
    put_time,
};
use crate::storage::Source;
use file::{BlockRows, SftFile};
use header::SftHeader;
use name::SftName;
use native::NativeSft;

pub struct Sfts;

impl Format for Sfts {
    fn name(&self) -> &'static str {
        "sft"
    }

    fn claims(&self, name: &str) -> bool {
        name.ends_with(".sft")
    }

    /// There is no magic number, and any array of doubles may begin with 1.0: the rest has to fit too.
    /// A header that breaks a rule still counts if the rest points to an SFT, so that its fault can be told.
    fn recognises(&self, head: &[u8], source: &Arc<Source>) -> Result<bool> {
        let fills_file = |header: SftHeader| {
            let sound = header.gps_sec > 0 && header.tbase >= 1e-3 && header.faults(&[]).next().is_none();
            sound && source.len().is_multiple_of(header.preamble() + header.data_len())
        };
        Ok(match header::version(head) {
            None => false,
            Some((_, 1)) => SftHeader::parse(head).is_ok_and(fills_file),
            Some((order, _)) => {
                let detector = matches!(head.get(40..header::LEN), Some(&[b'A'..=b'Z', b'0'..=b'9', _, _, ref comment @ ..]) if order.unsigned(comment) <= limits::SFT_COMMENT);
                detector || is_named_so(source.file_name())
            }
        })
    }

    fn open(&self, source: &Arc<Source>) -> Result<Folder> {
        let file = SftFile::open(source)?;
        let (mut folder, mut channels) = (Folder::default(), Folder::default());
        let of = file.clone();
        folder.add("header.json", Node::json(move || header_json(&of)));
        let of = file.clone();
        folder.add("blocks.txt", Node::text(move || Ok(blocks_txt(&of))));
        if !file.blocks.is_empty() {
            let of = file.clone();
            channels.add(&channel_name(&file.template), Node::lazy(move || Ok(channel(&of).into())));
        }
        folder.add("channels", channels);
        let of = file.clone();
        folder.add(
            "blocks",
            LazyDirectories::numbered(file.blocks.len(), 6, move |number| Ok(block(&of, number).into())),
        );
        folder.add_problems(&file.problems);
        Ok(folder)
    }

    fn check(&self, source: &Arc<Source>, report: &mut Report) -> Result<()> {
        let file = SftFile::open(source)?;
        report.errors.extend(&file.problems);
        let per_task = ((4 << 20) / file.template.data_len()).max(1);
        let check_some = |numbers: std::ops::Range<u64>| {
            numbers
                .filter_map(|number| check_block(&file, number as usize).err().map(Error::into_damage))
                .collect::<Result<Vec<_>>>()
        };
        for error in
            parallel::map(steps(0..file.blocks.len() as u64, per_task), check_some)?.into_iter().flatten()
        {
            report.errors.extend(&error.into());
        }
        Ok(())
    }

    fn membership(&self, name: &str, source: &dyn Fn() -> Option<Arc<Source>>) -> Option<Membership> {
        let from_header = || {
            let source = is_named_so(name).then(source)??;
            let head = source.read_vec(0..source.len().min(header::LEN as u64)).ok()?;
            let header = SftHeader::parse(&head)
                .ok()
                .filter(|_| self.claims(name) || matches!(self.recognises(&head, &source), Ok(true)))?;
            Some(SftName::of(&header, 1, header.start()))
        };
        Some(Membership { dataset: SftName::parse(name).or_else(from_header)?.dataset(), span: None })
    }

    fn join(&self, members: &Arc<dyn Members>) -> Result<Node> {
        join::join_spectra(members)
    }
}

fn is_named_so(name: &str) -> bool {
    name.to_ascii_lowercase().contains("sft")
}

fn check_block(file: &SftFile, number: usize) -> Result<()> {
    const EXPONENT: u32 = 0x7f80_0000;
    let exponent = file.blocks[number].header.order.unsigned(&EXPONENT.to_le_bytes()) as u32;
    let mut not_finite = 0;
    file.examine(number, |bytes| {
        let words = bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word));
        not_finite += u64::from(with_avx2(
            #[inline(always)]
            || words.map(|word| u32::from(word & exponent == exponent)).sum::<u32>(),
        ));
    })?;
    if not_finite > 0 {
        return Err(file.damaged(number, format_args!("{not_finite} of its numbers are NaN or infinite")));
    }
    Ok(())
}

fn channel_name(header: &SftHeader) -> String {
    header.detector().unwrap_or_else(|| "unknown".into())
}

fn header_json(file: &SftFile) -> Result<Json> {
    let mut json = object!("format": "sft");
    json.extend(file.template.to_json());
    let starts = || file.blocks.iter().map(|block| block.header.start());
    if let Some((first, last)) = starts().min().zip(starts().max()) {
        put_time(&mut json, "start", first);
        put_time(&mut json, "end", last.plus(file.template.tbase));
    }
    let name = SftName::parse(file.source.file_name()).map(|name| name.to_json(file));
    let comment = (!file.blocks.is_empty()).then(|| file.comment(file.template_number)).transpose()?;
    json.extend(object!("blocks": file.blocks.len(), "comment": comment, "file_name": name));
    Ok(json)
}

fn blocks_txt(file: &SftFile) -> Vec<u8> {
    let line = |(number, block): (usize, &file::SftBlock)| {
        format!("{number:06} {}\n", block.header.start()).into_bytes()
    };
    file.blocks.iter().enumerate().flat_map(line).collect()
}

fn series(file: &Arc<SftFile>, header: SftHeader, blocks: Vec<u32>, time: Option<Axis>) -> Series {
    let bins =
        Axis::Grid(Grid::bins(header.tbase, header.first_frequency_index.into(), header.nsamples as u64));
    let samples = Arc::new(BlockRows { file: file.clone(), header, blocks });
    let mut series =
        Series::new(channel_name(&header), Dtype::C64, time.into_iter().chain([bins]).collect(), samples);
    series.info = header.kind_json();
    // Version 1 stores the bare sum of the transform.
    let scale = if header.version == 1 { header.tbase / (2.0 * f64::from(header.nsamples)) } else { 1.0 };
    series.info.extend((header.version == 1).then(|| ("scale_to_version_2".into(), scale.into())));
    series.kind = SeriesKind::FourierBins { power_scale: 2.0 * scale * scale / header.tbase };
    series.origin = Some(Arc::new(NativeSft { header, name: SftName::parse(file.source.file_name()) }));
    series
}

fn channel(file: &Arc<SftFile>) -> Series {
    let header = |number: &u32| &file.blocks[*number as usize].header;
    let mut rows: Vec<u32> = (0..file.blocks.len() as u32)
        .filter(|number| file.template.difference(header(number)).is_none())
        .collect();
    rows.sort_by_key(|number| header(number).start());
    let times = rows.iter().map(|number| header(number).start()).collect();
    series(
        file,
        file.template,
        rows,
        Some(Axis::Stamps(RowTimes { times, span: GpsTime(0).plus(file.template.tbase).0 })),
    )
}

fn block(file: &Arc<SftFile>, number: usize) -> Series {
    let (header, of) = (file.blocks[number].header, file.clone());
    let mut series = series(file, header, vec![number as u32], None);
    series.epoch = Some(header.start());
    let describe = move || {
        let mut json = header.to_json();
        json.extend(object!("gps_sec": header.gps_sec, "gps_nsec": header.gps_nsec, "offset": of.blocks[number].offset));
        json.extend(object!(
            "windowspec": header.windowspec,
            "crc64": (header.version > 1).then(|| format!("{:016x}", header.crc64)),
            "comment_length": header.comment_length,
            "comment": of.comment(number)?,
        ));
        Ok(json)
    };
    series.extras.push(("header.json", Node::json(describe)));
    series
}
