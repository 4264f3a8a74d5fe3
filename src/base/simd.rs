//! Using the processor's vector instructions, where it has them.

/// Runs `work` compiled for AVX2 and the bit instructions of its time, if the processor has those.
/// Only what is inlined gains, so the closure and its hot callees are marked `#[inline(always)]`.
#[inline(always)]
pub fn with_avx2<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::is_x86_feature_detected as has;
        #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
        fn wide<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        if has!("avx2") && has!("bmi1") && has!("bmi2") && has!("popcnt") {
            // SAFETY: the processor has every feature that the function asks for.
            return unsafe { wide(work) };
        }
    }
    work()
}

/// A bit for each of the first 64 bytes that lies in `low..=high`.
#[inline(always)]
pub fn between(bytes: &[u8], low: u8, high: u8) -> u64 {
    #[cfg(target_arch = "x86_64")]
    if let Some(block) = bytes.first_chunk::<64>() {
        use std::arch::x86_64::*;
        let mut mask = 0;
        for (number, lane) in block.as_chunks::<16>().0.iter().enumerate() {
            // SAFETY: every x86-64 processor has SSE2, and the lane has the 16 bytes that are loaded.
            let bits = unsafe {
                let above = _mm_sub_epi8(
                    _mm_loadu_si128(lane.as_ptr().cast()),
                    _mm_set1_epi8(low as i8),
                );
                _mm_movemask_epi8(_mm_cmpeq_epi8(
                    _mm_min_epu8(above, _mm_set1_epi8((high - low) as i8)),
                    above,
                ))
            };
            mask |= u64::from(bits as u16) << (16 * number);
        }
        return mask;
    }
    plain_between(bytes, low, high)
}

fn plain_between(bytes: &[u8], low: u8, high: u8) -> u64 {
    bytes.iter().take(64).rev().fold(0, |mask, byte| {
        mask << 1 | u64::from((low..=high).contains(byte))
    })
}

/// A bit for each of the first 64 bytes that is `byte`.
#[inline(always)]
pub fn equal(bytes: &[u8], byte: u8) -> u64 {
    between(bytes, byte, byte)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn masks_equal_the_plain_version() {
        let mut random = fastrand::Rng::with_seed(10);
        for _ in 0..5000 {
            let (bytes, low): (Vec<u8>, _) = (
                (0..random.usize(60..70)).map(|_| random.u8(..)).collect(),
                random.u8(..),
            );
            let high = random.u8(low..);
            assert_eq!(between(&bytes, low, high), plain_between(&bytes, low, high));
        }
    }
}
