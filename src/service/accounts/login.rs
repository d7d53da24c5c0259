//! Checks a name and a password, and locks the name after too many wrong ones. Dovecot can also check a token.

use std::net::IpAddr;
use std::path::PathBuf;

use super::locks::{attempts, unlock};
use super::{Account, Accounts, dovecot, password};
use crate::config::PasswordCheck;
use crate::smtp::site::Mailbox;
use crate::system::clock::Time;
use crate::system::lookup::Lookup;
use crate::system::metrics::{LookupKind, lookup_failed};
use crate::text::escape::{Escaped, clip};
use crate::text::hex::random_token;

/// Why a login is refused. An unknown name gets the same answers as a known one, so a client cannot tell which names
/// exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("Wrong name or password")]
    Wrong,
    #[error("Too many wrong passwords; try again in a few minutes")]
    Locked,
    #[error("Passwords cannot be checked now; try again later")]
    CouldNotTell,
    #[error("The password has expired; choose a new one")]
    Expired,
    #[error("Nobody can act for another user, except an administrator")]
    MayNotActForOthers,
}

/// The SASL mechanisms that carry an OAuth 2 token: RFC 7628, and Google's older one.
pub const TOKEN_MECHANISMS: [&str; 2] = ["OAUTHBEARER", "XOAUTH2"];

#[derive(Clone, Debug)]
pub struct Login {
    pub account: Account,
    /// The mailbox whose scripts this login manages. It is the account's own, unless an administrator acts for someone.
    pub owner: Mailbox,
}

impl From<Account> for Login {
    fn from(account: Account) -> Self {
        Self { owner: account.mailbox.clone(), account }
    }
}

/// One try with a password.
struct Attempt<'a> {
    mailbox: Mailbox,
    owner: Mailbox,
    /// The login name, as the client gave it.
    name: &'a str,
    /// The authorization identity, as the client gave it. It is empty unless it names someone else.
    acting_for: &'a str,
    password: &'a str,
    client: IpAddr,
}

fn logged(result: Result<Login, Denial>, name: &str, client: IpAddr, service: &str) -> Result<Login, Denial> {
    match &result {
        Ok(Login { account, owner }) => {
            let acting_for = (*owner != account.mailbox).then(|| tracing::field::display(owner));
            tracing::info!(account = %account.mailbox, acting_for, %client, service, "logged in")
        }
        Err(why) => {
            tracing::warn!(account = %Escaped(clip(name, 100)), %client, service, ?why, "login refused")
        }
    }
    result
}

/// The start of a name, up to anything at which Dovecot can be set to cut it.
fn user_part(name: &str) -> String {
    name.trim().split(['@', '%', '+', '/', '\\', '#']).next().unwrap_or_default().to_lowercase()
}

/// The users that a message of one of the [`TOKEN_MECHANISMS`] names. A sound message names one.
fn names_beside_token(message: &[u8]) -> Vec<String> {
    let message = String::from_utf8_lossy(message);
    let in_header = message.split('\x01').take(1).flat_map(|header| header.split(','));
    let of_oauthbearer = in_header.filter_map(|item| item.strip_prefix("a="));
    let of_xoauth2 = message.split('\x01').filter_map(|item| item.strip_prefix("user="));
    let unescaped = of_oauthbearer.map(|name| name.replace("=2C", ",").replace("=3D", "="));
    unescaped.chain(of_xoauth2.map(str::to_owned)).collect()
}

impl Accounts<'_> {
    /// Checks a name and a password, and logs the outcome. An expired password is accepted, so the caller must check
    /// for that.
    pub async fn log_in(
        &self,
        name: &str,
        password: &str,
        client: IpAddr,
        service: &str,
    ) -> Result<Account, Denial> {
        Ok(self.log_in_for("", name, password, client, service).await?.account)
    }

    /// Like [`Self::log_in`], with SASL's authorization identity in `acting_for`, which may be empty. Our
    /// administrators and Dovecot's master users may act for anybody.
    pub async fn log_in_for(
        &self,
        acting_for: &str,
        name: &str,
        password: &str,
        client: IpAddr,
        service: &str,
    ) -> Result<Login, Denial> {
        let result = async {
            let mailbox = self.mailbox_for_login(name).await?;
            let owner = if acting_for.is_empty() {
                mailbox.clone()
            } else {
                self.mailbox_for_login(acting_for).await?
            };
            let (owner, acting_for) =
                if owner.key() == mailbox.key() { (mailbox.clone(), "") } else { (owner, acting_for) };
            self.attempt(&Attempt { mailbox, owner, name, acting_for, password, client }).await
        };
        logged(result.await, name, client, service)
    }

    /// Those of the [`TOKEN_MECHANISMS`] that can be used now.
    pub async fn token_mechanisms(&self) -> Vec<&'static str> {
        if self.config.accounts.check_with != PasswordCheck::Dovecot {
            return Vec::new();
        }
        let socket = self.dovecot_socket();
        match dovecot::mechanisms(&socket).await {
            Ok(offered) => {
                TOKEN_MECHANISMS.into_iter().filter(|own| offered.iter().any(|name| name == own)).collect()
            }
            Err(error) => {
                lookup_failed(LookupKind::Dovecot, &socket.to_string_lossy(), error);
                Vec::new()
            }
        }
    }

    /// `message` is the client's, and goes to Dovecot as it is. Dovecot may take a password in place of a token, so a
    /// wrong one counts against the name.
    pub async fn log_in_by_token(
        &self,
        mechanism: &'static str,
        message: &[u8],
        client: IpAddr,
        service: &str,
    ) -> Result<Login, Denial> {
        let result = async {
            if self.config.accounts.check_with != PasswordCheck::Dovecot {
                return Err(Denial::Wrong);
            }
            let [name] = &names_beside_token(message)[..] else { return Err(Denial::Wrong) };
            let mailbox = self.mailbox_for_login(name).await?;
            let check = async {
                let request = dovecot::Request { mechanism, message, client };
                let user = dovecot::check(&self.dovecot_socket(), request).await;
                let account = match self.find(&mailbox).await {
                    Ok(account) => account,
                    Err(error) => return Lookup::failed(LookupKind::Accounts, mailbox.key().as_str(), error),
                };
                // A name that has an account in our database cannot log in through Dovecot, by token or by password.
                let is_theirs = |user: &str| {
                    account.hash.is_none() && self.mailbox(user).is_ok_and(|user| user == mailbox)
                };
                user.and_then(|user| is_theirs(&user).then(|| account.clone()).into())
            };
            Ok(self.unless_locked(&mailbox, check).await?.into())
        };
        logged(result.await, mechanism, client, service)
    }

    async fn mailbox_for_login(&self, name: &str) -> Result<Mailbox, Denial> {
        let mailbox = self.mailbox(name).map_err(|_| Denial::Wrong)?;
        self.with_domain_known(mailbox).await.map_err(|_| Denial::CouldNotTell)
    }

    fn dovecot_socket(&self) -> PathBuf {
        self.config.path(&self.config.accounts.dovecot_socket)
    }

    async fn attempt(&self, attempt: &Attempt<'_>) -> Result<Login, Denial> {
        let account = self.unless_locked(&attempt.mailbox, self.check(attempt)).await?;
        // Dovecot checks the authorization identity along with the password, so its users need no further check. LDAP
        // checks only the password.
        let is_of_dovecot =
            account.hash.is_none() && self.config.accounts.check_with == PasswordCheck::Dovecot;
        if attempt.acting_for.is_empty() {
            Ok(account.into())
        } else if account.is_admin() || is_of_dovecot {
            Ok(Login { account, owner: attempt.owner.clone() })
        } else {
            Err(Denial::MayNotActForOthers)
        }
    }

    /// Runs the check, and counts a failure against the mailbox.
    async fn unless_locked(
        &self,
        mailbox: &Mailbox,
        check: impl Future<Output = Lookup<Account>>,
    ) -> Result<Account, Denial> {
        let (settings, key) = (&self.config.accounts, mailbox.key());
        let count = async |delta| {
            self.state.add(&attempts(), key.as_str(), delta, settings.lock_time.0, Time::now()).await
        };
        let exceeds = |count: i64, limit: u32| count > i64::from(limit);
        let earlier = self.state.get(&attempts(), key.as_str(), Time::now()).await;
        let earlier = earlier.and_then(|count| count.parse().ok()).unwrap_or(0);
        // An attempt is counted before its password is checked, or many parallel attempts would all pass the limit. An
        // attempt on a name that is already locked is not counted, so it cannot prolong the lock.
        if exceeds(earlier, settings.max_failures.saturating_sub(1))
            || exceeds(count(1).await, settings.max_failures)
        {
            return Err(Denial::Locked);
        }
        match check.await {
            Lookup::Found(account) => {
                unlock(self.state, &key).await;
                Ok(account)
            }
            Lookup::Missing => Err(Denial::Wrong),
            Lookup::CouldNotTell(_) => {
                count(-1).await;
                Err(Denial::CouldNotTell)
            }
        }
    }

    async fn check(&self, attempt: &Attempt<'_>) -> Lookup<Account> {
        let &Attempt { ref mailbox, ref owner, name, acting_for, password, client } = attempt;
        let account = match self.find(mailbox).await {
            Ok(account) => account,
            Err(error) => return Lookup::failed(LookupKind::Accounts, mailbox.key().as_str(), error),
        };
        // We compute a hash for every name, and ask LDAP or Dovecot after every mismatch (with a random password if the
        // account is ours). So neither timing nor an outage shows who has which kind of account.
        if password::verify(password, account.hash.clone()).await {
            return Lookup::Found(account);
        }
        let password = if account.hash.is_some() { &random_token() } else { password };
        let outside = match (self.config.accounts.check_with, self.ldap) {
            // Only ASCII names go to LDAP. A directory treats many Unicode spellings as one name, and each spelling
            // would get its own allowance of wrong passwords.
            (PasswordCheck::Ldap, Some(ldap)) if name.is_ascii() => {
                ldap.check_password(mailbox, password).await
            }
            // Refuse to act for a name with the same user part. A Dovecot that drops domains sees one user in both
            // names, so a client could vary the login's domain to guess without being locked out.
            (PasswordCheck::Dovecot, _) if user_part(acting_for) == user_part(name) => Lookup::Missing,
            (PasswordCheck::Dovecot, _) if !password.is_empty() && !password.contains('\0') => {
                let [acting_for, name] = [acting_for, name].map(|name| name.trim().to_lowercase());
                let message = format!("{acting_for}\0{name}\0{password}");
                let request = dovecot::Request { mechanism: "PLAIN", message: message.as_bytes(), client };
                let user = dovecot::check(&self.dovecot_socket(), request).await;
                // Dovecot may have dropped the domain and checked another user of the same name, so its
                // answer must name the mailbox whose scripts are at stake.
                let is_owner = |user: &str| self.mailbox(user).is_ok_and(|user| user == *owner);
                user.and_then(|user| if is_owner(&user) { Lookup::Found(()) } else { Lookup::Missing })
            }
            _ => Lookup::Missing,
        };
        outside.and_then(|()| if account.hash.is_none() { Lookup::Found(account) } else { Lookup::Missing })
    }
}
