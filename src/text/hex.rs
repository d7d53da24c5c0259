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
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)])).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_byte_has_two_small_digits() {
        assert_eq!(hex(&[0, 0x0A, 0xF1]), "000af1");
    }
}
