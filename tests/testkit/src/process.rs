//! Runs a program to its end. A program that is missing fails the test.

use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};

pub struct Ran {
    command: String,
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub trait Run {
    fn run(&mut self) -> Ran;

    /// Runs it, and requires that it succeeds.
    #[track_caller]
    fn ok(&mut self) -> Ran {
        self.run().exits(0)
    }
}

impl Run for Command {
    #[track_caller]
    fn run(&mut self) -> Ran {
        let command = format!(
            "{:?} {:?}",
            self.get_program(),
            self.get_args().collect::<Vec<_>>()
        );
        let output = match self.stdout(Stdio::piped()).stderr(Stdio::piped()).output() {
            Ok(output) => output,
            Err(error) => {
                panic!("cannot run {command}: {error}; scripts/test installs what the tests need")
            }
        };
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Ran {
            command,
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }
}

impl Ran {
    pub fn output(&self) -> String {
        format!("{}{}", self.stdout, self.stderr)
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}\n{}", self.command, self.output());
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(
            self.output().contains(text),
            "{} did not say {text:?}:\n{}",
            self.command,
            self.output()
        );
        self
    }

    #[track_caller]
    pub fn never_says(self, text: &str) -> Self {
        assert!(
            !self.output().contains(text),
            "{} said {text:?}:\n{}",
            self.command,
            self.output()
        );
        self
    }
}

/// A loopback port that is free now, and that this process gives out once. It is below the range
/// that the kernel picks from, so a server can be restarted on it.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    loop {
        let offset =
            (std::process::id() % 20) as u16 * 1000 + NEXT.fetch_add(1, Ordering::Relaxed) % 1000;
        if TcpListener::bind(("127.0.0.1", 10_000 + offset)).is_ok() {
            return 10_000 + offset;
        }
    }
}
