//! One run of the `htp` program.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::path::Path;
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{wait_for, wait_until};

/// The `htp` that is under test.
pub const THIS_BUILD: &str = env!("CARGO_BIN_EXE_htp");

/// A command line that has yet to run.
pub struct Htp(Command);

impl Htp {
    /// `htp` with `args`, which are split at spaces, to run from `folder`.
    pub fn new(folder: &Path, args: &str) -> Htp {
        Htp::with_program(THIS_BUILD.as_ref(), folder, args)
    }

    /// Like [`Htp::new`], with another build of `htp`.
    pub fn with_program(program: &Path, folder: &Path, args: &str) -> Htp {
        let mut command = Command::new(program);
        command
            .args(args.split_whitespace())
            .current_dir(folder)
            .env_remove("HTP_CONFIG")
            .env_remove("HTP_CONNECT")
            .env_remove("HTP_CREDENTIAL");
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        Htp(command)
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Htp {
        self.0.env(name, value);
        self
    }

    pub fn stdin(mut self, source: impl Into<Stdio>) -> Htp {
        self.0.stdin(source);
        self
    }

    pub fn stdout(mut self, sink: impl Into<Stdio>) -> Htp {
        self.0.stdout(sink);
        self
    }

    pub fn spawn(mut self) -> Process {
        let mut child = self.0.spawn().expect("htp starts");
        Process {
            command: format!("htp {:?}", Vec::from_iter(self.0.get_args())),
            stdin: child.stdin.take(),
            stdout: Capture::start(child.stdout.take()),
            stderr: Capture::start(child.stderr.take()),
            child,
        }
    }

    /// Runs to the end, with no input.
    #[track_caller]
    pub fn run(self) -> Finished {
        self.spawn().finish()
    }

    /// Runs to the end, with `input` on stdin.
    #[track_caller]
    pub fn feed(self, input: impl Into<Vec<u8>>) -> Finished {
        let mut process = self.spawn();
        let (mut stdin, input) = (process.stdin.take().unwrap(), input.into());
        // A command that fails stops reading, and the test then judges its exit status.
        thread::spawn(move || drop(stdin.write_all(&input)));
        process.finish()
    }
}

/// Gathers what a process writes to a pipe, as it comes.
struct Capture {
    bytes: Arc<Mutex<Vec<u8>>>,
    thread: Option<JoinHandle<()>>,
}

impl Capture {
    fn start(pipe: Option<impl Read + Send + 'static>) -> Capture {
        let bytes: Arc<Mutex<Vec<u8>>> = Arc::default();
        let sink = Arc::clone(&bytes);
        let thread = pipe.map(|mut pipe| {
            thread::spawn(move || {
                let mut buffer = vec![0; 64 << 10];
                while let Ok(count @ 1..) = pipe.read(&mut buffer) {
                    sink.lock().unwrap().extend_from_slice(&buffer[..count]);
                }
            })
        });
        Capture { bytes, thread }
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes.lock().unwrap()).into_owned()
    }

    fn finish(&mut self) -> Vec<u8> {
        if let Some(thread) = self.thread.take() {
            thread.join().unwrap();
        }
        self.bytes.lock().unwrap().clone()
    }
}

/// A running `htp`. Dropping it is `kill -9`.
pub struct Process {
    command: String,
    child: Child,
    stdin: Option<ChildStdin>,
    stdout: Capture,
    stderr: Capture,
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Writes to stdin, and leaves it open.
    pub fn write(&mut self, input: &str) {
        self.stdin
            .as_mut()
            .unwrap()
            .write_all(input.as_bytes())
            .unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    pub fn stdout(&self) -> String {
        self.stdout.text()
    }

    pub fn stderr(&self) -> String {
        self.stderr.text()
    }

    #[track_caller]
    pub fn assert_running(&mut self) {
        assert_eq!(
            self.child.try_wait().unwrap(),
            None,
            "{} has ended",
            self.command
        );
    }

    /// Waits until all that the process has printed is `expected`.
    #[track_caller]
    pub fn wait_for_stdout(&mut self, expected: &str) {
        wait_until("output", || {
            self.assert_running();
            self.stdout().len() >= expected.len()
        });
        assert_eq!(self.stdout(), expected);
    }

    /// Closes stdin, and waits for the end.
    #[track_caller]
    pub fn finish(mut self) -> Finished {
        self.stdin = None;
        self.wait()
    }

    /// Waits for the end, with stdin still open.
    #[track_caller]
    pub fn wait(mut self) -> Finished {
        let what = format!("the end of {}", self.command);
        let status = wait_for(&what, || self.child.try_wait().unwrap());
        Finished {
            command: self.command.clone(),
            code: status.code(),
            stdout: self.stdout.finish(),
            stderr: String::from_utf8_lossy(&self.stderr.finish()).into_owned(),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            let stderr = self.stderr.finish();
            eprintln!(
                "--- stderr of {}\n{}",
                self.command,
                String::from_utf8_lossy(&stderr)
            );
        }
    }
}

/// What a run of `htp` left behind.
#[must_use = "check how it ended"]
pub struct Finished {
    command: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Finished {
    /// Asserts success, and gives stdout.
    #[track_caller]
    pub fn bytes(self) -> Vec<u8> {
        assert_eq!(self.code, Some(0), "{}: {}", self.command, self.stderr);
        self.stdout
    }

    /// Asserts success, and gives stdout as text.
    #[track_caller]
    pub fn ok(self) -> String {
        String::from_utf8(self.bytes()).expect("stdout is text")
    }

    /// Asserts the exit status and each of `phrases` on stderr, and gives stdout as text.
    #[track_caller]
    pub fn exits(self, code: i32, phrases: &[&str]) -> String {
        let Finished {
            command, stderr, ..
        } = &self;
        assert_eq!(self.code, Some(code), "{command}: {stderr}");
        for phrase in phrases {
            assert!(
                stderr.contains(phrase),
                "{command} does not say {phrase:?}: {stderr}"
            );
        }
        String::from_utf8_lossy(&self.stdout).into_owned()
    }
}
