//! What the process has from the machine: the time, threads, memory, counters, and look-ups that can fail.

pub mod blocking;
pub mod cache;
pub mod clock;
pub mod disk;
pub mod faults;
pub mod future;
pub mod heap;
pub mod limits;
pub mod lookup;
pub mod metrics;
pub mod sockets;
pub mod work;
