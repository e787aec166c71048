//! Threads that make the blocking calls for a node's cores.
//!
//! The last free helper starts another before it takes up a job, so a call that hangs holds up no
//! other, and no core ever starts a thread. Once the pool has had a free helper for a second, the
//! surplus ones end.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

const MAX_THREADS: usize = 64;
/// One for a job, and one that stays free meanwhile.
const MIN_THREADS: usize = 2;
/// How long surplus helpers stay after all were last busy.
const LINGER: Duration = Duration::from_secs(1);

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
    /// Until then no helper ends for lack of work.
    needed_until: Mutex<Instant>,
    _held: Box<dyn Send + Sync>,
}

/// What a free helper does next.
enum Next {
    Run(Job),
    /// It ends, since the pool has more helpers than it needs.
    Retire,
    /// All helpers end.
    Finish,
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
            needed_until: Mutex::new(Instant::now()),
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
        if let Ok(mut until) = self.needed_until.lock() {
            *until = Instant::now() + LINGER;
        }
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
        loop {
            let job = match self.next() {
                Next::Run(job) => job,
                Next::Retire => return,
                Next::Finish => return self.helpers.finish(),
            };
            if self.free.fetch_sub(1, Ordering::Relaxed) == 1 {
                // Without another thread, later jobs wait for this one, and the next tries again.
                let _ = self.grow();
            }
            job();
            self.free.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Only the helper that holds the queue can retire, so two never both take themselves for surplus.
    fn next(&self) -> Next {
        let Ok(jobs) = self.jobs.lock() else {
            return Next::Finish;
        };
        let mut least_wait = Duration::ZERO;
        while self.threads.load(Ordering::Relaxed) > MIN_THREADS {
            match jobs.recv_timeout(self.still_needed_for().max(least_wait)) {
                Ok(Some(job)) => return Next::Run(job),
                Err(RecvTimeoutError::Timeout) if self.retire() => return Next::Retire,
                Err(RecvTimeoutError::Timeout) => least_wait = LINGER,
                Ok(None) | Err(RecvTimeoutError::Disconnected) => return Next::Finish,
            }
        }
        jobs.recv().ok().flatten().map_or(Next::Finish, Next::Run)
    }

    fn still_needed_for(&self) -> Duration {
        let until = self.needed_until.lock();
        until.map_or(LINGER, |it| it.saturating_duration_since(Instant::now()))
    }

    /// Takes the calling helper off the counts, unless it is the last free one.
    fn retire(&self) -> bool {
        let one_fewer = |free| (free > 1).then(|| free - 1);
        let counted = (self.free).fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_fewer);
        if counted.is_ok() {
            self.threads.fetch_sub(1, Ordering::Relaxed);
        }
        counted.is_ok()
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn surplus_helpers_end_even_while_jobs_trickle_in() {
        thread_local!(static ALIVE: RefCell<Option<Arc<()>>> = const { RefCell::new(None) });
        let helpers = Helpers::start(()).unwrap();
        let (alive, all_busy) = (Arc::new(()), Arc::new(Barrier::new(17)));
        for _ in 0..16 {
            let (alive, all_busy) = (alive.clone(), all_busy.clone());
            helpers.run(move || {
                ALIVE.set(Some(alive));
                all_busy.wait();
            });
        }
        all_busy.wait();
        let deadline = Instant::now() + Duration::from_secs(60);
        while Arc::strong_count(&alive) - 1 > MIN_THREADS {
            assert!(Instant::now() < deadline, "the helpers stay");
            let (ran, has_run) = mpsc::channel();
            helpers.run(move || ran.send(()).unwrap());
            has_run.recv().unwrap();
            thread::sleep(Duration::from_millis(10));
        }
        helpers.finish();
    }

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
