//! The commands of RFC 5804 §2.

use super::response::{Next, Response};
use super::session::Session;
use super::wire::{Request, Word, literal, string};
use crate::service::audit::{Actor, Via};
use crate::service::scripts::{ScriptError, UserScripts, check};
use crate::sieve::capabilities;

fn name(bytes: &[u8]) -> Result<&str, ScriptError> {
    std::str::from_utf8(bytes).map_err(|_| ScriptError::BadName)
}

impl Session {
    pub(super) async fn capabilities(&mut self) -> Response {
        let (policy, mechanisms) = (self.service.policy(), self.mechanisms().await);
        let pair = |name, value: &str| Some([string(name), string(value)].join(&b' '));
        let lines = [
            pair("IMPLEMENTATION", &self.settings.banner),
            pair("VERSION", "1.0"),
            pair("MAXREDIRECTS", &policy.config.sieve.max_redirects.to_string()),
            pair("NOTIFY", "mailto"),
            pair("EXTLISTS", "urn tag"),
            // Text this long is otherwise sent as a literal, but clients expect the capabilities on one line.
            Some(format!("\"SIEVE\" \"{}\"", capabilities().join(" ")).into()),
            (policy.tls.is_some() && !self.has_tls && self.login.is_none()).then(|| string("STARTTLS")),
            pair("SASL", &mechanisms.join(" ")),
            Some(string("UNAUTHENTICATE")),
            self.login.as_ref().and_then(|login| pair("OWNER", login.owner.key().as_str())),
        ];
        Response::after(lines.into_iter().flatten())
    }

    pub(super) async fn answer(&mut self, request: Request) -> Response {
        use Word::{Atom, Text};
        let words = match request {
            Request::Words(words) => words,
            Request::TooLarge if self.login.is_some() => {
                return ScriptError::TooLarge(self.settings.script_size.0).into();
            }
            Request::TooLarge => return self.bad_command("Log in first"),
            Request::Malformed(why) => return self.bad_command(why),
        };
        let [Atom(command), arguments @ ..] = &words[..] else {
            return self.bad_command("A command is expected");
        };
        match (&**command, arguments, self.login.clone()) {
            ("CAPABILITY", [], _) => self.capabilities().await,
            ("LOGOUT", [], _) => Response { next: Next::Close, ..Response::ok("Goodbye") },
            ("NOOP", [], _) => Response::ok("Done"),
            ("NOOP", [Text(tag)], _) => Response::new("OK", [&b"TAG "[..], &string(tag)].concat(), "Done"),
            ("STARTTLS", [], None) => match self.service.policy().tls.clone() {
                Some(tls) if !self.has_tls => {
                    Response { next: Next::StartTls(tls), ..Response::ok("Begin TLS") }
                }
                _ => self.bad_command("TLS is not on offer"),
            },
            ("AUTHENTICATE", [Text(mechanism), first @ ..], None) if first.len() < 2 => {
                self.authenticate(mechanism, first.first().cloned()).await
            }
            (_, _, None) => self.bad_command("Log in first"),
            ("UNAUTHENTICATE", [], _) => {
                self.login = None;
                Response::ok("Logged out")
            }
            (_, _, Some(login)) => {
                let policy = self.service.policy();
                match self.service.accounts(&policy).find(&login.account.mailbox).await {
                    Ok(now) if now.changed == login.account.changed => {}
                    Ok(_) => return Response::bye("", "The account has changed; log in again"),
                    Err(_) => return ScriptError::Unavailable.into(),
                }
                let name = login.account.mailbox.key().to_string();
                let actor = Actor { name, via: Via::ManageSieve, client: self.client.to_string() };
                let audit = self.service.stores.audit();
                let scripts = UserScripts { policy: &policy, owner: &login.owner, actor, audit };
                match manage(&scripts, command, arguments).await {
                    Ok(Some(response)) => response,
                    Ok(None) => self.bad_command("Unknown command, or wrong arguments"),
                    Err(fault) => fault.into(),
                }
            }
        }
    }
}

/// Runs a command on the user's scripts. `None` if the command is unknown, or has the wrong arguments.
async fn manage(
    scripts: &UserScripts<'_>,
    command: &str,
    arguments: &[Word],
) -> Result<Option<Response>, ScriptError> {
    use Word::{Atom, Text};
    Ok(Some(match (command, arguments) {
        ("LISTSCRIPTS", []) => {
            let collection = scripts.collection().await?;
            let mark = |name| if collection.active() == Some(name) { " ACTIVE" } else { "" };
            Response::after(collection.scripts.keys().map(|name| [string(name), mark(name).into()].concat()))
        }
        ("GETSCRIPT", [Text(script)]) => Response::after([literal(
            scripts.collection().await?.scripts.get(name(script)?).ok_or(ScriptError::Nonexistent)?,
        )]),
        ("PUTSCRIPT", [Text(script), Text(text)]) => {
            Response::checked(&scripts.put(name(script)?, text).await?, "Saved")
        }
        ("CHECKSCRIPT", [Text(text)]) => {
            Response::checked(&check(scripts.policy, text)?, "The script is valid")
        }
        ("HAVESPACE", [Text(script), Atom(size)]) if let Ok(size) = size.parse() => {
            scripts.have_space(name(script)?, size).await?;
            Response::ok("There is room")
        }
        ("SETACTIVE", [Text(script)]) if script.is_empty() => {
            scripts.activate(None).await?;
            Response::ok("No script is active")
        }
        ("SETACTIVE", [Text(script)]) => {
            scripts.activate(Some(name(script)?)).await?;
            Response::ok("Active")
        }
        ("DELETESCRIPT", [Text(script)]) => {
            scripts.delete(name(script)?).await?;
            Response::ok("Deleted")
        }
        ("RENAMESCRIPT", [Text(old), Text(new)]) => {
            scripts.rename(name(old)?, name(new)?).await?;
            Response::ok("Renamed")
        }
        _ => return Ok(None),
    }))
}
