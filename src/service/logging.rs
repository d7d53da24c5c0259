//! Where log lines go: standard error as text or JSON, or syslog.

use std::cell::RefCell;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

use tracing::{Level, Metadata};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::{self, MakeWriter};
use tracing_subscriber::prelude::*;

use crate::config::{Config, LogFormat, LogLevel};

pub fn start(config: &Config) -> io::Result<()> {
    let level = match config.log.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // A log that cannot be written must not stop the mail.
    let lines = fmt::layer().with_target(false).log_internal_errors(false);
    let lines = match config.log.format {
        LogFormat::Stderr => lines.with_writer(|| Stderr).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).with_writer(|| Stderr).boxed(),
        LogFormat::Syslog => lines
            .without_time()
            .with_level(false)
            .with_writer(Syslog::new(config.path(&config.log.syslog_socket))?)
            .boxed(),
    };
    // The log lines of dependencies are left out, because we report their errors ourselves.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level).with_default(LevelFilter::OFF);
    tracing_subscriber::registry().with(lines).with(ours).try_init().map_err(io::Error::other)
}

/// For commands, whose results go to standard output: only trouble is logged.
pub fn start_for_command() {
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), Level::WARN);
    let lines = fmt::layer().with_target(false).without_time().with_writer(io::stderr);
    let _ = tracing_subscriber::registry().with(lines.with_filter(ours)).try_init();
}

thread_local! {
    /// The lines that [`in_few_writes`] has yet to write.
    static WAITING: RefCell<Option<Vec<u8>>> = const { RefCell::new(None) };
}

/// The largest write to a pipe that is atomic, and so cannot be mixed with another writer's output.
const PIPE_BUF: usize = 4096;

/// Runs `log`, and gathers the lines that it logs to standard error into few writes, to save system calls. All lines
/// are written by the time this returns. Calls must not be nested.
pub fn in_few_writes(log: impl FnOnce()) {
    struct WriteOnDrop;
    impl Drop for WriteOnDrop {
        fn drop(&mut self) {
            let _ = io::stderr().write_all(&WAITING.take().unwrap_or_default());
        }
    }
    let _even_after_a_panic = WriteOnDrop;
    WAITING.set(Some(Vec::new()));
    log();
}

/// Writes to standard error, or to the buffer of [`in_few_writes`]. Each call to `write` must pass one whole line.
struct Stderr;

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        WAITING.with_borrow_mut(|waiting| {
            let Some(waiting) = waiting else { return io::stderr().write_all(line) };
            if waiting.len() + line.len() > PIPE_BUF {
                let _ = io::stderr().write_all(waiting);
                waiting.clear();
            }
            waiting.write_all(line)
        })?;
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Syslog {
    socket: UnixDatagram,
    /// The syslog daemon's socket. Each line is addressed to this path, so we need not reconnect when the daemon
    /// restarts.
    path: PathBuf,
}

impl Syslog {
    fn new(path: PathBuf) -> io::Result<Self> {
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(std::time::Duration::from_millis(100)))?;
        Ok(Self { socket, path })
    }
}

struct Line<'a> {
    syslog: &'a Syslog,
    /// As RFC 5424 §6.2.1 numbers it.
    severity: u8,
}

impl Write for Line<'_> {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        const MAIL_FACILITY: u8 = 2 << 3;
        let start = format!("<{}>sievegate[{}]: ", MAIL_FACILITY | self.severity, std::process::id());
        match self.syslog.socket.send_to(&[start.as_bytes(), text.trim_ascii()].concat(), &self.syslog.path) {
            Ok(_) => Ok(text.len()),
            Err(_) => io::stderr().write_all(text).map(|()| text.len()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<'a> MakeWriter<'a> for Syslog {
    type Writer = Line<'a>;

    fn make_writer(&'a self) -> Line<'a> {
        Line { syslog: self, severity: 6 }
    }

    fn make_writer_for(&'a self, metadata: &Metadata<'_>) -> Line<'a> {
        let severity = match *metadata.level() {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        Line { syslog: self, severity }
    }
}
