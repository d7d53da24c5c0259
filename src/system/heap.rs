//! Keeps the allocator from giving memory back to the kernel after every message.

/// More than the buffers that a message of ordinary size needs at one time.
const KEPT: usize = 1 << 20;

/// The GNU C library returns free memory to the kernel once it has 128 kB of it, and the next message then has to
/// fetch each page again. That takes longer than searching the message. The library raises this threshold to twice the
/// size of the largest block that has been freed (mallopt(3)), so this frees one. Other allocators take no notice.
pub fn keep_free_memory() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(KEPT)));
}
