//! What makes a password acceptable, and its hash.

use std::sync::LazyLock;

use anyhow::{Result, ensure};
use tokio::sync::Semaphore;

use crate::config::AccountsSection;

const COST: u32 = 12;
/// bcrypt reads 72 bytes, the last of them a NUL.
const MAX_BYTES: usize = 71;
const SHORTEST_MINIMUM: usize = 6;

/// Runs a bcrypt task on a blocking thread. Such tasks get at most half the cores, so that a flood of logins leaves the
/// rest for mail.
async fn work<T: Send + 'static>(task: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    static TURNS: LazyLock<Semaphore> = LazyLock::new(|| {
        Semaphore::new(std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2)))
    });
    let turn = TURNS.acquire().await?;
    let run = move || {
        // The task holds its turn to the end, even if the caller has stopped waiting.
        let _turn = turn;
        task()
    };
    Ok(tokio::task::spawn_blocking(run).await?)
}

/// The rules, in words for whoever chooses a password.
pub fn rules(settings: &AccountsSection) -> String {
    let kinds = if settings.complexity {
        ", with a digit, a capital, a small letter and one other character"
    } else {
        ""
    };
    format!("at least {} characters{kinds}", settings.min_length.max(SHORTEST_MINIMUM))
}

pub async fn hash(password: &str, settings: &AccountsSection) -> Result<String> {
    let kinds: [fn(char) -> bool; 4] =
        [char::is_numeric, char::is_uppercase, char::is_lowercase, |c| !c.is_alphanumeric()];
    ensure!(
        password.chars().count() >= settings.min_length.max(SHORTEST_MINIMUM)
            && (!settings.complexity || kinds.iter().all(|&kind| password.contains(kind))),
        "a password needs {}",
        rules(settings)
    );
    ensure!(
        password.len() <= MAX_BYTES,
        "a password has at most {MAX_BYTES} bytes, since bcrypt would ignore the rest"
    );
    ensure!(!password.contains(char::is_control), "a password has no control characters");
    let password = password.to_owned();
    Ok(work(move || bcrypt::non_truncating_hash(password, COST)).await??)
}

/// Whether the password matches `hash`. Without a hash it gives false but takes just as long, so that timing does not
/// show whether an account exists.
pub async fn verify(password: &str, hash: Option<String>) -> bool {
    let password = password.to_owned();
    let check = move || match hash {
        Some(hash) => bcrypt::non_truncating_verify(password, &hash).unwrap_or(false),
        None => {
            let _ = std::hint::black_box(bcrypt::non_truncating_hash(password, COST));
            false
        }
    };
    work(check).await.unwrap_or(false)
}
