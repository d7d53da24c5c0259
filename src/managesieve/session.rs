//! One client's connection, with the limits on reading and writing.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncWriteExt, BufReader};
use tokio::time::timeout;

use super::response::Response;
use super::wire::{self, Request};
use crate::config::ManageSieveSection;
use crate::config::tls::Stream;
use crate::service::Service;
use crate::service::accounts::Login;

/// The most bytes of literals in one command before a login. That must be enough for an OAuth token.
const ROOM_BEFORE_LOGIN: u64 = 16 << 10;
/// Added to the size of a script, for its name.
const ROOM_FOR_A_NAME: u64 = 4 << 10;
pub(super) const TIME_BEFORE_LOGIN: Duration = Duration::from_secs(60);

pub(super) struct Session {
    pub(super) service: Arc<Service>,
    pub(super) settings: ManageSieveSection,
    pub(super) stream: BufReader<Box<dyn Stream>>,
    pub(super) client: IpAddr,
    pub(super) server: IpAddr,
    pub(super) has_tls: bool,
    pub(super) login: Option<Login>,
    pub(super) bad_logins: u32,
    pub(super) bad_commands: u32,
}

impl Session {
    pub(super) async fn read(&mut self) -> Result<Request, Response> {
        let (room, patience) = match self.login {
            Some(_) => (self.settings.script_size.0 + ROOM_FOR_A_NAME, self.settings.command_timeout.0),
            None => (ROOM_BEFORE_LOGIN, self.settings.command_timeout.0.min(TIME_BEFORE_LOGIN)),
        };
        match timeout(patience, wire::read(&mut self.stream, room)).await {
            Ok(request) => request.map_err(|error| Response::bye("", error.to_string())),
            Err(_) => Err(Response::bye("", "Idle for too long")),
        }
    }

    pub(super) fn bad_command(&mut self, why: &str) -> Response {
        self.bad_commands += 1;
        if self.bad_commands > self.settings.max_bad_commands {
            return Response::bye("", "Too many bad commands");
        }
        Response::no("", why)
    }

    pub(super) async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let write = async {
            self.stream.write_all(bytes).await?;
            self.stream.flush().await
        };
        timeout(self.settings.status_timeout.0, write).await?
    }

    pub(super) async fn close(mut self) -> io::Result<()> {
        timeout(self.settings.status_timeout.0, self.stream.shutdown()).await?
    }
}
