//! Random tokens that stand for an account: console logins and recovery links. Only a digest is stored.

use std::net::IpAddr;
use std::time::Duration;

use super::Accounts;
use crate::database::{Result, Sql, params};
use crate::smtp::site::Mailbox;
use crate::system::clock::{MINUTE, Time};
use crate::text::hex::{digest, random_token};
use crate::text::named_enum;

named_enum! {
    #[derive(Clone, Copy)]
    pub enum Purpose {
        Login = "login",
        Recovery = "recovery",
    }
}

impl Accounts<'_> {
    pub async fn issue(
        &self,
        purpose: Purpose,
        mailbox: &Mailbox,
        client: IpAddr,
        life: Duration,
    ) -> Result<String> {
        let (token, name, now) = (random_token(), mailbox.key(), Time::now());
        let digest = digest(&token);
        let write = move |sql: &mut dyn Sql| {
            sql.execute("DELETE FROM account_tokens WHERE expires <= $1", params![now])?;
            let insert = "INSERT INTO account_tokens VALUES ($1, $2, $3, $4, $5)";
            sql.execute(insert, params![&digest, purpose.name(), &name, &client.to_string(), now + life])
        };
        self.database.write(write).await.map(|_| token)
    }

    /// The mailbox that a valid token belongs to. With `renewal`, the token's life is extended to that long from now.
    pub async fn redeem(
        &self,
        purpose: Purpose,
        token: &str,
        renewal: Option<Duration>,
    ) -> Result<Option<Mailbox>> {
        let (key, now) = (digest(token), Time::now());
        let statement =
            "SELECT name, expires FROM account_tokens WHERE digest = $1 AND purpose = $2 AND expires > $3";
        let found =
            self.database.read(move |sql| sql.query_one(statement, params![&key, purpose.name(), now]));
        let Some(mut row) = found.await? else { return Ok(None) };
        let (name, expires, key) = (row.text()?, row.time()?, digest(token));
        // Each write costs a disk sync, so the expiry is moved only once it has fallen well behind.
        if let Some(life) = renewal.filter(|&life| expires + MINUTE.min(life / 10) < now + life) {
            let statement = "UPDATE account_tokens SET expires = $2 WHERE digest = $1";
            self.database.write(move |sql| sql.execute(statement, params![&key, now + life])).await?;
        }
        self.with_domain_known(self.site.mailbox_named(&name)).await.map(Some)
    }

    pub async fn revoke(&self, token: &str) -> Result<()> {
        let key = digest(token);
        let statement = "DELETE FROM account_tokens WHERE digest = $1";
        self.database.write(move |sql| sql.execute(statement, params![&key])).await.map(drop)
    }

    /// The client address of each login that is still alive.
    pub async fn logins(&self, mailbox: &Mailbox) -> Result<Vec<String>> {
        let name = mailbox.key();
        let statement =
            "SELECT address FROM account_tokens WHERE name = $1 AND purpose = 'login' AND expires > $2";
        let rows = self.database.read(move |sql| sql.query(statement, params![&name, Time::now()])).await?;
        rows.into_iter().map(|mut row| row.text()).collect()
    }

    pub async fn end_logins(&self, mailbox: &Mailbox) -> Result<()> {
        let name = mailbox.key();
        let statement = "DELETE FROM account_tokens WHERE name = $1 AND purpose = 'login'";
        self.database.write(move |sql| sql.execute(statement, params![&name])).await.map(drop)
    }
}
