//! AUTHENTICATE (RFC 5804 §2.1), with passwords by PLAIN and LOGIN, and tokens by OAUTHBEARER and XOAUTH2.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::response::Response;
use super::session::Session;
use super::wire::{Request, Word, string};
use crate::config::SubnetRule;
use crate::service::accounts::{Denial, Login, TOKEN_MECHANISMS};

const SERVICE: &str = "managesieve";
const PASSWORD_MECHANISMS: [&str; 2] = ["PLAIN", "LOGIN"];

enum Credentials {
    Password { name: String, password: String, acting_for: String },
    Token { mechanism: &'static str, message: Vec<u8> },
}

impl Session {
    fn takes_logins(&self) -> bool {
        self.has_tls || (self.client.is_loopback() && !self.settings.require_tls)
    }

    /// Tokens are on offer if Dovecot checks logins and takes them.
    pub(super) async fn mechanisms(&mut self) -> Vec<&'static str> {
        if !self.takes_logins() {
            return Vec::new();
        }
        let policy = self.service.policy();
        PASSWORD_MECHANISMS
            .into_iter()
            .chain(self.service.accounts(&policy).token_mechanisms().await)
            .collect()
    }

    pub(super) async fn authenticate(&mut self, mechanism: &[u8], first: Option<Word>) -> Response {
        let mut known = PASSWORD_MECHANISMS.into_iter().chain(TOKEN_MECHANISMS);
        let Some(mechanism) = known.find(|own| own.as_bytes().eq_ignore_ascii_case(mechanism)) else {
            return self.bad_command("This mechanism is not supported");
        };
        if !self.takes_logins() {
            return Response::no("ENCRYPT-NEEDED", "Use STARTTLS first");
        }
        let credentials = match self.credentials(mechanism, first).await {
            Ok(credentials) => credentials,
            Err(response) => return response,
        };
        let why = match self.check(credentials).await {
            Ok(login) => {
                self.login = Some(login);
                return Response::ok("Logged in");
            }
            Err(denial @ Denial::CouldNotTell) => return Response::no("TRYLATER", denial.to_string()),
            Err(denial) => denial.to_string(),
        };
        self.bad_logins += 1;
        if self.bad_logins >= self.settings.max_bad_logins {
            Response::bye("", why)
        } else {
            Response::no("", why)
        }
    }

    async fn credentials(
        &mut self,
        mechanism: &'static str,
        first: Option<Word>,
    ) -> Result<Credentials, Response> {
        let text = |bytes: Vec<u8>| String::from_utf8(bytes).unwrap_or_default();
        match mechanism {
            // RFC 4616 §2.
            "PLAIN" => {
                match text(self.client_message("", first).await?).split('\0').collect::<Vec<_>>()[..] {
                    [acting_for, name, password] => Ok(Credentials::Password {
                        name: name.into(),
                        password: password.into(),
                        acting_for: acting_for.into(),
                    }),
                    _ => Err(self.bad_command("The login is cancelled")),
                }
            }
            "LOGIN" => {
                let name = text(self.client_message("Username:", first).await?);
                let password = text(self.client_message("Password:", None).await?);
                Ok(Credentials::Password { name, password, acting_for: String::new() })
            }
            _ => Ok(Credentials::Token { mechanism, message: self.client_message("", first).await? }),
        }
    }

    /// The client's next SASL message: the one that came with the command, or else its answer to `challenge`.
    async fn client_message(&mut self, challenge: &str, given: Option<Word>) -> Result<Vec<u8>, Response> {
        let request = match given {
            Some(word) => Request::Words(vec![word]),
            None => {
                let line = [string(BASE64_STANDARD.encode(challenge)), b"\r\n".into()].concat();
                self.write(&line).await.map_err(|_| Response::bye("", "Goodbye"))?;
                self.read().await?
            }
        };
        let message = match &request {
            Request::Words(words) if let [Word::Text(text)] = &words[..] => BASE64_STANDARD.decode(text).ok(),
            _ => None,
        };
        message.ok_or_else(|| self.bad_command("The login is cancelled"))
    }

    async fn check(&mut self, credentials: Credentials) -> Result<Login, Denial> {
        let (service, policy) = (self.service.clone(), self.service.policy());
        let accounts = service.accounts(&policy);
        let login = match credentials {
            Credentials::Password { name, password, acting_for } => {
                accounts.log_in_for(&acting_for, &name, &password, self.client, SERVICE).await?
            }
            Credentials::Token { mechanism, message } => {
                accounts.log_in_by_token(mechanism, &message, self.client, SERVICE).await?
            }
        };
        // A login that acts for another user must come from loopback, or from a subnet that `console.allow.admin`
        // allows.
        let admin_rules = policy.config.console.as_ref().map_or(&[][..], |console| &console.allow.admin);
        let is_outside = !self.client.is_loopback()
            && SubnetRule::covers(admin_rules, self.server, self.client) == Some(false);
        if accounts.has_expired(&login.account) {
            Err(Denial::Expired)
        } else if login.owner != login.account.mailbox && is_outside {
            Err(Denial::MayNotActForOthers)
        } else {
            Ok(login)
        }
    }
}
