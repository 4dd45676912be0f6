//! Writes to several sockets in one system call, on Linux.
//!
//! The call is `io_submit`, which containers allow, as they do not io_uring. On a socket that does not block, it is not
//! asynchronous at all: it does each write in turn, and leaves the results for `io_getevents`.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::{null, null_mut};
use std::sync::{Mutex, PoisonError};

use libc::{c_long, c_ulong};

use crate::outbox::{BATCH, Outcomes};

/// The kernel's `struct iocb`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Request {
    number: u64,
    key_and_flags: u64,
    operation: u16,
    priority: i16,
    descriptor: u32,
    buffer: u64,
    length: u64,
    unused: [u64; 3],
}

/// `IOCB_CMD_PWRITE`.
const WRITE: u16 = 1;

/// The kernel's `struct io_event`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Event {
    number: u64,
    request: u64,
    result: i64,
    unused: i64,
}

/// Contexts that no worker has. They are kept, since destroying one takes tens of milliseconds.
static SPARE: Mutex<Vec<c_ulong>> = Mutex::new(Vec::new());

#[derive(Default)]
pub(crate) enum Scatter {
    #[default]
    Untried,
    /// A context with nothing outstanding.
    Ready(c_ulong),
    Refused,
}

impl Scatter {
    fn open() -> Self {
        let mut context = SPARE.lock().unwrap_or_else(PoisonError::into_inner).pop().unwrap_or(0);
        // SAFETY: each pointer is null where the call allows that, or refers to a local of the type that it fills.
        let works = unsafe {
            // Such a write cannot ask to be spared the signal for a closed socket. Rust programs ignore it by default.
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(libc::SIGPIPE, null(), &mut action) == 0
                && action.sa_sigaction == libc::SIG_IGN
                && (context != 0 || libc::syscall(libc::SYS_io_setup, BATCH, &raw mut context) == 0)
                && collect(context, &mut []).is_ok()
        };
        if works { Self::Ready(context) } else { Self::Refused }
    }

    /// Writes what each socket takes without waiting.
    pub fn write<'a>(&mut self, writes: impl Iterator<Item = (BorrowedFd<'a>, &'a [u8])>) -> Outcomes {
        if let Self::Untried = self {
            *self = Self::open();
        }
        let mut outcomes = Outcomes::default();
        let Self::Ready(context) = *self else { return outcomes };
        let (mut requests, mut pointers, mut count) = ([Request::default(); BATCH], [null_mut(); BATCH], 0_usize);
        for ((request, pointer), (socket, bytes)) in requests.iter_mut().zip(&mut pointers).zip(writes) {
            *request = Request {
                number: count as u64,
                operation: WRITE,
                descriptor: socket.as_raw_fd() as u32,
                buffer: bytes.as_ptr().expose_provenance() as u64,
                length: bytes.len() as u64,
                ..Request::default()
            };
            (*pointer, count) = (&raw mut *request, count + 1);
        }
        // SAFETY: the first `count` pointers are to requests, whose sockets and bytes stay borrowed until all are done.
        let submitted = unsafe { libc::syscall(libc::SYS_io_submit, context, count, pointers.as_mut_ptr()) };
        let events = &mut [Event::default(); BATCH][..submitted.max(0) as usize];
        if collect(context, events).is_err() {
            // Nobody knows how much was sent, so these connections cannot go on.
            outcomes[..events.len()].fill_with(|| Some(Err(io::ErrorKind::Other.into())));
            std::mem::forget(std::mem::replace(self, Self::Refused));
            return outcomes;
        }
        for event in events {
            outcomes[event.number as usize] = usize::try_from(event.result).ok().map(Ok);
            // A sandbox may know the call for files alone.
            if [libc::ESPIPE, libc::EINVAL].contains(&(-event.result as i32)) {
                *self = Self::Refused;
            }
        }
        outcomes
    }
}

/// Waits for as many results as `events` holds.
fn collect(context: c_ulong, mut events: &mut [Event]) -> io::Result<()> {
    loop {
        let wanted = events.len() as c_long;
        // SAFETY: the kernel fills at most `wanted` events. A null timeout is none.
        let got =
            unsafe { libc::syscall(libc::SYS_io_getevents, context, wanted, wanted, events.as_mut_ptr(), 0_usize) };
        match usize::try_from(got).map_err(|_| io::Error::last_os_error()) {
            Ok(got) if got == events.len() => return Ok(()),
            Ok(got) => events = &mut events[got..],
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

impl Drop for Scatter {
    fn drop(&mut self) {
        if let Self::Ready(context) = *self {
            SPARE.lock().unwrap_or_else(PoisonError::into_inner).push(context);
        }
    }
}
