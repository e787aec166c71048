//! Threads that make the blocking calls for a node's cores.
//!
//! The last free helper starts another before it takes up a job, so a call that hangs holds up no
//! other, and no core ever starts a thread.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread;

const MAX_THREADS: usize = 64;

type Job = Box<dyn FnOnce() + Send>;

/// A way to hand jobs to the helpers.
#[derive(Clone)]
pub struct Helpers(Sender<Option<Job>>);

struct Pool {
    jobs: Mutex<Receiver<Option<Job>>>,
    /// For each helper to pass the end on to the next.
    helpers: Helpers,
    threads: AtomicUsize,
    free: AtomicUsize,
    _held: Box<dyn Send + Sync>,
}

impl Helpers {
    /// Starts the first helper. `held` is dropped when the last has ended.
    pub fn start(held: impl Send + Sync + 'static) -> io::Result<Self> {
        let (sender, jobs) = mpsc::channel();
        let pool = Pool {
            jobs: Mutex::new(jobs),
            helpers: Self(sender.clone()),
            threads: AtomicUsize::new(0),
            free: AtomicUsize::new(0),
            _held: Box::new(held),
        };
        Arc::new(pool).grow()?;
        Ok(Self(sender))
    }

    /// Has a helper run the job. Once the helpers have ended, the job is dropped instead.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        let _ = self.0.send(Some(Box::new(job)));
    }

    /// Has a helper drop something that may be slow to close.
    pub fn dispose(&self, value: impl Send + 'static) {
        self.run(move || drop(value));
    }

    /// Makes the helpers end after the jobs that they have been given.
    pub fn finish(&self) {
        let _ = self.0.send(None);
    }
}

impl Pool {
    fn grow(self: &Arc<Self>) -> io::Result<()> {
        let one_more = |threads| (threads < MAX_THREADS).then_some(threads + 1);
        let counted = self
            .threads
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more);
        if counted.is_err() {
            return Ok(());
        }
        self.free.fetch_add(1, Ordering::Relaxed);
        let pool = self.clone();
        let spawned = thread::Builder::new()
            .name("htp-files".into())
            .spawn(move || pool.work());
        spawned.map(drop).inspect_err(|_| {
            self.threads.fetch_sub(1, Ordering::Relaxed);
            self.free.fetch_sub(1, Ordering::Relaxed);
        })
    }

    fn work(self: Arc<Self>) {
        while let Some(job) = self.next_job() {
            if self.free.fetch_sub(1, Ordering::Relaxed) == 1 {
                // Without another thread, later jobs wait for this one, and the next tries again.
                let _ = self.grow();
            }
            job();
            self.free.fetch_add(1, Ordering::Relaxed);
        }
        self.helpers.finish();
    }

    fn next_job(&self) -> Option<Job> {
        self.jobs.lock().ok()?.recv().ok()?
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_hung_job_holds_up_no_other_and_the_helpers_outlast_it() {
        let (held, ended) = mpsc::channel::<()>();
        let helpers = Helpers::start(held).unwrap();
        let (release, hang) = mpsc::channel::<()>();
        let (ran, has_run) = mpsc::channel();
        helpers.run(move || hang.recv().unwrap());
        helpers.run(move || ran.send(()).unwrap());
        has_run.recv_timeout(Duration::from_secs(30)).unwrap();
        helpers.finish();
        assert_eq!(ended.try_recv(), Err(mpsc::TryRecvError::Empty));
        release.send(()).unwrap();
        assert!(ended.recv().is_err());
    }
}
