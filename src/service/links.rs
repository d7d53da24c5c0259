//! The links in a digest. Each carries a signed token, and so needs no login.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use tokio::sync::OnceCell;

use crate::database::Result;
use crate::spool::Spool;
use crate::system::clock::Time;
use crate::text::hex::{digest, random_token};

/// What a link does. Its token is valid for only one of these purposes.
#[derive(Clone, Copy)]
pub enum Link {
    /// Releases a copy. The token carries the copy's id.
    Release,
    /// Stops a user's digests. The token carries the user's mailbox.
    StopDigest,
}

impl Link {
    fn path(self) -> &'static str {
        match self {
            Self::Release => "release",
            Self::StopDigest => "digest",
        }
    }
}

/// The secret that signs the tokens.
pub struct LinkKey(String);

impl LinkKey {
    /// Makes a link to the console at `console_url`. `subject` is the copy's id or the mailbox.
    pub fn url(&self, console_url: &str, link: Link, subject: &str, expires: Time) -> String {
        format!("{console_url}/{}/{}", link.path(), self.token(link, subject, expires))
    }

    fn token(&self, link: Link, subject: &str, expires: Time) -> String {
        let claim = format!("{}.{}", BASE64_URL_SAFE_NO_PAD.encode(subject), expires.0);
        let inner = digest(&format!("{} {} {claim}", self.0, link.path()));
        format!("{claim}.{}", digest(&format!("{} {inner}", self.0)))
    }

    /// The copy's id or the mailbox that a token carries. `None` unless we made the token for this purpose and it has
    /// not expired.
    pub fn subject_of(&self, link: Link, token: &str, now: Time) -> Option<String> {
        let mut parts = token.split('.');
        let subject = String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(parts.next()?).ok()?).ok()?;
        let expires = Time(parts.next()?.parse().ok()?);
        // Hashes are compared, so that the time the comparison takes reveals nothing about the right token.
        let is_ours = digest(&self.token(link, &subject, expires)) == digest(token);
        (is_ours && now < expires).then_some(subject)
    }
}

pub struct Links {
    spool: Spool,
    key: OnceCell<LinkKey>,
}

impl Links {
    pub(super) fn new(spool: Spool) -> Self {
        Self { spool, key: OnceCell::new() }
    }

    /// Reads the key from the spool, or makes it there, when it is first needed.
    pub async fn key(&self) -> Result<&LinkKey> {
        self.key.get_or_try_init(async || self.spool.secret("links", random_token()).await.map(LinkKey)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_serves_one_key_one_purpose_and_one_subject_until_it_expires() {
        let (key, other_key) = (LinkKey("secret".into()), LinkKey("other".into()));
        let token = key.token(Link::Release, "ann", Time(100));
        assert_eq!(key.subject_of(Link::Release, &token, Time(99)).as_deref(), Some("ann"));
        assert_eq!(key.subject_of(Link::Release, &token, Time(100)), None);
        assert_eq!(key.subject_of(Link::StopDigest, &token, Time(99)), None);
        assert_eq!(other_key.subject_of(Link::Release, &token, Time(99)), None);
        let (ann, bob) = (BASE64_URL_SAFE_NO_PAD.encode("ann"), BASE64_URL_SAFE_NO_PAD.encode("bob"));
        for altered in
            [token.replacen(&ann, &bob, 1), token.replacen(".100.", ".900.", 1), format!("{ann}.100.")]
        {
            assert_eq!(key.subject_of(Link::Release, &altered, Time(99)), None, "{altered}");
        }
    }
}
