//! The grammar of step names.

use super::design::Pass;
use crate::model::{ATTOS_PER_NANO, NANOS};
use crate::slice::{parse_band, parse_duration, parse_frequency};

const KEYS: &str =
    "highpass=, lowpass=, bandpass=, notch=, resample=, trend=, bit=, whiten and finite";

#[derive(Clone, Debug, PartialEq)]
pub enum Operation {
    Pass(Pass),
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
    pub fn is_attempted_by(name: &str) -> bool {
        name.contains('=')
            || ["whiten", "finite"]
                .iter()
                .any(|word| name.eq_ignore_ascii_case(word))
    }

    /// The error says what is wrong with the name.
    pub fn parse(name: &str) -> Result<Self, String> {
        let (key, value) = name.split_once('=').unwrap_or((name, ""));
        match key.trim().to_ascii_lowercase().as_str() {
            "whiten" | "finite" if name.contains('=') => Err(format!("{key} takes no value")),
            "whiten" => Ok(Self::Whiten),
            "finite" => Ok(Self::Finite),
            "highpass" => Ok(Self::Pass(Pass {
                low: Some(parse_frequency(value)?),
                ..Pass::default()
            })),
            "lowpass" => Ok(Self::Pass(Pass {
                high: Some(parse_frequency(value)?),
                ..Pass::default()
            })),
            "bandpass" => band(value),
            "notch" => value
                .split(',')
                .map(parse_frequency)
                .collect::<Result<_, _>>()
                .map(Self::Notch),
            "resample" => rate(value).map(Self::Resample),
            "trend" => bin_length(value),
            "bit" => value
                .trim()
                .parse()
                .map(Self::Bit)
                .map_err(|_| format!("'{value}' is no number of a bit, from 0 on")),
            _ => Err(format!("there are {KEYS}")),
        }
    }
}

fn band(text: &str) -> Result<Operation, String> {
    let (edges, skirt) = match text.split_once(',') {
        Some((edges, skirt)) => (edges, Some(skirt)),
        None => (text, None),
    };
    let edges = parse_band(edges)?;
    Ok(Operation::Pass(Pass {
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
