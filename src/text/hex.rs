//! Bytes written in hexadecimal: digests, and tokens that nobody can guess.

use sha2::{Digest, Sha256};

/// Sixteen random bytes in hexadecimal, which a sender cannot foresee.
pub fn random_token() -> String {
    let mut bytes = [0_u8; 16];
    // A guessable token would be unsafe, so there is no fallback if the kernel gives no random bytes.
    getrandom::fill(&mut bytes).expect("the system's random source works");
    hex(&bytes)
}

/// SHA-256, in hexadecimal.
pub fn digest(text: &str) -> String {
    hex(&Sha256::digest(text))
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
