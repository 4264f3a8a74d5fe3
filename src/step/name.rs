//! The grammar of step names.

use std::sync::Arc;

use super::Step;
use super::bit::Test;
use super::design::PassBand;
use super::filter::FilterStep;
use super::finite::Finite;
use super::segments::{Criterion, Keeping, Segments};
use super::spectra::{Average, Cross, Quantity, Spectrum};
use super::trend::TrendStep;
use super::whiten::Whiten;
use super::with::With;
use gwfs_base::error::{Error, ErrorKind};
use gwfs_model::{ATTOS_PER_NANO, Dtype, EntryNames, NANOS, NearestName};
use gwfs_slice::{NameHelp, ValueBounds, parse_band, parse_duration, parse_frequency};

/// A step, or what is wrong with its name.
type Parsed = Result<Arc<dyn Step>, String>;

/// How one kind of step is written. A parser gets the text after `=`.
enum Spelling {
    Word(fn() -> Arc<dyn Step>),
    Pair(fn(&str) -> Parsed),
    /// A pair that names another channel or a flag, which only the tree can find.
    Reference(fn(&str) -> Parsed),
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
        spelling: Spelling::Pair(|text| Ok(Arc::new(FilterStep::Resample(rate(text)?)))),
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
        spelling: Spelling::Pair(|text| Ok(Arc::new(bit_number(text)?))),
        help: NameHelp {
            form: "bit=N",
            meaning: "1 where that bit is set and else 0, and those times in on.txt",
            example: "@channels/X1:LOCKED/bit=0/on.txt",
        },
    },
    StepKind {
        spelling: Spelling::Pair(|text| Ok(Arc::new(values(text)?))),
        help: NameHelp {
            form: "value=V",
            meaning: "likewise where the value is V, or in LOW..HIGH",
            example: "@channels/X1:LOCKED/value=1/on.txt",
        },
    },
    StepKind {
        spelling: Spelling::Word(|| Arc::new(Whiten)),
        help: NameHelp {
            form: "whiten",
            meaning: "divided by its own noise",
            example: "$STRAIN/whiten/1400000013..+4/spectrogram.png",
        },
    },
    StepKind {
        spelling: Spelling::Word(|| Arc::new(Finite)),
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
        spelling: Spelling::Reference(|text| Ok(Arc::new(With(vec![channel(text)?])))),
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

impl StepKind {
    fn with_key(key: &str) -> Option<&'static Self> {
        let has_key = |kind: &&Self| {
            key.trim()
                .eq_ignore_ascii_case(kind.start().trim_end_matches('='))
        };
        STEPS.iter().find(has_key)
    }

    /// The start of the step's name: its word, and the `=` if it takes a value.
    fn start(&self) -> &'static str {
        let mut parts = self.help.form.split_inclusive('=');
        parts.next().expect("no form is empty")
    }
}

/// The step `key` or `key=value`. Gives None for a word that is no step. The error says what is wrong with the name.
pub fn parse_step(key: &str, value: Option<&str>) -> Result<Option<Arc<dyn Step>>, String> {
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
        (Spelling::Pair(parse) | Spelling::Reference(parse), Some(value)) => parse(value).map(Some),
        (Spelling::Pair(_) | Spelling::Reference(_), None) => {
            Err(format!("the step is written {}", kind.help.form))
        }
        (Spelling::Word(make), None) => Ok(Some(make())),
        (Spelling::Word(_), Some(_)) => Err(format!("{key} takes no value")),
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
    let absence = Error::not_found_with_advice(word, &advice);
    // Programs probe for all sorts of names, so only a likely slip goes to the log.
    match suggestion(word, entries) {
        Some(_) => Error::new(ErrorKind::NotFound, absence),
        None => absence,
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

fn highpass(text: &str) -> Parsed {
    let low = Some(parse_frequency(text)?);
    Ok(Arc::new(FilterStep::Pass(PassBand {
        low,
        ..PassBand::default()
    })))
}

fn lowpass(text: &str) -> Parsed {
    let high = Some(parse_frequency(text)?);
    Ok(Arc::new(FilterStep::Pass(PassBand {
        high,
        ..PassBand::default()
    })))
}

fn notches(text: &str) -> Parsed {
    let frequencies = text.split(',').map(parse_frequency);
    Ok(Arc::new(FilterStep::Notch(
        frequencies.collect::<Result<_, _>>()?,
    )))
}

fn bit_number(text: &str) -> Result<Test, String> {
    let number = text.trim().parse().map(Test::Bit);
    number.map_err(|_| format!("'{text}' is not the number of a bit, from 0 on"))
}

fn band(text: &str) -> Parsed {
    let (edges, skirt) = match text.split_once(',') {
        Some((edges, skirt)) => (edges, Some(skirt)),
        None => (text, None),
    };
    let edges = parse_band(edges)?;
    Ok(Arc::new(FilterStep::Pass(PassBand {
        low: Some(edges.start),
        high: Some(edges.end),
        skirt: skirt.map(parse_frequency).transpose()?,
    })))
}

/// A name cannot hold a slash, so a rate that no decimal gives is written with a colon: `1:60`.
fn rate(text: &str) -> Result<f64, String> {
    match text.split_once(':') {
        Some((samples, seconds)) => Ok(parse_frequency(samples)? / parse_frequency(seconds)?),
        None => parse_frequency(text),
    }
}

fn bin_length(text: &str) -> Parsed {
    let attos = parse_duration(text)?;
    let nanoseconds = attos / ATTOS_PER_NANO;
    if attos % ATTOS_PER_NANO != 0 || nanoseconds >= i128::from(NANOS).pow(2) {
        return Err("a bin is a whole number of nanoseconds, and under 1e9 seconds".into());
    }
    Ok(Arc::new(TrendStep {
        nanoseconds: nanoseconds as i64,
    }))
}

fn values(text: &str) -> Result<Test, String> {
    match ValueBounds::split(text).and_then(|bounds| bounds.numbers(Dtype::F64)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(error.to_string()),
        // A range that is backwards is well formed, and fails when the step is taken.
        _ => Ok(Test::Value(text.into())),
    }
}

fn channel(text: &str) -> Result<String, String> {
    match text.trim() {
        "" => Err("a name is missing".into()),
        name => Ok(name.into()),
    }
}

fn segments(keeping: Keeping, text: &str) -> Parsed {
    if text.contains(['*', '<', '>']) {
        return Err(
            "the step takes one CHANNEL=V, CHANNEL=LOW..HIGH, CHANNEL=bit<N> or flag".into(),
        );
    }
    let criterion = match text.rsplit_once('=') {
        None => Criterion::Flag(channel(text)?),
        Some((name, test)) => {
            let test = test.trim().to_ascii_lowercase();
            let test = match test.strip_prefix("bit") {
                Some(number) => bit_number(number)?,
                None => values(&test)?,
            };
            Criterion::State(channel(name)?, test)
        }
    };
    Ok(Arc::new(Segments { keeping, criterion }))
}

fn asd(text: &str) -> Parsed {
    let (seconds, average) = text.split_once(',').unwrap_or((text, "median"));
    let average = match average.trim().to_ascii_lowercase().as_str() {
        "median" => Average::Median,
        "mean" => Average::Mean,
        _ => return Err(format!("'{average}' is neither median nor mean")),
    };
    Ok(Arc::new(Spectrum {
        attoseconds: parse_duration(seconds)?,
        quantity: Quantity::Asd(average),
    }))
}

fn cross(quantity: Cross, text: &str) -> Parsed {
    Ok(Arc::new(Spectrum {
        attoseconds: parse_duration(text)?,
        quantity: Quantity::Cross(quantity),
    }))
}
