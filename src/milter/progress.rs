//! Tells the MTA to go on waiting while a message is being judged. The protocol allows that only at the end of a message.
//!
//! The packets come from a thread of their own, so they leave even while a long step blocks the connection's task.

use std::collections::BTreeMap;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Once;
use std::time::{Duration, Instant};

use indymilter::message::reply::Reply;
use parking_lot::Mutex;
use socket2::Socket;

use super::stream::Stream;
use super::wire;

/// Sendmail's shortest time-out is 10 seconds.
const INTERVAL: Duration = Duration::from_secs(3);
const TICK: Duration = Duration::from_secs(1);

/// A second handle of each connection whose MTA waits, and the time at which that MTA last heard from us.
static WAITING: Mutex<BTreeMap<RawFd, (Socket, Instant)>> = Mutex::new(BTreeMap::new());

/// Progress packets are sent until this is dropped. Nothing else may be written to the connection meanwhile.
pub struct ProgressReports(RawFd);

impl ProgressReports {
    pub fn start(stream: &Stream) -> std::io::Result<Self> {
        static THREAD: Once = Once::new();
        THREAD.call_once(|| drop(std::thread::spawn(report_for_ever)));
        let socket = stream.duplicate()?;
        let key = socket.as_raw_fd();
        WAITING.lock().insert(key, (socket, Instant::now()));
        Ok(Self(key))
    }
}

impl Drop for ProgressReports {
    fn drop(&mut self) {
        let _closed_outside_the_lock = WAITING.lock().remove(&self.0);
    }
}

fn report_for_ever() {
    let mut packet = Vec::new();
    wire::put(Reply::Progress, &mut packet);
    loop {
        std::thread::sleep(TICK);
        for (socket, since) in WAITING.lock().values_mut().filter(|(_, since)| since.elapsed() >= INTERVAL) {
            *since = Instant::now();
            // A connection that has gone is noticed when the answer is written.
            let _ = socket.send(&packet);
        }
    }
}
