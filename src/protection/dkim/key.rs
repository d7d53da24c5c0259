//! A signer's public key, as DNS publishes it (RFC 6376 §3.6.1 and RFC 8463 §4).

use ring::signature::{ED25519, RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY, UnparsedPublicKey};

use super::result::DkimResult;
use super::tags::Tags;

const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const SEQUENCE: u8 = 0x30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Rsa,
    Ed25519,
}

pub struct Key {
    algorithm: Algorithm,
    bytes: Vec<u8>,
    /// Whether the flag `t=s` bars signatures on behalf of a subdomain.
    pub is_strict: bool,
}

impl Key {
    /// Reads a key record. An error is the result that the signature gets if its selector has no other record.
    pub fn parse(record: &str, algorithm: Algorithm) -> Result<Self, DkimResult> {
        let tags = Tags::parse(record).ok_or(DkimResult::Permerror)?;
        let kind = if algorithm == Algorithm::Rsa { "rsa" } else { "ed25519" };
        let is_fit = tags.get("v").is_none_or(|version| version == "DKIM1")
            && tags.get("k").unwrap_or("rsa").eq_ignore_ascii_case(kind)
            && tags.allows("h", &["sha256"])
            && tags.allows("s", &["email", "*"]);
        if !is_fit {
            return Err(DkimResult::Permerror);
        }
        let bytes = tags.bytes("p").map_err(|_| DkimResult::Permerror)?;
        let bytes = match algorithm {
            Algorithm::Rsa => usable_rsa_key(&bytes)?.into(),
            Algorithm::Ed25519 => bytes,
        };
        let is_strict = tags.get("t").is_some() && tags.allows("t", &["s"]);
        Ok(Self { algorithm, bytes, is_strict })
    }

    pub fn verifies(&self, signed: &[u8], signature: &[u8]) -> bool {
        let result = match self.algorithm {
            Algorithm::Rsa => {
                UnparsedPublicKey::new(&RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY, &self.bytes)
                    .verify(signed, signature)
            }
            // Ed25519 signs the hash, and not the text itself (RFC 8463 §3).
            Algorithm::Ed25519 => UnparsedPublicKey::new(&ED25519, &self.bytes)
                .verify(ring::digest::digest(&ring::digest::SHA256, signed).as_ref(), signature),
        };
        result.is_ok()
    }
}

/// The RSAPublicKey in `der`, if it has 1,024 to 8,192 bits (RFC 8301 §3.2). Most signers publish it within a
/// SubjectPublicKeyInfo, and some publish it bare.
fn usable_rsa_key(der: &[u8]) -> Result<&[u8], DkimResult> {
    let enclosed = || {
        let (_algorithm, rest) = element(element(der, SEQUENCE)?.0, SEQUENCE)?;
        element(rest, BIT_STRING)?.0.strip_prefix(&[0])
    };
    let key = enclosed().unwrap_or(der);
    let (modulus, _) = element(key, SEQUENCE)
        .and_then(|(numbers, _)| element(numbers, INTEGER))
        .ok_or(DkimResult::Permerror)?;
    let length = modulus.strip_prefix(&[0]).unwrap_or(modulus).len();
    if (128..=1024).contains(&length) { Ok(key) } else { Err(DkimResult::Policy) }
}

/// The content of the DER element at the start of `der`, which must have this `tag`, and the bytes after it.
fn element(der: &[u8], tag: u8) -> Option<(&[u8], &[u8])> {
    match *der.strip_prefix(&[tag])? {
        [length @ ..=0x7F, ref rest @ ..] | [0x81, length, ref rest @ ..] => {
            rest.split_at_checked(length.into())
        }
        [0x82, high, low, ref rest @ ..] => rest.split_at_checked(u16::from_be_bytes([high, low]).into()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn encoded(tag: u8, content: &[u8]) -> Vec<u8> {
        [&[tag, 0x82][..], &(content.len() as u16).to_be_bytes(), content].concat()
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_key_is_found_in_both_forms_and_never_in_a_piece(length in 100..1100_usize, cut in 1..100_usize) {
            let bare = encoded(SEQUENCE, &encoded(INTEGER, &vec![0x7F; length]));
            let bits = encoded(BIT_STRING, &[&[0], &bare[..]].concat());
            let enclosed = encoded(SEQUENCE, &[encoded(SEQUENCE, b"rsa"), bits].concat());
            let expected = if (128..=1024).contains(&length) { Ok(&bare[..]) } else { Err(DkimResult::Policy) };
            for der in [&bare, &enclosed] {
                prop_assert_eq!(usable_rsa_key(der), expected);
                prop_assert_eq!(usable_rsa_key(&der[..der.len() - cut]), Err(DkimResult::Permerror));
            }
        }
    }
}
