//! The grammar of step names.

use super::design::PassBand;
use gwfs_base::error::{Error, ErrorKind, NOT_FOUND};
use gwfs_model::{ATTOS_PER_NANO, Dtype, EntryNames, NANOS, NearestName};
use gwfs_slice::{NameHelp, ValueBounds, parse_band, parse_duration, parse_frequency};

/// One kind of step. Its parser gets the text after `=`, and says what is wrong with that.
enum Spelling {
    Word(Operation),
    Pair(fn(&str) -> Result<Operation, String>),
    /// A pair that names another channel or a flag, which only the tree can find.
    Reference(fn(&str) -> Result<Operation, String>),
}

struct StepKind {
    spelling: Spelling,
    help: NameHelp,
}

/// The one table of steps. Messages and the help come from it, and so does the list of steps that the tests hold to
/// each promise.
const STEPS: &[StepKind] = &[
    StepKind {
        spelling: Spelling::Pair(highpass),
        help: NameHelp {
            form: "highpass=F",
            meaning: "what lies above F Hz",
            example: "$STRAIN/highpass=20/1400000013..+4/plot.png",
        },
    },
    StepKind {
        spelling: Spelling::Pair(lowpass),
        help: NameHelp {
            form: "lowpass=F",
            meaning: "what lies below F Hz",
            example: "$STRAIN/lowpass=300/1400000013..+4/data.npy",
        },
    },
    StepKind {
        spelling: Spelling::Pair(band),
        help: NameHelp {
            form: "bandpass=LOW..HIGH",
            meaning: "what lies between the two",
            example: "$STRAIN/bandpass=35..350/1400000013..+4/audio.wav",
        },
    },
    StepKind {
        spelling: Spelling::Pair(notches),
        help: NameHelp {
            form: "notch=F,F,...",
            meaning: "all but these lines",
            example: "$STRAIN/notch=60,120/1400000008..+8/asd.png",
        },
    },
    StepKind {
        spelling: Spelling::Pair(|text| rate(text).map(Operation::Resample)),
        help: NameHelp {
            form: "resample=RATE",
            meaning: "the same signal at another rate",
            example: "$STRAIN/resample=512/1400000013..+4/data.h5",
        },
    },
    StepKind {
        spelling: Spelling::Pair(bin_length),
        help: NameHelp {
            form: "trend=SECONDS",
            meaning: "mean/, min/, max/, rms/ and n/ of each bin",
            example: "$STRAIN/trend=1/rms/data.txt",
        },
    },
    StepKind {
        spelling: Spelling::Pair(bit_number),
        help: NameHelp {
            form: "bit=N",
            meaning: "1 where that bit is set and else 0, and those times in on.txt",
            example: "@channels/X1:LOCKED/bit=0/on.txt",
        },
    },
    StepKind {
        spelling: Spelling::Pair(values),
        help: NameHelp {
            form: "value=V",
            meaning: "likewise where the value is V, or in LOW..HIGH",
            example: "@channels/X1:LOCKED/value=1/on.txt",
        },
    },
    StepKind {
        spelling: Spelling::Word(Operation::Whiten),
        help: NameHelp {
            form: "whiten",
            meaning: "divided by its own noise",
            example: "$STRAIN/whiten/1400000013..+4/spectrogram.png",
        },
    },
    StepKind {
        spelling: Spelling::Word(Operation::Finite),
        help: NameHelp {
            form: "finite",
            meaning: "with each stretch of NaN as a gap",
            example: "$STRAIN/finite/segments.txt",
        },
    },
    StepKind {
        spelling: Spelling::Reference(|text| segments(Keeping::During, text)),
        help: NameHelp {
            form: "during=X",
            meaning: "only the times at which X holds: CHANNEL=V, CHANNEL=LOW..HIGH, CHANNEL=bit<N>, or a flag",
            example: "$STRAIN/1400000000..+24/during=X1:LOCKED=1/plot.png",
        },
    },
    StepKind {
        spelling: Spelling::Reference(|text| segments(Keeping::Outside, text)),
        help: NameHelp {
            form: "outside=X",
            meaning: "only the times at which X is known and does not hold",
            example: "$STRAIN/outside=X1:LOCKED=bit0/spans.txt",
        },
    },
    StepKind {
        spelling: Spelling::Reference(|text| channel(text).map(Operation::With)),
        help: NameHelp {
            form: "with=CHANNEL",
            meaning: "that channel too, over the times that all share; it may have *",
            example: "$STRAIN/1400000000..+24/with=X1:SEISMIC_Z/plot.png",
        },
    },
    StepKind {
        spelling: Spelling::Pair(asd),
        help: NameHelp {
            form: "asd=SECONDS",
            meaning: "the median ASD of segments that long; asd=SECONDS,mean is the mean",
            example: "$STRAIN/1400000000..+24/asd=4/data.txt",
        },
    },
    StepKind {
        spelling: Spelling::Pair(|text| cross(Cross::Coherence, text)),
        help: NameHelp {
            form: "coherence=SECONDS",
            meaning: "the squared coherence of two channels",
            example: "$STRAIN/with=X1:SEISMIC_Z/coherence=2/plot.png",
        },
    },
    StepKind {
        spelling: Spelling::Pair(|text| cross(Cross::Transfer, text)),
        help: NameHelp {
            form: "transfer=SECONDS",
            meaning: "the second of two channels over the first",
            example: "$STRAIN/with=X1:SEISMIC_Z/transfer=2/data.txt",
        },
    },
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
    /// As it was typed, since its numbers are rounded as the samples are.
    Value(String),
    Finite,
    Segments(Keeping, Criterion),
    /// The name of a channel, or a pattern.
    With(String),
    Asd {
        attoseconds: i128,
        average: Average,
    },
    Cross {
        attoseconds: i128,
        quantity: Cross,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Keeping {
    During,
    Outside,
}

/// The X of `during=X`.
#[derive(Clone, Debug, PartialEq)]
pub enum Criterion {
    Flag(String),
    /// A channel, and the name of the step that gives 1 where it holds.
    State(String, String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Average {
    Median,
    Mean,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cross {
    Coherence,
    Transfer,
}

impl StepKind {
    fn with_key(key: &str) -> Option<&'static Self> {
        let has_key = |kind: &&Self| {
            key.trim()
                .eq_ignore_ascii_case(kind.start().trim_end_matches('='))
        };
        STEPS.iter().find(has_key)
    }

    /// Its word, and the `=` if it takes a value.
    fn start(&self) -> &'static str {
        let mut parts = self.help.form.split_inclusive('=');
        parts.next().expect("no form is empty")
    }
}

impl Operation {
    /// None for a word that is not a step. The error says what is wrong with the name.
    pub fn parse(key: &str, value: Option<&str>) -> Result<Option<Self>, String> {
        let Some(kind) = StepKind::with_key(key) else {
            return match value {
                Some(_) => Err(what_would_be_understood(
                    &format!("{key}="),
                    &EntryNames::default(),
                )),
                None => Ok(None),
            };
        };
        match (&kind.spelling, value) {
            (Spelling::Pair(parse) | Spelling::Reference(parse), Some(value)) => {
                parse(value).map(Some)
            }
            (Spelling::Pair(_) | Spelling::Reference(_), None) => {
                Err(format!("it is written {}", kind.help.form))
            }
            (Spelling::Word(operation), None) => Ok(Some(operation.clone())),
            (Spelling::Word(_), Some(_)) => Err(format!("{key} takes no value")),
        }
    }
}

pub fn help_on_steps() -> impl Iterator<Item = NameHelp> {
    STEPS.iter().map(|kind| kind.help)
}

/// Whether it is meant as a step that names another channel or a flag. It may yet be malformed.
pub fn is_reference(name: &str) -> bool {
    let kind = name
        .split_once('=')
        .and_then(|(key, _)| StepKind::with_key(key));
    kind.is_some_and(|kind| matches!(kind.spelling, Spelling::Reference(_)))
}

/// The error for a word that is none of the `entries` of a series, and no step.
pub fn unknown_word(word: &str, entries: &EntryNames) -> Error {
    let advice = what_would_be_understood(word, entries);
    let message = format_args!("{word}: {NOT_FOUND}; {advice}");
    // Programs probe for all sorts of names, so only a likely slip goes to the log.
    match suggestion(word, entries) {
        Some(_) => Error::new(ErrorKind::NotFound, message),
        None => Error::routine(ErrorKind::NotFound, message),
    }
}

fn suggestion(word: &str, entries: &EntryNames) -> Option<String> {
    let mut steps = EntryNames::default();
    for kind in STEPS {
        steps.include_entry(kind.start());
    }
    let mut nearest = NearestName::to(word);
    nearest.consider(entries);
    nearest.consider(&steps);
    nearest.question()
}

fn what_would_be_understood(word: &str, entries: &EntryNames) -> String {
    let question = suggestion(word, entries).map_or(String::new(), |question| question + " ");
    let steps = Vec::from_iter(STEPS.iter().map(StepKind::start)).join(", ");
    format!(
        "{question}`gwfs help paths` explains slices, such as START..END; the steps are {steps}"
    )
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

fn values(text: &str) -> Result<Operation, String> {
    match ValueBounds::split(text).and_then(|bounds| bounds.numbers(Dtype::F64)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(error.to_string()),
        // A range that is backwards is well formed, and fails when the step is taken.
        _ => Ok(Operation::Value(text.into())),
    }
}

fn channel(text: &str) -> Result<String, String> {
    match text.trim() {
        "" => Err("a name is missing".into()),
        name => Ok(name.into()),
    }
}

fn segments(keeping: Keeping, text: &str) -> Result<Operation, String> {
    if text.contains(['*', '<', '>']) {
        return Err("it takes one CHANNEL=V, CHANNEL=LOW..HIGH, CHANNEL=bit<N> or flag".into());
    }
    let Some((name, test)) = text.rsplit_once('=') else {
        return Ok(Operation::Segments(
            keeping,
            Criterion::Flag(channel(text)?),
        ));
    };
    let test = test.trim().to_ascii_lowercase();
    let step = match test.strip_prefix("bit") {
        Some(number) => bit_number(number).map(|_| format!("bit={number}"))?,
        None => values(&test).map(|_| format!("value={test}"))?,
    };
    Ok(Operation::Segments(
        keeping,
        Criterion::State(channel(name)?, step),
    ))
}

fn asd(text: &str) -> Result<Operation, String> {
    let (seconds, average) = text.split_once(',').unwrap_or((text, "median"));
    let average = match average.trim().to_ascii_lowercase().as_str() {
        "median" => Average::Median,
        "mean" => Average::Mean,
        _ => return Err(format!("'{average}' is neither median nor mean")),
    };
    Ok(Operation::Asd {
        attoseconds: parse_duration(seconds)?,
        average,
    })
}

fn cross(quantity: Cross, text: &str) -> Result<Operation, String> {
    Ok(Operation::Cross {
        attoseconds: parse_duration(text)?,
        quantity,
    })
}
