//! Sample types. Everywhere past a format's decoder, samples are little-endian bytes.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Dtype {
    I8,
    U8,
    I16,
    U16,
    I32,
    U32,
    I64,
    U64,
    F32,
    F64,
    C64,
    C128,
}

/// Evaluates `$int` or `$float` with `$t` as the Rust type of one part of `$dtype`.
macro_rules! by_part {
    ($dtype:expr, $t:ident, int => $int:expr, float => $float:expr) => {
        by_part!(@arms $dtype, $t,
            I8 i8 $int, U8 u8 $int, I16 i16 $int, U16 u16 $int, I32 i32 $int, U32 u32 $int, I64 i64 $int,
            U64 u64 $int, F32 f32 $float, F64 f64 $float, C64 f32 $float, C128 f64 $float)
    };
    (@arms $dtype:expr, $t:ident, $($variant:ident $rust:ident $body:expr),*) => {
        match $dtype {
            $(Dtype::$variant => {
                type $t = $rust;
                $body
            })*
        }
    };
}

/// The values of type `$t` in `$bytes`.
macro_rules! parts {
    ($t:ident, $bytes:expr) => {
        $bytes
            .as_chunks::<{ size_of::<$t>() }>()
            .0
            .iter()
            .map(|part| $t::from_le_bytes(*part))
    };
}

impl Dtype {
    /// The name of the type, as numpy calls it.
    pub fn name(self) -> &'static str {
        match self {
            Self::I8 => "int8",
            Self::U8 => "uint8",
            Self::I16 => "int16",
            Self::U16 => "uint16",
            Self::I32 => "int32",
            Self::U32 => "uint32",
            Self::I64 => "int64",
            Self::U64 => "uint64",
            Self::F32 => "float32",
            Self::F64 => "float64",
            Self::C64 => "complex64",
            Self::C128 => "complex128",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        use Dtype::*;
        let all = [I8, U8, I16, U16, I32, U32, I64, U64, F32, F64, C64, C128];
        all.into_iter().find(|dtype| dtype.name() == name)
    }

    /// numpy's type code, such as `<f8`.
    pub fn descr(self) -> String {
        let order = if self.size() == 1 { '|' } else { '<' };
        let letter = match self {
            Self::I8 | Self::I16 | Self::I32 | Self::I64 => 'i',
            Self::U8 | Self::U16 | Self::U32 | Self::U64 => 'u',
            Self::F32 | Self::F64 => 'f',
            Self::C64 | Self::C128 => 'c',
        };
        format!("{order}{letter}{}", self.size())
    }

    pub fn is_unsigned(self) -> bool {
        matches!(self, Self::U8 | Self::U16 | Self::U32 | Self::U64)
    }

    /// The longest text of one part.
    pub fn text_width(self) -> usize {
        match self {
            Self::U8 => 3,
            Self::I8 => 4,
            Self::U16 => 5,
            Self::I16 => 6,
            Self::U32 => 10,
            Self::I32 => 11,
            Self::I64 | Self::U64 => 20,
            Self::F32 | Self::C64 => 17,
            Self::F64 | Self::C128 => 24,
        }
    }

    pub fn is_complex(self) -> bool {
        matches!(self, Self::C64 | Self::C128)
    }

    pub fn is_integer(self) -> bool {
        !matches!(self, Self::F32 | Self::F64 | Self::C64 | Self::C128)
    }

    /// Two for complex types, else one.
    pub fn parts(self) -> usize {
        if self.is_complex() { 2 } else { 1 }
    }

    /// Bytes in one part.
    pub fn word(self) -> usize {
        by_part!(self, T, int => size_of::<T>(), float => size_of::<T>())
    }

    pub fn size(self) -> u64 {
        (self.word() * self.parts()) as u64
    }

    /// One sample that stands for "no data": NaN, or 0 for integers.
    pub fn filler(self) -> Vec<u8> {
        by_part!(self, T, int => vec![0; size_of::<T>()], float => T::NAN.to_le_bytes().repeat(self.parts()))
    }

    /// Appends every part in `bytes`.
    #[allow(clippy::unnecessary_cast, reason = "one arm is f64 already")]
    pub fn append_f64s(self, bytes: &[u8], out: &mut Vec<f64>) {
        by_part!(self, T,
            int => out.extend(parts!(T, bytes).map(|value| value as f64)),
            float => out.extend(parts!(T, bytes).map(|value| value as f64)))
    }

    /// Every part in `bytes`.
    pub fn to_f64s(self, bytes: &[u8]) -> Vec<f64> {
        let mut values = Vec::new();
        self.append_f64s(bytes, &mut values);
        values
    }

    /// Appends every part in `bytes` as the shortest text that reads back the same, with `separator` between.
    #[inline]
    pub fn write_text(self, bytes: &[u8], separator: u8, out: &mut Vec<u8>) {
        let mut put = |index: usize, text: &str| {
            if index > 0 {
                out.push(separator);
            }
            out.extend_from_slice(text.as_bytes());
        };
        by_part!(self, T,
        int => for (index, value) in parts!(T, bytes).enumerate() {
            put(index, itoa::Buffer::new().format(value));
        },
        float => for (index, value) in parts!(T, bytes).enumerate() {
            let mut buffer = zmij::Buffer::new();
            put(index, if value.is_nan() { "nan" } else { buffer.format(value) });
        })
    }

    /// Appends one value as LIGO_LW writes it. A complex one is `RE+iIM`.
    pub fn write_as_token(self, bytes: &[u8], out: &mut Vec<u8>) {
        let (real, imaginary) = bytes.split_at(self.word());
        self.write_text(real, b' ', out);
        if self.is_complex() {
            out.extend(b"+i");
            self.write_text(imaginary, b' ', out);
        }
    }

    /// Appends one part read from text. None if it is no such number, or an integer that does not fit.
    pub fn parse_part(self, text: &str, out: &mut Vec<u8>) -> Option<()> {
        by_part!(self, T,
        int => {
            // Rust refuses "-0" for an unsigned type.
            let value = if text == "-0" { 0 } else { text.parse::<T>().ok()? };
            out.extend(value.to_le_bytes());
        },
        float => {
            // Text cannot carry a NaN's payload, so its sign is not kept either.
            let value = text.parse::<T>().ok()?;
            out.extend(if value.is_nan() { T::NAN } else { value }.to_le_bytes());
        });
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::Dtype::*;

    #[test]
    fn text_fits_its_width_and_reads_back() {
        let mut random = fastrand::Rng::with_seed(2);
        for dtype in [I8, U8, I16, U16, I32, U32, I64, U64, F32, F64] {
            for round in 0..50_000 {
                // Every other float is near 1, where plain notation is at its longest.
                let near_one = -(10f64.powf(random.f64() * 26.0 - 8.0));
                let bytes = match dtype {
                    F32 if round % 2 == 0 => (near_one as f32).to_le_bytes().to_vec(),
                    F64 if round % 2 == 0 => near_one.to_le_bytes().to_vec(),
                    _ => random.u64(..).to_le_bytes()[..dtype.word()].to_vec(),
                };
                let (mut text, mut back) = (Vec::new(), Vec::new());
                dtype.write_text(&bytes, b' ', &mut text);
                let text = String::from_utf8(text).unwrap();
                assert!(text.len() <= dtype.text_width(), "{text}");
                dtype.parse_part(&text, &mut back).unwrap();
                assert!(back == bytes || text == "nan", "{text}");
            }
        }
    }
}
