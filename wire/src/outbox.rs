//! Replies that leave together.
//!
//! A reply wakes its client. A client on the same machine then takes the processor from the worker, sends its next
//! statement and gives the processor back, which costs more than a short statement does. So a worker first serves all
//! the connections that are ready, and then sends their replies in one system call.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::{Notify, oneshot};

use crate::Socket;

/// The most replies that leave at once.
pub(crate) const BATCH: usize = 16;

/// No statement is begun while a reply has waited this long.
const PATIENCE: Duration = Duration::from_micros(200);

/// How many bytes of each reply were sent. `None` for one that is still to be written in the ordinary way.
pub(crate) type Outcomes = [Option<io::Result<usize>>; BATCH];

struct Letter {
    socket: Arc<Socket>,
    bytes: Vec<u8>,
    /// Takes the bytes back, with how many of them were sent.
    receipt: oneshot::Sender<(Vec<u8>, io::Result<usize>)>,
}

#[derive(Default)]
struct Waiting {
    letters: Vec<Letter>,
    since: Option<Instant>,
    #[cfg(target_os = "linux")]
    scatter: crate::scatter::Scatter,
}

/// One for each worker.
pub struct Outbox {
    waiting: Mutex<Waiting>,
    posted: Notify,
}

impl Outbox {
    /// Starts its task on the worker's event loop, with which that ends.
    pub fn open(worker: &Handle) -> Arc<Self> {
        let outbox = Arc::new(Self { waiting: Mutex::default(), posted: Notify::new() });
        let own = outbox.clone();
        worker.spawn(async move {
            // The first letter wakes this task, which so takes its turn behind the connections that are ready.
            loop {
                own.posted.notified().await;
                own.waiting().deliver();
            }
        });
        outbox
    }

    fn waiting(&self) -> MutexGuard<'_, Waiting> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Called before more work is begun, so that replies do not wait behind much of it.
    pub(crate) fn deliver_if_due(&self) {
        let mut waiting = self.waiting();
        if waiting.since.is_some_and(|since| since.elapsed() > PATIENCE) {
            waiting.deliver();
        }
    }

    /// Writes what the socket takes without waiting, and says how much that was.
    pub(crate) async fn send(&self, socket: &Arc<Socket>, bytes: &mut Vec<u8>) -> io::Result<usize> {
        let (receipt, returned) = oneshot::channel();
        self.post(Letter { socket: socket.clone(), bytes: std::mem::take(bytes), receipt });
        let outcome;
        (*bytes, outcome) = returned.await.map_err(io::Error::other)?;
        outcome
    }

    fn post(&self, letter: Letter) {
        let mut waiting = self.waiting();
        waiting.letters.push(letter);
        match waiting.letters.len() {
            1 => {
                waiting.since = Some(Instant::now());
                self.posted.notify_one();
            }
            BATCH => waiting.deliver(),
            _ => {}
        }
    }
}

impl Waiting {
    fn deliver(&mut self) {
        self.since = None;
        let outcomes = match &self.letters[..] {
            #[cfg(target_os = "linux")]
            several @ [_, _, ..] => {
                self.scatter.write(several.iter().map(|letter| (letter.socket.descriptor(), &letter.bytes[..])))
            }
            _ => Outcomes::default(),
        };
        for (Letter { socket, bytes, receipt }, outcome) in self.letters.drain(..).zip(outcomes) {
            let outcome = outcome.unwrap_or_else(|| socket.try_write(&bytes));
            drop(receipt.send((bytes, outcome)));
        }
    }
}

#[cfg(test)]
#[expect(clippy::disallowed_methods, reason = "the tests run on no fiber")]
mod tests {
    use tokio::io::AsyncReadExt;
    use tokio::net::UnixStream;

    use super::*;

    /// Posts the replies at once, each on a socket of its own. The clients of the empty ones have gone.
    async fn send_together(replies: Vec<Vec<u8>>) -> Vec<(io::Result<usize>, Vec<u8>)> {
        let (outbox, mut senders) = (Outbox::open(&Handle::current()), Vec::new());
        for reply in replies {
            let (ours, theirs) = UnixStream::pair().unwrap();
            ours.writable().await.unwrap();
            let (outbox, client) = (outbox.clone(), Some(theirs).filter(|_| !reply.is_empty()));
            senders.push(async move {
                let reply = if client.is_some() { reply } else { b"lost".to_vec() };
                let (mut bytes, mut received) = (reply.clone(), Vec::new());
                let outcome = outbox.send(&Arc::new(ours.into()), &mut bytes).await;
                assert!(bytes == reply, "the sender gets its bytes back");
                if let Some(mut client) = client {
                    client.read_to_end(&mut received).await.unwrap();
                }
                (outcome, received)
            });
        }
        let mut results = Vec::new();
        for sender in senders.into_iter().map(tokio::spawn).collect::<Vec<_>>() {
            results.push(sender.await.unwrap());
        }
        results
    }

    #[tokio::test]
    async fn each_reply_reaches_its_own_client_once() {
        for count in [1, 2, BATCH, 2 * BATCH + 1] {
            let replies: Vec<_> = (1..=count).map(|number| vec![number as u8; number]).collect();
            for ((outcome, received), reply) in send_together(replies.clone()).await.into_iter().zip(replies) {
                assert_eq!((outcome.unwrap(), received), (reply.len(), reply));
            }
        }
    }

    #[tokio::test]
    async fn a_full_socket_and_a_closed_one_do_not_disturb_the_others() {
        let large: Vec<u8> = (0..8 << 20).map(|position: u32| (position % 251) as u8).collect();
        let results = send_together(vec![large.clone(), Vec::new(), b"small".to_vec()]).await;
        let [(Ok(part), received), (Err(closed), _), (Ok(5), small)] = &results[..] else { panic!("other outcomes") };
        assert!(*part < large.len() && received[..] == large[..*part]);
        assert_eq!((closed.kind(), &small[..]), (io::ErrorKind::BrokenPipe, &b"small"[..]));
    }
}
