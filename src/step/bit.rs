//! Where a state vector has one bit set, or has some value: a series of 0 and 1.

use std::ops::Range;
use std::sync::Arc;

use super::input::{real_signal, time_of, without_padding};
use super::{Context, Step};
use gwfs_base::error::{Error, Result};
use gwfs_model::{
    ChannelGroup, Dtype, GpsTime, Number, ReadKind, Samples, Scope, Series, Span, derived,
    in_batches, object, read_f64s,
};
use gwfs_slice::ValueBounds;

/// A float counts as an integer of so many bits, in two's complement.
const FLOAT_BITS: u64 = 64;

/// A test that each sample passes or fails.
#[derive(Clone)]
pub enum Test {
    /// `bit=N`.
    Bit(u32),
    /// `value=V`, with the value or the bounds as they were typed, since their numbers are rounded as the samples are.
    Value(String),
}

impl Test {
    /// A series that is 1 where the input passes the test, and 0 elsewhere.
    pub fn verdicts(&self, input: &Arc<Series>) -> Result<Series> {
        real_signal(input)?;
        match self {
            Self::Bit(number) => where_bit_is_set(input, *number),
            Self::Value(bounds) => where_value_is(input, bounds),
        }
    }
}

impl Step for Test {
    fn input_span(&self, _: &Series, output: &Span) -> Result<Span> {
        Ok(output.clone())
    }

    fn final_until(&self, _: &Context, _: &Series, input_final: GpsTime) -> Result<GpsTime> {
        Ok(input_final)
    }

    fn apply(&self, context: &Context, input: ChannelGroup) -> Result<ChannelGroup> {
        context.each_channel(input, |channel| self.verdicts(channel))
    }
}

fn where_bit_is_set(input: &Arc<Series>, number: u32) -> Result<Series> {
    let size = input.dtype().size();
    let is_integer = input.dtype().is_integer();
    let bits = if is_integer { 8 * size } else { FLOAT_BITS };
    if u64::from(number) >= bits {
        return Err(Error::no_data(format_args!(
            "{} has the bits 0 to {}",
            input.dtype().name(),
            bits - 1
        )));
    }
    let samples = if is_integer {
        derived(input.samples(), size, 1, move |words, out| {
            for (out, word) in out.iter_mut().zip(words.chunks_exact(size as usize)) {
                *out = word[number as usize / 8] >> (number % 8) & 1;
            }
        })
    } else {
        let input = input.clone();
        Arc::new(FloatBit { input, number })
    };
    Ok(as_flag(input, samples))
}

fn where_value_is(input: &Arc<Series>, bounds: &str) -> Result<Series> {
    let dtype = input.dtype();
    let wanted = ValueBounds::split(bounds)?.numbers(dtype)?;
    let verdicts = derived(input.samples(), dtype.size(), 1, move |values, out| {
        for (out, value) in out
            .iter_mut()
            .zip(values.chunks_exact(dtype.size() as usize))
        {
            *out = wanted.include(Number::from_bytes(value, dtype)).into();
        }
    });
    let samples = ZeroInPadding {
        input: input.clone(),
        verdicts,
    };
    Ok(as_flag(input, Arc::new(samples)))
}

/// The 0 that pads an integer is no sample, and so must not pass for the value 0.
struct ZeroInPadding {
    input: Arc<Series>,
    verdicts: Arc<dyn Samples>,
}

impl Samples for ZeroInPadding {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        out.fill(0);
        for rows in without_padding(&self.input, offset..offset + out.len() as u64) {
            let part = (rows.start - offset) as usize..(rows.end - offset) as usize;
            self.verdicts.read(rows.start, &mut out[part])?;
        }
        Ok(())
    }

    fn prefetch(&self, range: Range<u64>) {
        self.verdicts.prefetch(range);
    }

    fn verified(&self, kind: ReadKind) -> bool {
        self.verdicts.verified(kind)
    }
}

fn as_flag(input: &Series, samples: Arc<dyn Samples>) -> Series {
    let mut values = input.values().summed_up(Dtype::U8, object!());
    values.unit.clear();
    values.derivation.is_flag = true;
    input.with_values(Scope::Channel, values, input.supply().converted(samples))
}

/// Control systems record many state vectors as floats.
struct FloatBit {
    input: Arc<Series>,
    number: u32,
}

impl FloatBit {
    /// The error says why the value has no such bit.
    fn bit_of(&self, value: f64) -> std::result::Result<u8, &'static str> {
        let digits = match self.input.dtype() {
            Dtype::F32 => f32::MANTISSA_DIGITS,
            _ => f64::MANTISSA_DIGITS,
        };
        if !value.is_finite() {
            return Err("is not a number; take `finite` first");
        }
        if value.fract() != 0.0 {
            return Err("is not whole");
        }
        if value.abs() >= 2f64.powi((digits + self.number) as i32) {
            return Err("is too large for its type to hold that bit");
        }
        Ok((value as i128 >> self.number & 1) as u8)
    }

    fn fill(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let input = &*self.input;
        let rows = offset..offset + out.len() as u64;
        let values = read_f64s(&**input.samples(), input.dtype(), rows.clone())?;
        for ((out, value), row) in out.iter_mut().zip(values).zip(rows) {
            *out = match self.bit_of(value) {
                Ok(bit) => bit,
                Err(_) if !input.padding_in(&(row..row + 1)).is_empty() => 0,
                Err(cause) => {
                    let time = time_of(input);
                    return Err(Error::no_data(format_args!(
                        "{}/bit={}: the value {value} at {} {cause}",
                        input.name(),
                        self.number,
                        time.interval.time(time.instant_of(row))
                    )));
                }
            };
        }
        Ok(())
    }
}

impl Samples for FloatBit {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        in_batches(offset, out, |first, out| self.fill(first, out))
    }

    fn prefetch(&self, range: Range<u64>) {
        let size = self.input.dtype().size();
        self.input
            .samples()
            .prefetch(range.start * size..range.end * size);
    }

    fn verified(&self, _kind: ReadKind) -> bool {
        self.input.samples().verified(ReadKind::WholeRows)
    }
}
