//! The lock itself: one word for the owner and the state, and a blocked list.

use std::fmt;
use std::num::NonZeroU32;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use super::blocked::{BlockedList, Ticket};
use super::sys::{AtomicU32, ThreadId, yield_now};

const FREE: u32 = 0;
const CONTENDED: u32 = 1 << 31;

/// A mutex that protects no value: the caller pairs each acquire with a release.
///
/// ```
/// use eeprom_mutex::mutex::{Acquired, NotOwner, RawMutex, ThreadId};
///
/// let bus = RawMutex::new();
/// assert_eq!(bus.acquire(), Acquired::Taken);
/// assert_eq!(bus.acquire(), Acquired::AlreadyOwner);
/// assert_eq!(bus.snapshot().owner, Some(ThreadId::current()));
///
/// assert_eq!(bus.release(), Ok(())); // one release frees it
/// assert_eq!(bus.release(), Err(NotOwner));
/// ```
pub struct RawMutex {
    /// | Value | Meaning |
    /// |---|---|
    /// | `FREE` | No owner. |
    /// | a thread ID | That thread owns it, and can release it without looking at the list. |
    /// | a thread ID with `CONTENDED` | That thread owns it, and its release must wake the list. |
    ///
    /// Owner and state share the word so that they change in one step. Only the owner takes its
    /// ID out, so a thread that reads its own ID here, however relaxed the read, is the owner.
    ///
    /// No wake-up is lost, because a waiter joins the list, *then* sets `CONTENDED` on some
    /// owner's word, and sleeps only if that worked; and that owner clears the word, *then* reads
    /// the list.
    state: AtomicU32,
    blocked: BlockedList,
}

/// How the caller came to own the mutex.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Acquired {
    /// This call took it.
    Taken,
    /// The caller had it already. Nothing was counted: the next release frees it.
    AlreadyOwner,
}

/// A release by a thread that does not own the mutex. Nothing changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("this thread does not own the mutex")]
pub struct NotOwner;

/// Who had a mutex and who waited for it. Threads move on while it is taken, so it is for
/// showing, not for deciding.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// The owner, unless the mutex was free.
    pub owner: Option<ThreadId>,
    /// The threads on the blocked list.
    pub blocked: Vec<ThreadId>,
    /// How many more waited, beyond the [`NAMED_WAITERS`](super::NAMED_WAITERS).
    pub unnamed: usize,
}

impl RawMutex {
    /// A free mutex.
    pub const fn new() -> Self {
        Self { state: AtomicU32::new(FREE), blocked: BlockedList::new() }
    }

    /// Takes the mutex, asleep for as long as another thread has it.
    #[inline]
    pub fn acquire(&self) -> Acquired {
        if self.take() {
            return Acquired::Taken;
        }
        self.contend(None).expect("only a deadline ends the wait")
    }

    /// Takes the mutex, or returns `None` at once if another thread has it.
    #[inline]
    #[must_use = "the mutex is not owned when this is None"]
    pub fn try_acquire(&self) -> Option<Acquired> {
        if self.take() {
            return Some(Acquired::Taken);
        }
        self.is_mine().then_some(Acquired::AlreadyOwner)
    }

    /// Like [`acquire`](Self::acquire), but returns `None` once `timeout` has passed.
    #[must_use = "the mutex is not owned when this is None"]
    pub fn try_acquire_for(&self, timeout: Duration) -> Option<Acquired> {
        self.try_acquire().or_else(|| self.contend(Instant::now().checked_add(timeout)))
    }

    #[inline]
    fn take(&self) -> bool {
        // Acquire pairs with the last release: we see all that the last owner wrote.
        self.state.compare_exchange(FREE, ThreadId::current().get(), Acquire, Relaxed).is_ok()
    }

    fn is_mine(&self) -> bool {
        self.owner() == Some(ThreadId::current())
    }

    fn owner(&self) -> Option<ThreadId> {
        NonZeroU32::new(self.state.load(Relaxed) & !CONTENDED).map(ThreadId)
    }

    /// Blocks and competes, again and again, until we win or the deadline passes.
    #[cold]
    fn contend(&self, deadline: Option<Instant>) -> Option<Acquired> {
        if self.is_mine() {
            return Some(Acquired::AlreadyOwner);
        }
        let ticket = self.blocked.ticket();
        // Giving up strands nobody: a release wakes everyone, so no wake-up was ours alone.
        while self.block(&ticket, deadline) {
            // SCHED_RR runs the woken in the order they blocked. Other policies may keep passing
            // one over, so we let a longer waiter go first, if the scheduler will.
            if ticket.is_outranked() && self.owner().is_none() {
                yield_now();
            }
            if self.take() {
                return Some(Acquired::Taken);
            }
        }
        None
    }

    /// Stands on the blocked list until a release. Returns false at the deadline.
    fn block(&self, ticket: &Ticket, deadline: Option<Instant>) -> bool {
        let waiter = ticket.join(ThreadId::current());
        // Written even if the bit is set already: this Release shows the owner our place on the list.
        let flag = |state| (state != FREE).then_some(state | CONTENDED);
        let freed_meanwhile = self.state.fetch_update(Release, Relaxed, flag).is_err();
        freed_meanwhile || waiter.sleep(deadline)
    }

    /// Frees the mutex and wakes every waiter. If there was one, yields the core: a woken thread
    /// of equal priority does not preempt us, so we would lock again before it ever ran.
    ///
    /// # Errors
    ///
    /// [`NotOwner`] if the caller does not own the mutex.
    #[inline]
    pub fn release(&self) -> Result<(), NotOwner> {
        if self.release_without_yield()? {
            yield_now();
        }
        Ok(())
    }

    /// Frees the mutex, and returns whether that woke anyone.
    #[inline]
    pub(crate) fn release_without_yield(&self) -> Result<bool, NotOwner> {
        if self.state.compare_exchange(ThreadId::current().get(), FREE, Release, Relaxed).is_ok() {
            return Ok(false);
        }
        self.release_contended()
    }

    #[cold]
    fn release_contended(&self) -> Result<bool, NotOwner> {
        if !self.is_mine() {
            return Err(NotOwner);
        }
        // Release for the next owner; Acquire to find on the list everyone who set `CONTENDED`.
        self.state.swap(FREE, AcqRel);
        Ok(self.blocked.wake_all())
    }

    /// The owner and the blocked list. It only reads, so it delays neither.
    pub fn snapshot(&self) -> Snapshot {
        let owner = self.owner();
        let mut blocked = Vec::new();
        for thread in self.blocked.named() {
            // A thread that moves while we look is shown once.
            if Some(thread) != owner && !blocked.contains(&thread) {
                blocked.push(thread);
            }
        }
        Snapshot { owner, blocked, unnamed: self.blocked.unnamed() }
    }
}

impl Default for RawMutex {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for RawMutex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RawMutex").field(&self.snapshot()).finish()
    }
}
