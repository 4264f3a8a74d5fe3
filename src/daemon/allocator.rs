//! Tuning glibc's allocator: to give back what the cache has let go, and to have a little ready.

/// Free memory that is kept. An index that is built in fresh pages spends half its time on their faults.
#[cfg(target_env = "gnu")]
const READY: usize = 6 << 20;

/// glibc would keep an arena for each thread, and freed blocks of up to 32 MiB in each.
pub fn tune() {
    #[cfg(target_env = "gnu")]
    {
        for (parameter, value) in [
            (libc::M_ARENA_MAX, 1),
            (libc::M_MMAP_THRESHOLD, 2 * READY),
            (libc::M_TRIM_THRESHOLD, 4 * READY),
        ] {
            // SAFETY: mallopt only sets numbers, and is called before any other thread exists.
            unsafe { libc::mallopt(parameter, value as i32) };
        }
        // Touching this much once leaves it in the allocator, with its pages mapped.
        std::hint::black_box(vec![1u8; READY]);
    }
}

pub fn give_back() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim takes the allocator's own locks, and touches only free memory.
    unsafe {
        libc::malloc_trim(READY)
    };
}
