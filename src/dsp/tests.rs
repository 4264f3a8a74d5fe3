//! These tests are a crate of their own, since unit tests would compile all the FFT kernels a second time.

use gwfs_dsp::{FastConvolution, LONGEST_FFT};
use gwfs_memory::Memory;

#[test]
fn a_filter_in_any_number_of_parts_gives_the_plain_sums() {
    let memory = Memory::new(1 << 30);
    let mut random = fastrand::Rng::with_seed(3);
    let part = LONGEST_FFT as usize / 2;
    for (len, outputs) in [
        (5, 9000),
        (part, 2 * part),
        (part + 1, 3),
        (3 * part - 7, 4 * part + 1),
    ] {
        let taps: Vec<f64> = (0..len).map(|_| random.f64() - 0.5).collect();
        let input: Vec<f64> = (0..len + outputs - 1).map(|_| random.f64()).collect();
        let convolution = FastConvolution::new(&memory, &taps, taps.iter().sum()).unwrap();
        let output = convolution.apply(&memory, &input).unwrap();
        for index in (0..outputs).step_by(outputs / 20 + 1).chain([outputs - 1]) {
            let sum: f64 = taps.iter().zip(&input[index..]).map(|(a, b)| a * b).sum();
            assert!(
                (output[index] - sum).abs() < 1e-9,
                "{len} taps, output {index}"
            );
        }
    }
}
