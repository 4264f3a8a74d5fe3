//! Conventional file names: `<S>-<n>_<det>_<T>SFT[_<desc>][_<band>]-<start>-<span>.sft`.

use std::fmt;

use super::file::SftFile;
use super::header::SftHeader;
use crate::convention::split_span;
use gwfs_base::text::strip_suffix_in_any_case;
use gwfs_model::{GpsTime, Json, object};

#[derive(Clone, Debug, PartialEq)]
pub struct SftName {
    pub site: String,
    pub blocks: u64,
    pub detector: String,
    pub tbase: u64,
    pub description: String,
    pub band: Option<NamedBand>,
    pub start: i64,
    pub span: i64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NamedBand {
    pub first_bin: u64,
    pub bins: u64,
}

/// Digits alone, and few enough that no product of two overflows.
fn number(text: &str) -> Option<u64> {
    match text.parse::<u32>() {
        Ok(number) if !text.starts_with('+') => Some(number.into()),
        _ => None,
    }
}

/// `NBF<hertz>Hz<bins>W<hertz>Hz<bins>`.
fn band(field: &str, tbase: u64) -> Option<NamedBand> {
    let in_bins = |text: &str| {
        let (hertz, further_bins) = text.split_once("Hz")?;
        Some(number(hertz)? * tbase + number(further_bins)?)
    };
    let (first, width) = field.strip_prefix("NBF")?.split_once('W')?;
    Some(NamedBand {
        first_bin: in_bins(first)?,
        bins: in_bins(width)?,
    })
}

impl SftName {
    pub fn parse(name: &str) -> Option<Self> {
        let (prefix, span) = split_span(strip_suffix_in_any_case(name, ".sft")?)?;
        let (site, fields) = prefix.split_once('-')?;
        let mut fields = fields.split('_');
        let blocks = number(fields.next()?)?;
        let detector = fields.next()?.to_owned();
        let tbase = number(strip_suffix_in_any_case(fields.next()?, "SFT")?)?;
        // Old names put the band before the description, and new ones after it.
        let (bands, words): (Vec<&str>, Vec<&str>) =
            fields.partition(|field| band(field, tbase).is_some());
        Some(Self {
            site: site.into(),
            blocks,
            detector,
            tbase,
            description: words.join("_"),
            band: bands.first().and_then(|field| band(field, tbase)),
            start: span.start.seconds(),
            span: span.end.seconds() - span.start.seconds(),
        })
    }

    /// The name of `blocks` blocks like `first`, of which the last starts at `last_start`.
    pub fn for_blocks(first: &SftHeader, blocks: u64, last_start: GpsTime) -> Self {
        let detector = first.channel_name();
        let start = first.start().seconds();
        Self {
            site: detector.chars().take(1).collect(),
            blocks,
            detector,
            tbase: (first.tbase.round() as u64).max(1),
            description: String::new(),
            band: None,
            start,
            span: last_start.plus(first.tbase).seconds_up() - start,
        }
    }

    /// Detector, tbase and description.
    pub fn dataset(&self) -> String {
        let joint = if self.description.is_empty() { "" } else { "_" };
        format!(
            "{}_{}SFT{joint}{}",
            self.detector, self.tbase, self.description
        )
    }

    /// The fields of `O<run><kind>+R<revision>+C<channel>+W<window>`.
    pub fn public_fields(&self) -> Option<Json> {
        let [run, revision, channel, window] = self.description.split('+').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let (run, kind) = run
            .strip_prefix('O')?
            .split_at_checked(run.len().checked_sub(4)?)?;
        if !["RUN", "AUX", "SIM", "DEV"].contains(&kind) {
            return None;
        }
        Some(object!(
            "observing_run": number(run)?,
            "kind": kind,
            "revision": number(revision.strip_prefix('R')?)?,
            "channel": channel.strip_prefix('C')?,
            "window": window.strip_prefix('W')?,
        ))
    }

    fn style(&self) -> &'static str {
        match self.public_fields() {
            Some(_) => "public",
            None if self
                .description
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric()) =>
            {
                "private"
            }
            None => "old",
        }
    }

    /// The name's fields, and where they disagree with the headers.
    pub fn to_json(&self, file: &SftFile) -> Json {
        let mut json = self.fields();
        json.insert("disagreements".into(), self.disagreements(file).into());
        json
    }

    fn fields(&self) -> Json {
        let mut json = object!(
            "style": self.style(),
            "site": self.site,
            "blocks": self.blocks,
            "detector": self.detector,
            "tbase": self.tbase,
            "description": self.description,
            "gps_start": GpsTime::new(self.start, 0).to_string(),
            "span": self.span,
        );
        if let Some(band) = self.band {
            json.extend(object!("first_frequency_index": band.first_bin, "nsamples": band.bins));
        }
        if let Some(fields) = self.public_fields() {
            json.extend(fields);
        }
        json
    }

    pub fn disagreements(&self, file: &SftFile) -> Vec<String> {
        let first = file
            .blocks
            .first()
            .map_or(file.template, |block| block.header);
        let last = file
            .blocks
            .last()
            .map_or(file.template, |block| block.header);
        let real = Self::for_blocks(&first, file.blocks.len() as u64, last.start());
        // LAL adds a second for each end that has nanoseconds.
        let spare = i64::from(first.gps_nsec != 0 && self.span == real.span + 1);
        let mut truth = object!(
            "blocks": real.blocks,
            "tbase": real.tbase,
            "gps_start": GpsTime::new(real.start, 0).to_string(),
            "span": real.span + spare,
            "first_frequency_index": first.first_frequency_index,
            "nsamples": first.nsamples,
        );
        if first.version > 1 {
            truth.extend(object!("site": real.site, "detector": real.detector));
        }
        if first.version == 3 {
            truth.insert("window".into(), first.window_code().into());
        }
        let fields = self.fields();
        let mut disagreements = Vec::new();
        for (key, real) in &truth {
            if let Some(named) = fields.get(key).filter(|named| *named != real) {
                disagreements.push(format!(
                    "{key}: the name says {named}, the headers say {real}"
                ));
            }
        }
        disagreements
    }
}

impl fmt::Display for SftName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}-{}_{}", self.site, self.blocks, self.dataset())?;
        if let Some(band) = self.band {
            let bins = |bins: u64| format!("{:04}Hz{}", bins / self.tbase, bins % self.tbase);
            write!(f, "_NBF{}W{}", bins(band.first_bin), bins(band.bins))?;
        }
        write!(f, "-{}-{}.sft", self.start, self.span)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_and_new_names() {
        let old = SftName::parse(
            "L-10129_L1_1800SFT_NBF0396Hz0W0005Hz0_O3_Gated_Sub60Hz-1238184901-31172922.sft",
        )
        .unwrap();
        assert_eq!(
            (old.dataset().as_str(), old.style()),
            ("L1_1800SFT_O3_Gated_Sub60Hz", "old")
        );
        assert_eq!(
            old.band,
            Some(NamedBand {
                first_bin: 396 * 1800,
                bins: 5 * 1800
            })
        );
        let text = "H-7338_H1_1800SFT_O4RUN+R1+CGDSCALIBSTRAINCLEANGATEDG01+WTKEY5_NBF0283Hz0W0003Hz0-1368980712-20472783.sft";
        let new = SftName::parse(text).unwrap();
        assert_eq!(new.to_string(), text);
        assert_eq!(new.public_fields().unwrap()["observing_run"], 4);
        assert_eq!(SftName::parse("SFT.00000"), None);
    }
}
