//! Tuning glibc's allocator: to give back what the cache has let go, and to spare jobs their page faults.

/// Free memory that is ready at the start, and that stays at the end of the heap. An index that is built in fresh
/// pages spends half its time on their faults.
#[cfg(target_env = "gnu")]
const READY: usize = 6 << 20;
/// An allocation of this size is mapped apart from the heap.
#[cfg(target_env = "gnu")]
const MAPPED_FROM: usize = 2 * READY;

/// glibc would keep an arena for each thread, and freed blocks of up to 32 MiB in each.
pub fn tune() {
    #[cfg(target_env = "gnu")]
    {
        for (parameter, value) in [
            (libc::M_ARENA_MAX, 1),
            (libc::M_MMAP_THRESHOLD, MAPPED_FROM),
            (libc::M_TRIM_THRESHOLD, 4 * READY),
        ] {
            // SAFETY: mallopt only sets numbers, and is called before any other thread exists.
            unsafe { libc::mallopt(parameter, value as i32) };
        }
        start_heap_with_huge_pages();
        // Touching this much once leaves it in the allocator, with its pages mapped.
        std::hint::black_box(vec![1u8; READY]);
    }
}

/// Lets the kernel use huge pages for the first 30 MiB of the heap, which take no memory until they are touched.
///
/// A fault on a fresh page of the heap comes with the allocator's lock held, so it holds up all threads.
#[cfg(target_env = "gnu")]
fn start_heap_with_huge_pages() {
    // Each part is below `MAPPED_FROM`. glibc takes from the smallest free part, so it uses them in this order.
    let parts = [9 << 20, 10 << 20, 11 << 20].map(Vec::<u8>::with_capacity);
    for mut part in parts {
        let page_size = rustix::param::page_size();
        let first_page = part
            .as_mut_ptr()
            .map_addr(|address| address.next_multiple_of(page_size));
        // SAFETY: the pages lie in `part`, and the advice changes no contents. A kernel that refuses it is only slower.
        unsafe {
            libc::madvise(
                first_page.cast(),
                part.capacity() - page_size,
                libc::MADV_HUGEPAGE,
            )
        };
        // One byte stays, so that the free parts do not merge. glibc would cut them off the heap then, or clear them for
        // the large buffers of FUSE.
        part.shrink_to(1);
        std::mem::forget(part);
    }
}

pub fn give_back() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim takes the allocator's own locks, and touches only free memory.
    unsafe {
        libc::malloc_trim(READY)
    };
}
