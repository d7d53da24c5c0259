//! The header field by which we know mail that a pipe filter hands back to `sendmail`.
//!
//! A seal is `NAME.EXPIRY.TAG`. The name is random, and the tag is an HMAC (RFC 2104) of the other two
//! under a key that the spool keeps, so every node and every later process can check it.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::hmac;
use tokio::sync::OnceCell;

use crate::database;
use crate::message::Field;
use crate::spool::Spool;
use crate::system::clock::{DAY, Time};
use crate::text::hex::random_token;

pub const SEAL_FIELD: &str = "X-Sievegate-Seal";
/// Longer than the five days for which Postfix keeps trying a filter that is down.
pub const SEAL_LIFETIME: Duration = DAY.saturating_mul(7);

/// Fetches the seal key when it is first needed, so that a site without a pipe filter never creates one.
pub struct Seals {
    spool: Spool,
    key: OnceCell<SealKey>,
}

impl Seals {
    pub fn new(spool: Spool) -> Self {
        Self { spool, key: OnceCell::new() }
    }

    pub async fn key(&self) -> database::Result<&SealKey> {
        let fetch = async || Ok(SealKey::new(&self.spool.secret("seal", random_token()).await?));
        self.key.get_or_try_init(fetch).await
    }
}

pub struct SealKey(hmac::Key);

impl SealKey {
    fn new(secret: &str) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()))
    }

    pub fn seal(&self, now: Time) -> Field {
        let claim = format!("{}.{}", random_token(), (now + SEAL_LIFETIME).0);
        let tag = URL_SAFE_NO_PAD.encode(hmac::sign(&self.0, claim.as_bytes()));
        Field::verbatim(SEAL_FIELD.as_bytes(), format!(" {claim}.{tag}").as_bytes())
    }

    /// The name of a seal that is ours and has not expired.
    pub fn verify(&self, field: &Field, now: Time) -> Option<String> {
        let value = field.unfolded();
        let (claim, tag) = value.trim().rsplit_once('.')?;
        hmac::verify(&self.0, claim.as_bytes(), &URL_SAFE_NO_PAD.decode(tag).ok()?).ok()?;
        let (name, expiry) = claim.split_once('.')?;
        (now < Time(expiry.parse().ok()?)).then(|| name.to_owned())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn a_seal_holds_under_its_own_key_until_it_expires() {
        let (key, now) = (SealKey::new("one"), Time::now());
        let seal = key.seal(now);
        assert!(key.verify(&seal, now + 6 * DAY).is_some());
        assert_eq!(key.verify(&seal, now + SEAL_LIFETIME), None);
        assert_eq!(SealKey::new("another").verify(&seal, now), None);
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn no_changed_seal_holds(index in 1_usize..90, text in "[.0-9a-zA-Zé=-]{0,3}") {
            let (key, now) = (SealKey::new("one"), Time::now());
            let good = key.seal(now).raw_value().to_vec();
            let mut changed = good.clone();
            changed.splice(index..=index, text.bytes());
            let field = Field::verbatim(SEAL_FIELD.as_bytes(), &changed);
            prop_assert_eq!(key.verify(&field, now).is_some(), changed == good);
        }
    }
}
