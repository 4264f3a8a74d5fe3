//! Keeping the allocator from holding on to what the cache has let go.

/// glibc would keep an arena for each thread, and freed blocks of up to 32 MiB in each.
pub fn tune() {
    #[cfg(target_env = "gnu")]
    for (parameter, value) in [
        (libc::M_ARENA_MAX, crate::parallel::cores().clamp(2, 4) as i32),
        (libc::M_MMAP_THRESHOLD, 4 << 20),
        (libc::M_TRIM_THRESHOLD, 16 << 20),
    ] {
        // SAFETY: mallopt only sets numbers, and is called before any other thread exists.
        unsafe { libc::mallopt(parameter, value) };
    }
}

pub fn give_back() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim takes the allocator's own locks, and touches only free memory.
    unsafe {
        libc::malloc_trim(0)
    };
}
