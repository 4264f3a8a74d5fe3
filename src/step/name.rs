//! The grammar of step names.

use super::design::PassBand;
use crate::model::{ATTOS_PER_NANO, NANOS};
use crate::slice::{parse_band, parse_duration, parse_frequency};

/// One kind of step. Its parser gets the text after `=`, and says what is wrong with that.
enum Spelling {
    Word(Operation),
    Pair(fn(&str) -> Result<Operation, String>),
}

/// The one table of steps. Messages come from it, and so does the list of steps that the tests hold to each promise.
const STEPS: &[(&str, Spelling)] = &[
    ("highpass", Spelling::Pair(highpass)),
    ("lowpass", Spelling::Pair(lowpass)),
    ("bandpass", Spelling::Pair(band)),
    ("notch", Spelling::Pair(notches)),
    (
        "resample",
        Spelling::Pair(|text| rate(text).map(Operation::Resample)),
    ),
    ("trend", Spelling::Pair(bin_length)),
    ("bit", Spelling::Pair(bit_number)),
    ("whiten", Spelling::Word(Operation::Whiten)),
    ("finite", Spelling::Word(Operation::Finite)),
];

#[derive(Clone, Debug, PartialEq)]
pub enum Operation {
    Pass(PassBand),
    Notch(Vec<f64>),
    /// In hertz.
    Resample(f64),
    Whiten,
    Trend {
        nanoseconds: i64,
    },
    Bit(u32),
    Finite,
}

impl Operation {
    /// None for a word that is not a step. The error says what is wrong with the name.
    pub fn parse(key: &str, value: Option<&str>) -> Result<Option<Self>, String> {
        let known = STEPS
            .iter()
            .find(|(word, _)| key.trim().eq_ignore_ascii_case(word));
        match (known, value) {
            (Some((_, Spelling::Pair(parse))), Some(value)) => parse(value).map(Some),
            (Some((_, Spelling::Word(operation))), None) => Ok(Some(operation.clone())),
            (Some((_, Spelling::Word(_))), Some(_)) => Err(format!("{key} takes no value")),
            (None, Some(_)) => Err(format!("the steps are {}", step_names())),
            (_, None) => Ok(None),
        }
    }
}

fn step_names() -> String {
    let spelt = |(word, form): &(&str, Spelling)| match form {
        Spelling::Word(_) => word.to_string(),
        Spelling::Pair(_) => format!("{word}="),
    };
    Vec::from_iter(STEPS.iter().map(spelt)).join(", ")
}

fn highpass(text: &str) -> Result<Operation, String> {
    let low = Some(parse_frequency(text)?);
    Ok(Operation::Pass(PassBand {
        low,
        ..PassBand::default()
    }))
}

fn lowpass(text: &str) -> Result<Operation, String> {
    let high = Some(parse_frequency(text)?);
    Ok(Operation::Pass(PassBand {
        high,
        ..PassBand::default()
    }))
}

fn notches(text: &str) -> Result<Operation, String> {
    let frequencies = text.split(',').map(parse_frequency);
    Ok(Operation::Notch(frequencies.collect::<Result<_, _>>()?))
}

fn bit_number(text: &str) -> Result<Operation, String> {
    let number = text.trim().parse().map(Operation::Bit);
    number.map_err(|_| format!("'{text}' is not the number of a bit, from 0 on"))
}

fn band(text: &str) -> Result<Operation, String> {
    let (edges, skirt) = match text.split_once(',') {
        Some((edges, skirt)) => (edges, Some(skirt)),
        None => (text, None),
    };
    let edges = parse_band(edges)?;
    Ok(Operation::Pass(PassBand {
        low: Some(edges.start),
        high: Some(edges.end),
        skirt: skirt.map(parse_frequency).transpose()?,
    }))
}

/// A name cannot hold a slash, so a rate that no decimal gives is written with a colon: `1:60`.
fn rate(text: &str) -> Result<f64, String> {
    match text.split_once(':') {
        Some((samples, seconds)) => Ok(parse_frequency(samples)? / parse_frequency(seconds)?),
        None => parse_frequency(text),
    }
}

fn bin_length(text: &str) -> Result<Operation, String> {
    let attos = parse_duration(text)?;
    let nanoseconds = attos / ATTOS_PER_NANO;
    if attos % ATTOS_PER_NANO != 0 || nanoseconds >= i128::from(NANOS).pow(2) {
        return Err("a bin is a whole number of nanoseconds, and under 1e9 seconds".into());
    }
    Ok(Operation::Trend {
        nanoseconds: nanoseconds as i64,
    })
}
