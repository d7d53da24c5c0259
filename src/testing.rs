//! What the unit tests share.

use std::net::TcpListener;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use proptest::test_runner::{Config, RngSeed};
use tempfile::TempDir;

use crate::system::work::Work;
use crate::text::file::Loader;

/// Property tests run the same cases every time. `PROPTEST_RNG_SEED` and `PROPTEST_CASES` give
/// others, and more.
pub fn seeded(cases: u32) -> Config {
    let mut config = Config { failure_persistence: None, ..Config::default() };
    if std::env::var_os("PROPTEST_CASES").is_none() {
        config.cases = cases;
    }
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(5228);
    }
    config
}

/// A real server on loopback, and a configuration that names it.
pub struct Server {
    pub config: crate::config::Config,
    process: Child,
    _folder: TempDir,
}

impl Server {
    /// `$PORT` stands for its port in `script` and in `settings`. It is ready once it logs so.
    pub fn start(script: &str, settings: &str) -> Self {
        assert!(
            std::env::var_os("SIEVEGATE_TEST_SERVERS").is_some(),
            "this test needs a real server: run it with tests/run"
        );
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
        let folder = TempDir::new().unwrap();
        let [path, log] = ["sievegate.toml", "log"].map(|name| folder.path().join(name));
        std::fs::write(&path, settings.replace("$PORT", &port)).unwrap();
        let mut command = Command::new("sh");
        command.args(["-ec", &format!("exec >log 2>&1\n{script}")]).env("PORT", port).current_dir(&folder);
        let config = crate::config::Config::load(&path, &mut Loader::default()).unwrap();
        let server = Self { config, process: command.spawn().unwrap(), _folder: folder };
        let is_ready = |_| {
            std::thread::sleep(Duration::from_millis(50));
            std::fs::read_to_string(&log).is_ok_and(|log| log.contains("eady to accept connections"))
        };
        assert!((0..600).any(is_ready), "the server did not start");
        server
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Work that no test can use up.
pub fn endless_work() -> Work {
    Work::new(u64::MAX, Instant::now() + Duration::from_secs(600))
}
