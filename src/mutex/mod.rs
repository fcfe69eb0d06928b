//! A blocking mutex on atomics and the futex system call, and nothing else.
//!
//! | Rule | Behaviour |
//! |---|---|
//! | Owner check | The owner acquiring again returns at once and is told so. Nothing is counted: one release frees. A release by anyone else is an error. |
//! | Blocked list | Waiters sleep in the kernel and stand on the mutex's own list. Any thread can take a [`Snapshot`] of it. |
//! | Release wakes all | Every waiter becomes ready and competes again. |
//! | Equal chances | A release that woke someone yields the core, so that the releaser cannot simply lock again, and the woken give way to the longest waiter. |
//!
//! It never spins (on one core a spin lasts a whole time slice) and never allocates while locking
//! or unlocking. It has no priority inheritance and no poisoning.
//!
//! [`Mutex`] protects a value; [`RawMutex`] is the bare lock under it.
//!
//! ```
//! use eeprom_mutex::mutex::Mutex;
//!
//! static READS: Mutex<u32> = Mutex::new(0);
//!
//! std::thread::scope(|scope| {
//!     for _ in 0..4 {
//!         scope.spawn(|| *READS.lock().unwrap() += 1);
//!     }
//! });
//! assert_eq!(*READS.lock()?, 4);
//! # Ok::<(), eeprom_mutex::mutex::LockError>(())
//! ```

mod blocked;
mod guard;
mod raw;
mod sys;

pub use guard::{LockError, Mutex, MutexGuard};
pub use raw::{Acquired, NotOwner, RawMutex, Snapshot};
pub use sys::ThreadId;

/// How many waiters of one mutex a [`Snapshot`] can name. Any number may wait.
pub const NAMED_WAITERS: usize = 128;
