//! FFT plans. Each is made once and cached, for all who transform that length.

use std::sync::Arc;

use realfft::{ComplexToReal, RealFftPlanner, RealToComplex};
use rustfft::num_complex::{Complex, Complex64};
use rustfft::{Fft, FftDirection, FftNum, FftPlanner};

use gwfs_base::error::Result;
use gwfs_memory::{Memory, MemoryNeed, Weighed};

/// A length with no greater prime factor is transformed directly.
const SMALL_PRIMES: [usize; 5] = [2, 3, 5, 7, 11];
/// The rest of a length is transformed by way of a longer one. Its tables, and its scratch space, each take about so
/// many values for a point.
const DETOUR_VALUES: usize = 4;

pub type RealForward = Arc<dyn RealToComplex<f64>>;
pub type RealInverse = Arc<dyn ComplexToReal<f64>>;

/// What is left of a length without its small prime factors.
fn awkward_part(mut len: usize) -> usize {
    for prime in SMALL_PRIMES {
        while len > 0 && len.is_multiple_of(prime) {
            len /= prime;
        }
    }
    len
}

/// The next length that is even and has only small prime factors.
pub fn easy_len(least: usize) -> usize {
    let mut lengths = (least.next_multiple_of(2)..).step_by(2);
    lengths
        .find(|len| awkward_part(*len) == 1)
        .expect("a power of two is one")
}

/// The bytes of a complex plan. Its scratch space takes no more than that again.
pub fn complex_plan_bytes<T>(len: usize) -> u64 {
    ((len + DETOUR_VALUES * awkward_part(len)) * size_of::<Complex<T>>()) as u64
}

/// The same for a real plan, which is a complex one of half the length, and a table.
pub fn real_plan_bytes(len: usize) -> u64 {
    match len % 2 {
        0 => complex_plan_bytes::<f64>(len / 2) + (len / 4 * size_of::<Complex64>()) as u64,
        _ => complex_plan_bytes::<f64>(len),
    }
}

// These two are not generic, so that rustfft's kernels are compiled in this crate alone, and not in each that calls them.
pub fn complex_f32(
    memory: &Memory,
    len: usize,
    direction: FftDirection,
) -> Result<Arc<dyn Fft<f32>>> {
    complex(memory, len, direction)
}

pub fn complex_f64(
    memory: &Memory,
    len: usize,
    direction: FftDirection,
) -> Result<Arc<dyn Fft<f64>>> {
    complex(memory, len, direction)
}

fn complex<T: FftNum>(
    memory: &Memory,
    len: usize,
    direction: FftDirection,
) -> Result<Arc<dyn Fft<T>>> {
    let what = ("complex plan", len, size_of::<T>(), direction as u8);
    cached(memory, what, complex_plan_bytes::<T>(len), || {
        FftPlanner::new().plan_fft(len, direction)
    })
}

pub fn real_forward(memory: &Memory, len: usize) -> Result<RealForward> {
    let make = || RealFftPlanner::new().plan_fft_forward(len);
    cached(memory, ("forward plan", len), real_plan_bytes(len), make)
}

pub fn real_inverse(memory: &Memory, len: usize) -> Result<RealInverse> {
    let make = || RealFftPlanner::new().plan_fft_inverse(len);
    cached(memory, ("inverse plan", len), real_plan_bytes(len), make)
}

fn cached<T: Clone + Send + Sync + 'static>(
    memory: &Memory,
    what: impl std::hash::Hash,
    bytes: u64,
    make: impl FnOnce() -> T,
) -> Result<T> {
    memory.costly(what, MemoryNeed::Computing(bytes), || {
        let value = make();
        Ok(Weighed { value, bytes })
    })
}
