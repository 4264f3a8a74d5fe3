//! Conventional file names: `<S>-<n>_<det>_<T>SFT[_<desc>][_<band>]-<start>-<span>.sft`.

use std::fmt;

use serde_json::Value;

use super::file::SftFile;
use super::header::SftHeader;
use crate::base::text::strip_suffix_in_any_case;
use crate::format::split_span;
use crate::model::{GpsTime, Json, object};

#[derive(Clone, Debug, PartialEq)]
pub struct SftName {
    pub site: String,
    pub blocks: u64,
    pub detector: String,
    pub tbase: u64,
    pub description: String,
    /// The first bin and the number of bins.
    pub band: Option<(u64, u64)>,
    pub start: i64,
    pub span: i64,
}

fn number(text: &str) -> Option<u64> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse::<u32>().ok().map(u64::from))?
}

fn band(field: &str, tbase: u64) -> Option<(u64, u64)> {
    let bins = |text: &str| {
        text.split_once("Hz").and_then(|(hertz, bins)| Some(number(hertz)? * tbase + number(bins)?))
    };
    let (first, width) = field.strip_prefix("NBF")?.split_once('W')?;
    bins(first).zip(bins(width))
}

impl SftName {
    pub fn parse(name: &str) -> Option<Self> {
        let (prefix, span) = split_span(strip_suffix_in_any_case(name, ".sft")?)?;
        let (site, fields) = prefix.split_once('-')?;
        let mut fields = fields.split('_');
        let (blocks, detector) = (number(fields.next()?)?, fields.next()?.to_owned());
        let tbase = number(strip_suffix_in_any_case(fields.next()?, "SFT")?)?;
        // Old names put the band before the description, and new ones after it.
        let (bands, words): (Vec<&str>, Vec<&str>) = fields.partition(|field| band(field, tbase).is_some());
        let (band, start) = (bands.first().and_then(|field| band(field, tbase)), span.start.seconds());
        let span = span.end.seconds() - start;
        Some(Self {
            site: site.into(),
            blocks,
            detector,
            tbase,
            description: words.join("_"),
            band,
            start,
            span,
        })
    }

    /// The name of `blocks` blocks like `header`, of which the last starts at `last`.
    pub fn of(header: &SftHeader, blocks: u64, last: GpsTime) -> Self {
        let (detector, start) =
            (header.detector().unwrap_or_else(|| "unknown".into()), header.start().seconds());
        Self {
            site: detector.chars().take(1).collect(),
            blocks,
            detector,
            tbase: (header.tbase.round() as u64).max(1),
            description: String::new(),
            band: None,
            start,
            span: last.plus(header.tbase).seconds_up() - start,
        }
    }

    /// Detector, tbase and description.
    pub fn dataset(&self) -> String {
        let joint = if self.description.is_empty() { "" } else { "_" };
        format!("{}_{}SFT{joint}{}", self.detector, self.tbase, self.description)
    }

    /// The fields of `O<run><kind>+R<revision>+C<channel>+W<window>`.
    pub fn public(&self) -> Option<Json> {
        let [run, revision, channel, window] = self.description.split('+').collect::<Vec<_>>()[..] else {
            return None;
        };
        let (run, kind) = run.strip_prefix('O')?.split_at_checked(run.len().checked_sub(4)?)?;
        ["RUN", "AUX", "SIM", "DEV"].contains(&kind).then_some(())?;
        Some(object!(
            "observing_run": number(run)?,
            "kind": kind,
            "revision": number(revision.strip_prefix('R')?)?,
            "channel": channel.strip_prefix('C')?,
            "window": window.strip_prefix('W')?,
        ))
    }

    fn style(&self) -> &'static str {
        match self.public() {
            Some(_) => "public",
            None if self.description.bytes().all(|byte| byte.is_ascii_alphanumeric()) => "private",
            None => "old",
        }
    }

    /// The name's fields, and where they disagree with the headers.
    pub fn to_json(&self, file: &SftFile) -> Json {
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
        json.extend(
            self.band
                .into_iter()
                .flat_map(|(first, count)| object!("first_frequency_index": first, "nsamples": count)),
        );
        json.extend(self.public().unwrap_or_default());
        let disagreements: Value = self.disagreements(file, &json).into();
        json.insert("disagreements".into(), disagreements);
        json
    }

    fn disagreements(&self, file: &SftFile, fields: &Json) -> Vec<String> {
        let ends = file
            .blocks
            .first()
            .zip(file.blocks.last())
            .map(|(first, last)| (first.header, last.header.start()));
        let (first, last) = ends.unwrap_or((file.template, file.template.start()));
        let real = Self::of(&first, file.blocks.len() as u64, last);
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
        truth.extend(if first.version > 1 {
            object!("site": real.site, "detector": real.detector)
        } else {
            Json::new()
        });
        truth.extend((first.version == 3).then(|| ("window".into(), first.window_code().into())));
        let differing = truth
            .iter()
            .filter_map(|(key, real)| Some((key, fields.get(key).filter(|named| *named != real)?, real)));
        differing
            .map(|(key, named, real)| format!("{key}: the name says {named}, the headers say {real}"))
            .collect()
    }
}

impl fmt::Display for SftName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}-{}_{}", self.site, self.blocks, self.dataset())?;
        if let Some((first, count)) = self.band {
            let bins = |bins: u64| format!("{:04}Hz{}", bins / self.tbase, bins % self.tbase);
            write!(f, "_NBF{}W{}", bins(first), bins(count))?;
        }
        write!(f, "-{}-{}.sft", self.start, self.span)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_and_new_names() {
        let old =
            SftName::parse("L-10129_L1_1800SFT_NBF0396Hz0W0005Hz0_O3_Gated_Sub60Hz-1238184901-31172922.sft")
                .unwrap();
        assert_eq!((old.dataset().as_str(), old.style()), ("L1_1800SFT_O3_Gated_Sub60Hz", "old"));
        assert_eq!(old.band, Some((396 * 1800, 5 * 1800)));
        let text = "H-7338_H1_1800SFT_O4RUN+R1+CGDSCALIBSTRAINCLEANGATEDG01+WTKEY5_NBF0283Hz0W0003Hz0-1368980712-20472783.sft";
        let new = SftName::parse(text).unwrap();
        assert_eq!(new.to_string(), text);
        assert_eq!(new.public().unwrap()["observing_run"], 4);
        assert_eq!(SftName::parse("SFT.00000"), None);
    }
}
